"""Reading, building and running a rig, with one thing in it ten times as large as is usual."""

import math
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import hil
from benchmarks.report import figure, table

ROUNDS, TICKS = 5, 2000


def _signal(folder: Path, rows: int) -> dict[str, Any]:
    np.savetxt(
        path := folder / f"{rows}.csv", np.column_stack([np.arange(rows) / 1e3, np.sin(np.arange(rows))]), "%.6f", ","
    )
    return {"disturbances": [{"target": "tip-force", "file": str(path)}]}


def _modal(order: int) -> dict[str, Any]:
    poles = np.geomspace(100, 1000, order)
    return {
        "controller.angle": {"d": 5e-5, "A": np.diag(-poles), "b": np.ones(order), "c": np.full(order, 0.1 / order)}
    }


def _cost(overrides: dict[str, Any], ticks: int, turn: int) -> tuple[float, int]:
    """The tip mass differs each time, so that no modes are remembered. Tracing memory would slow the timed run."""

    def run(mass: float) -> None:
        hil.simulate(hil.load_config("bimorph", {**overrides, "tip.mass": mass, "limits": None}), ticks / 1e3)

    began = time.perf_counter()
    run(0.012 + turn * 1e-6)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    run(0.013 + turn * 1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def measure(scale: float) -> str:
    with tempfile.TemporaryDirectory() as folder:
        cases: dict[str, tuple[int, Callable[[int], dict[str, Any]]]] = {
            "elements": (100, lambda count: {"beam.elements": count}),
            "controller order": (6, _modal),
            "delay, in ticks": (3, lambda count: {"loop.delay_ticks": count, "controller.angle": {"d": 1e-6}}),
            "waypoints": (10, lambda count: {"trajectory.waypoints": [{"duration": 0.2, "tip_angle": 0}] * count}),
            "rows of a CSV table": (20_000, lambda count: _signal(Path(folder), count)),
            "ticks": (1_000_000, lambda count: {}),
        }
        hil.simulate("bimorph", 0)
        rows = []
        for name, (usual, make) in cases.items():
            sized = [(make(count), count if name == "ticks" else TICKS) for count in (usual, 10 * usual)]
            costs = np.array([[_cost(*one, turn) for one in sized] for turn in range(math.ceil(ROUNDS * scale))])
            grown = [figure(float(np.median(costs[:, 1, at] / costs[:, 0, at]))) for at in (0, 1)]
            rows.append([name, f"{usual} to {10 * usual}", *grown, figure(float(np.median(costs[:, 1, 0])))])
    return table(("What grows", "From, to", "Time, as a ratio", "Peak memory, as a ratio", "Seconds"), rows)
