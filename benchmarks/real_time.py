"""A minute at each rate with every tick recorded, between two spells of a loop that only keeps the same deadlines."""

import socket
import tempfile
from pathlib import Path

from benchmarks.report import figure, table
from benchmarks.served import idle_loop, missed_share, rows_in_order, serve
from hil.diagnostics.doctor import MARGIN

DURATION_S = 60
RUNS = (
    *(("libzmq", "tcp", rate) for rate in (5e3, 1e4)),
    *(("direct", "tcp", rate) for rate in (1e4, 2e4)),
    *(("direct", "ipc", rate) for rate in (2e4, 3e4)),
    *(("in-process", "", rate) for rate in (2e5, 5e5, 1e6)),
)


def free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return f"tcp://127.0.0.1:{taken.getsockname()[1]}"


def measure(scale: float) -> str:
    duration, rates, rows = DURATION_S * scale, [rate for *_, rate in RUNS], []
    before = idle_loop(rates, duration / 2)[0]
    for index, (link, scheme, rate) in enumerate(RUNS):
        with tempfile.TemporaryDirectory() as folder:
            # Sampled, this controller is unstable at a megahertz. The implicit step costs a little more.
            options = [f"--output={folder}/run.mcap", *["--set=loop.coupling=implicit"] * (link == "in-process")]
            endpoint = free_endpoint() if scheme == "tcp" else f"ipc://{folder}/link"
            summary = serve(link, endpoint, rate, duration, options)
            lost = round(rate * duration) + 1 - rows_in_order(Path(folder, "run.mcap"))
        after = idle_loop(rates, duration / 2)[0]
        missed, machine, before = missed_share(summary), (before[index] + after[index]) / 2, after
        late = " / ".join(figure(summary["lateness_us"][key]) for key in ("p50", "p99", "max"))
        recorded = "tripped" if summary["trip_cause"] else f"{summary['dropped']['output']} lost" if lost else "all"
        holds = "yes" if missed <= machine + MARGIN and not lost else "no"
        label = f"{link} {scheme}".strip()
        rows.append([label, f"{rate / 1e3:g}", f"{missed:.2%}", f"{machine:.2%}", recorded, holds, late])
        print(*rows[-1], sep="  ", flush=True)
    headings = ("Link", "kHz", "Missed", "The empty loop", "Recorded", "Holds", "Lateness, µs: p50 / p99 / max")
    return table(headings, rows)
