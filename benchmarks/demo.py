"""`hil demo` for a minute at 1 kHz, with the software controller and with the emulated board."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import figure, table
from benchmarks.served import HIL, Summary, idle_loop

DURATION_S, RATE = 60, 1000
FAR_ENDS = {"the software controller": (), "`--board emulated`": ("--board=emulated",)}


def demo(duration: float, *options: str) -> tuple[Summary, dict[str, Any]]:
    """Its summary and its trace."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "run.npz")
        words = ["demo", f"--duration={duration}", f"--output={output}", "--no-plot", "--json", *options]
        done = subprocess.run([*HIL, *words], capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        with np.load(output) as trace:
            return json.loads(done.stdout), dict(trace)


def measure(scale: float) -> str:
    duration, columns = DURATION_S * scale, []
    for options in FAR_ENDS.values():
        summary, trace = demo(duration, *options)
        (machine,), _ = idle_loop([RATE], duration / 2)
        lockstep, rows = demo(duration, "--lockstep", *options)[1], int(trace["missed"].argmax()) or len(trace["tick"])
        if any(trace[name][:rows].tobytes() != lockstep[name][:rows].tobytes() for name in lockstep):
            sys.exit("the rows before the first missed answer differ from lockstep's")
        timings = {"round trip": summary["round_trip_us"], "lateness": summary["lateness_us"]}
        columns.append(
            {
                f"{name}, µs: p50 / p99 / p99.9 / max": " / ".join(map(figure, list(timing.values())[:4]))
                for name, timing in timings.items()
            }
            | {
                "missed answers": f"{summary['missed_replies']} of {summary['ticks']}",
                "overruns": f"{summary['overruns'] / summary['ticks']:.2%}; the empty loop {machine:.2%}",
                "ended after the wall clock": f"{figure(1e3 * summary['clock_error_s'])} ms",
            }
        )
    return table(["", *FAR_ENDS], ([name, *(column[name] for column in columns)] for name in columns[0]))
