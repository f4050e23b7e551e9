"""`hil.Plant` stepped from Python, against NumPy's `A @ x + B @ u` on the same 100-element model."""

import math
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

import hil
from benchmarks.report import figure, ratios, spread, table
from hil.numerics.arrays import Floats, aligned_zeros
from hil.numerics.blas import one_thread

ROUNDS, CALLS, CHECKED_TICKS = 61, 2000, 200
BASELINE = "NumPy's `A @ x + B @ u`"


def dense_model(config: hil.Config, time_step: float) -> tuple[Floats, Floats, Floats]:
    """Return A, B and C of the plant, discretised by Crank-Nicolson with the voltages held, as the config's is."""
    system = hil.plant_system(config)
    identity = np.eye(len(system.A))
    before, after = identity + time_step / 2 * system.A, identity - time_step / 2 * system.A
    A = aligned_zeros(*identity.shape)  # BLAS is quickest on an aligned matrix
    A[:] = np.linalg.solve(after, before)
    return A, np.linalg.solve(after, time_step * system.B), system.C


def check_same_model(plant: hil.Plant, A: Floats, B: Floats, C: Floats, u: Floats) -> None:
    x = np.zeros(len(A))
    for _ in range(CHECKED_TICKS):
        x = A @ x + B @ u
        readings = plant.step(u)
    if not np.allclose(readings, C @ x, rtol=1e-6, atol=0):
        sys.exit(f"they do not compute the same motion: {readings} and {C @ x}")


def measure(scale: float) -> str:
    config = hil.load_config("paper", {"initial": None, "loop.coupling": "sampled"})
    plant, brief = hil.Plant(config), hil.Plant(config, max_rows=1)
    A, B, C = dense_model(config, plant.time_step)
    u = np.array([0.01, -0.02])
    listed = u.tolist()
    check_same_model(plant, A, B, C, u)
    x = B @ u
    calls: dict[str, Callable[[], object]] = {
        BASELINE: lambda: A @ x + B @ u,
        "`step`, given an array": lambda: plant.step(u),
        "`step`, given a list": lambda: plant.step(listed),
        "`step`, with `max_rows=1`": lambda: brief.step(u),
        "`reset()`": plant.reset,
        "`reset(seed=1)`": lambda: plant.reset(seed=1),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    with one_thread():
        for _ in range(math.ceil(ROUNDS * scale)):
            for name, call in calls.items():
                began = time.perf_counter()
                for _ in range(CALLS):
                    call()
                times[name].append(1e6 * (time.perf_counter() - began) / CALLS)
    rows = [[name, figure(statistics.median(own)), spread(ratios(times[BASELINE], own))] for name, own in times.items()]
    return table(["Call", "µs a call", "NumPy's time ÷ this"], rows)
