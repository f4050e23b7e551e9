"""`simulate` on the paper's example, recording its trace, against three other ways to step it."""

import math
import statistics
import sys
from functools import partial

import numpy as np

import hil
from benchmarks import steppers
from benchmarks.report import figure, ratios, spread, table
from benchmarks.steppers import Stepper
from hil.numerics.arrays import Floats

SIZES = (10, 100, 1000)
ROUNDS = 15
TURN_S = 0.1
CHECKED_TICKS = 200


def simulated(config: hil.Config, ticks: int) -> tuple[float, Floats]:
    run = hil.simulate(config, ticks * steppers.TIME_STEP)
    return run.summary["wall_s"], np.column_stack([run.trace["tip_angle"], run.trace["tip_deflection"]])


def contenders(count: int) -> dict[str, Stepper]:
    found: dict[str, Stepper] = {
        "hil": partial(simulated, hil.load_config("paper", {"beam.elements": count})),
        "SciPy banded loop": steppers.scipy_banded(count),
        "forced_response": steppers.forced_response(count),
    }
    try:
        return found | {f"OpenSeesPy, {name}": steppers.opensees(count, name) for name in steppers.OPENSEES_SYSTEMS}
    except (ImportError, RuntimeError):  # the second is for a missing libblas or liblapack
        print("OpenSeesPy is left out: it needs `pip install -e '.[peers]'`, libblas and liblapack", file=sys.stderr)
        return found


def in_turns(entrants: dict[str, Stepper], rounds: int) -> dict[str, list[float]]:
    """Microseconds a step. Each turn lasts about as long, and is long enough to dwarf a factorisation."""
    ticks = {name: max(round(TURN_S * 200 / step(200)[0]), 200) for name, step in entrants.items()}
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(rounds):
        for name, step in entrants.items():
            times[name].append(1e6 * step(ticks[name])[0] / ticks[name])
    return times


def compared(count: int, rounds: int) -> list[list[str]]:
    entrants = contenders(count)
    ours = entrants["hil"](CHECKED_TICKS)[1]
    apart = {name: np.abs(step(CHECKED_TICKS)[1] - ours).max() for name, step in entrants.items()}
    # The others work with the nodal stiffness, whose condition number grows as the fourth power of the count.
    if not max(apart.values()) < 1e-15 * count**4:
        sys.exit(f"at {count} elements they do not compute the same motion: {apart}")
    times = in_turns(entrants, rounds)
    for slower in sorted((name for name in times if "OpenSees" in name), key=lambda n: statistics.median(times[n]))[1:]:
        del times[slower]
    own = times.pop("hil")
    return [
        [str(count), "`hil.simulate`", figure(statistics.median(own)), "1", ""],
        *(
            ["", name, figure(statistics.median(theirs)), spread(ratios(theirs, own)), f"{apart[name]:.0e}"]
            for name, theirs in times.items()
        ),
    ]


def measure(scale: float) -> str:
    rounds = math.ceil(ROUNDS * scale)
    rows = [row for count in SIZES for row in compared(count, rounds)]
    cases: dict[str, dict[str, float]] = {
        "100": {},
        "1000": {"beam.elements": 1000},
        "moving": {"beam.damping_ratio": 1e-6},
        "dead": {"beam.damping_ratio": 1e-6, "initial.tip_deflection": 1e-310},
    }
    times = in_turns({name: partial(simulated, hil.load_config("paper", case)) for name, case in cases.items()}, rounds)
    scaling = [
        ["1000 elements, against 100", spread(ratios(times["1000"], times["100"]))],
        ["a damped beam at 1e-310 m, among the denormals, against 1 m", spread(ratios(times["dead"], times["moving"]))],
    ]
    headings = ("Elements", "Stepped by", "µs a step", "Ratio to `hil`", "Tips differ by")
    return f"{table(headings, rows)}\n\n{table(('Cost of a step', 'Ratio'), scaling)}"
