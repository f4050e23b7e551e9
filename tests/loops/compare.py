"""Compare what the public functions of `hil` say about a seeded loop with what the separate code finds."""

import math
from typing import NamedTuple

import hil
from hil.config.schema import build_config
from tests.loops.draw import draw, solved
from tests.loops.exact import Loop
from tests.loops.exact_margins import classical_margins

VERDICTS = {True: "stable", False: "unstable", None: "inconclusive"}
TRACE_TICKS = 150
MORE_DELAY = 8
"""How many ticks beyond the configured delay the separate code follows a loop that stays stable."""


class Difference(NamedTuple):
    """One quantity as `hil` finds it and as the separate code wants it. `size` is 0 if they are equal."""

    seed: int
    name: str
    found: object
    wanted: object
    size: float
    tolerance: float

    @property
    def agrees(self):
        return self.size <= self.tolerance


def config_of(data):
    return build_config(data, {}, "seeded loop")


def exactly(seed, name, found, wanted):
    return Difference(seed, name, found, wanted, size=float(found != wanted), tolerance=0)


def relatively(seed, name, found, wanted, tolerance, least):
    """Return a relative difference. A wanted value below `least` is taken to be that large."""
    if found is None or wanted is None:
        size = 0.0 if found is wanted else math.inf
    else:
        size = abs(found - wanted) / max(abs(wanted), least)
    return Difference(seed, name, found, wanted, size, tolerance)


def growth_difference(seed, found):
    """Allow a part in a million, or 1e-9 a tick.

    Rounding alone moves the separate code's worst pole by up to 1e-11 a tick, as reordering its matrix shows.
    """
    least = 1e-3 / draw(seed)["loop"]["time_step"]
    return relatively(seed, "growth_rate", found, solved(seed)[0], tolerance=1e-6, least=least)


def compare_verdict(seed):
    """Return the verdict of `hil verify` in a word, and the differences.

    An inconclusive verdict contradicts nothing. It is the only right one for a pole on the unit circle.
    """
    report = hil.verify(config_of(draw(seed))).to_dict()
    verdict, truth = VERDICTS[report["loop"]["stable"]], solved(seed)[1]
    return verdict, [
        Difference(seed, "verdict", verdict, truth, size=float(verdict not in (truth, "inconclusive")), tolerance=0),
        exactly(seed, "passed", report["passed"], verdict == "stable"),
        growth_difference(seed, report["loop"]["growth_rate"]),
    ]


def compare_margins(seed):
    """Return the differences in what `hil margins` gives. The classical margins are compared for a single loop."""
    truth = solved(seed)[1]
    if truth == "marginal":
        return []
    loop, found = Loop(draw(seed)), hil.margins(config_of(draw(seed)))
    differences = [
        exactly(seed, "stable", found["stable"], truth == "stable"),
        growth_difference(seed, found["growth_rate"]),
    ]
    if truth == "stable":
        most, delay = loop.delay + MORE_DELAY, found["max_delay_ticks"]
        differences.append(exactly(seed, "max_delay_ticks", delay and min(delay, most), loop.max_delay_ticks(most)))
    if loop.is_single:
        wanted = classical_margins(loop.loop_gain()) if truth == "stable" else {}
        # The project promises 1%. Each least value is a change of about 1e-4 in L, so 1% of it is a part in a million.
        for name, least in (("gain_margin_db", 1e-3), ("phase_margin_deg", 1e-2), ("modulus_margin", 1e-4)):
            differences.append(relatively(seed, name, found[name], wanted.get(name), tolerance=0.01, least=least))
    return differences


def can_be_traced(seed):
    """Say whether a short run stays in bounds, and needs no anti-windup, which the separate code does not have."""
    data = draw(seed)
    integrated = [keys["actuators"][0] for keys in data["feedback"].values() if keys.get("ki")]
    winds_up = any("limit" in data["actuator"][name] for name in integrated)
    return not winds_up and solved(seed)[0] * data["loop"]["time_step"] * TRACE_TICKS < 3


def compare_trace(seed):
    """Return each column's largest difference in a short run, as a share of that column's peak."""
    if not can_be_traced(seed):
        return []
    data = draw(seed) | {"limits": {"tip_deflection": math.inf, "beam_energy": math.inf}}
    found = hil.simulate(config_of(data), TRACE_TICKS * data["loop"]["time_step"], allow_unverified=True).trace
    differences = []
    for name, wanted in Loop(data).trace(TRACE_TICKS).items():
        worst = abs(found[name] - wanted).argmax()
        size = abs(found[name][worst] - wanted[worst]) / (abs(wanted).max() or 1.0)
        # Two realisations of a fourth-order polynomial in z, with its roots near 1, round apart by about 1e-9.
        differences.append(Difference(seed, name, found[name][worst], wanted[worst], size, tolerance=1e-7))
    return differences
