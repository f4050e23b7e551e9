"""Ten minutes at 5 kHz over the direct link, recorded: the memory of every process, and the worst tick."""

import re
import tempfile
import time
from pathlib import Path

from benchmarks.report import figure, table
from benchmarks.served import idle_loop, missed_share, rows_in_order, serve

DURATION_S, RATE = 600, 5e3
SAMPLES = 10


def _processes(marker: str, plant: int) -> dict[str, Path]:
    """The plant, its children, and the controller that was started beside it."""
    found = {"plant": Path(f"/proc/{plant}")}
    for parent in (Path(f"/proc/{plant}"), Path("/proc/self").resolve()):
        for child in (parent / "task" / parent.name / "children").read_text().split():
            words = Path(f"/proc/{child}/cmdline").read_text().split("\0")
            if words[2:3] == ["-m"]:
                found["worker" if words[3].endswith("worker") else "telemetry"] = Path(f"/proc/{child}")
            elif "controller" in words and any(marker in word for word in words):
                found["controller"] = Path(f"/proc/{child}")
    return found


def _private_mib(process: Path) -> float:
    """The ring is shared, has a fixed size, and is left out."""
    status = (process / "status").read_text()
    return sum(int(size) for size in re.findall(r"^(?:RssAnon|VmSwap):\s*(\d+)", status, re.MULTILINE)) / 1024


def measure(scale: float) -> str:
    duration, memory = DURATION_S * scale, dict[str, list[float]]()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "run.mcap")

        def watch(plant: int) -> None:
            while not output.exists() and Path(f"/proc/{plant}/task/{plant}/children").exists():
                time.sleep(0.1)
            for _ in range(SAMPLES):
                time.sleep(0.98 * duration / SAMPLES)
                for name, process in _processes(folder, plant).items():
                    memory.setdefault(name, []).append(_private_mib(process))

        summary = serve("direct", f"ipc://{folder}/link", RATE, duration, [f"--output={output}"], watch)
        recorded = rows_in_order(output)
    (machine,), stall = idle_loop([RATE], duration / 10)
    sizes = [[name, *(f"{size:.2f}" for size in (mib[0], mib[-1], max(mib)))] for name, mib in memory.items()]
    return (
        f"Of {summary['ticks'] + 1} rows, {recorded} were recorded. {missed_share(summary):.2%} of the deadlines were "
        f"missed, {summary['missed_replies']} of them answers.\n"
        f"The worst tick began {figure(summary['lateness_us']['max'] / 1e3)} ms late, and the longest round trip took "
        f"{figure(summary['round_trip_us']['max'] / 1e3)} ms.\n"
        f"In a tenth of that time the empty loop missed {machine:.2%}, with stalls of up to {1e3 * stall:.3g} ms.\n\n"
        + table(("Private memory, MiB", "After the first tenth", "At the end", "Highest"), sizes)
    )
