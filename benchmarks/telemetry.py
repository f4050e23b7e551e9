"""The bimorph at 2 kHz: whether telemetry holds every tick, and what it costs the tick when nobody takes it."""

import math
import os
import select
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import msgpack
import zmq

from benchmarks.report import spread, table
from benchmarks.served import Summary, rows_in_order, serve

RATE, DURATION_S = 2000, 60
ROUNDS, ROUND_S = 9, 4


def run(
    folder: Path, duration: float, options: list[str], meanwhile: Callable[[int], None] = lambda plant: None
) -> Summary:
    summary = serve("libzmq", f"ipc://{folder}/link", RATE, duration, options, meanwhile)
    if "error" in summary:
        sys.exit(summary["error"])
    return summary


def sockets(folder: Path) -> list[str]:
    return [f"--telemetry=ipc://{folder}/telemetry", f"--commands=ipc://{folder}/commands"]


def without(folder: Path, duration: float) -> Summary:
    return run(folder, duration, ["--telemetry=off", "--commands=off"])


def taken(folder: Path, duration: float) -> Summary:
    """With a plain pyzmq subscriber and a recording. Counts the ticks that each holds in their right place."""
    heard: list[int] = []
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe(b"samples")
        socket.connect(f"ipc://{folder}/telemetry")

        def listen(plant: int) -> None:
            while heard[-1:] != [round(duration * RATE)] and socket.poll(5000 if heard else 120_000):
                heard.extend(row["tick"] for row in msgpack.unpackb(socket.recv_multipart()[1]))

        summary = run(folder, duration, [*sockets(folder), f"--output={folder}/run.mcap"], listen)
    in_place = [sum(tick == index for index, tick in enumerate(heard)), rows_in_order(folder / "run.mcap")]
    return {**summary, "in_place": in_place, "bytes": (folder / "run.mcap").stat().st_size}


def stuck(folder: Path, duration: float) -> Summary:
    """With a subscriber that never reads, and for a disk a pipe whose writes block until the run is over."""
    os.mkfifo(folder / "blocked.mcap")
    reader = os.open(folder / "blocked.mcap", os.O_RDONLY | os.O_NONBLOCK)
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.setsockopt(zmq.RCVHWM, 1)
        socket.subscribe(b"")
        socket.connect(f"ipc://{folder}/telemetry")

        def unblock(plant: int) -> None:
            select.select([reader], [], [], 120)  # the first bytes come when the run begins
            time.sleep(duration + 0.5)
            (folder / "blocked.mcap").read_bytes()

        summary = run(folder, duration, [*sockets(folder), f"--output={folder}/blocked.mcap"], unblock)
    os.close(reader)
    return summary


def measured(case: Callable[[Path, float], Summary], duration: float) -> Summary:
    with tempfile.TemporaryDirectory() as folder:
        return case(Path(folder), duration)


def measure(scale: float) -> str:
    long = measured(taken, DURATION_S * scale)
    rows, (heard, kept) = long["ticks"] + 1, long["in_place"]
    cases = {
        "no telemetry": without,
        "a subscriber and a recording": taken,
        "a frozen subscriber and a blocked disk": stuck,
    }
    results: dict[str, list[Summary]] = {label: [] for label in cases}
    for turn in range(math.ceil(ROUNDS * scale)):
        for label in [*cases][turn % 3 :] + [*cases][: turn % 3]:
            results[label].append(measured(cases[label], ROUND_S))
    baseline, lines = statistics.median(one["lateness_us"]["p99"] for one in results["no telemetry"]), []
    for label, summaries in results.items():
        p50, p99 = ([one["lateness_us"][name] for one in summaries] for name in ("p50", "p99"))
        lines.append([label, spread(p50), spread(p99), f"{statistics.median(p99) / baseline:.2f}"])
    return (
        f"Of {rows} rows, {heard} were heard and {kept} recorded, at {long['bytes'] / rows:.0f} bytes a row."
        f"\n\n{table(('Tick lateness, µs', 'p50', 'p99', 'p99 as a ratio'), lines)}"
    )
