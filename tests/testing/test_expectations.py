"""Each measure, on a trace whose answer is known and on a run that rightly fails it."""

import math

import numpy as np
import pytest

import hil
from hil.testing.expectation import KINDS, Expectation
from hil.testing.measures import check
from tests.support.scenarios import fault, outcome

TIME = np.arange(11) / 10
BY_HAND = {
    "tick": np.arange(11.0),
    "time": TIME,
    "tip_deflection": np.array([0, 1, 2.5, 1.7, 2.2, 2, 2, 2, 2, 2, 2]),
    "planned_deflection": np.array([0, 1.75, *[2] * 9]),
    "voltage_angle": np.array([0, 3, -4, *[0] * 8]),
    "voltage_deflection": np.array([0, 0, 0, -6, *[0] * 7]),
    "total_energy": np.array([10, 8, 4, 4.5, 5, 3, 3, 2, 1, 1, 1]),
    "beam_energy": np.exp(2 * -3 * TIME),
    "missed": np.array([0, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0]),
}


def measure(rows=BY_HAND, **keys):
    return check(Expectation.parse(keys, "expect"), rows, 0.1, None)


@pytest.mark.parametrize(
    ("keys", "value", "time"),
    [
        ({"kind": "settling-time", "band": 0.25}, 0.4, 0.3),
        ({"kind": "settling-time", "band": 0.1, "after": 0.2}, 0.3, 0.4),
        ({"kind": "overshoot"}, 0.25, 0.2),
        ({"kind": "overshoot", "target": 2.0, "after": 0.2}, 0.6, 0.3),
        ({"kind": "peak"}, 2.5, 0.2),
        ({"kind": "peak", "target": 2.0, "after": 0.3}, 0.3, 0.3),
        ({"kind": "rms", "signal": "voltage_angle", "after": 0.1, "until": 0.2}, math.sqrt(12.5), 0.2),
        ({"kind": "tracking-error"}, 0.75, 0.1),
        ({"kind": "energy-never-rises"}, 0.1, 0.4),
        ({"kind": "growth-rate"}, -3, None),
        ({"kind": "voltage"}, 6, 0.3),
        ({"kind": "voltage", "signal": "voltage_angle"}, 4, 0.2),
        ({"kind": "missed-answers", "after": 0.3}, 2, 0.3),
    ],
    ids=str,
)
def test_a_measure_gives_the_value_worked_out_by_hand_and_its_limits_bite_there(keys, value, time):
    found = measure(**keys, min=value - 1e-9, max=value + 1e-9)
    assert (found.passed, found.time) == (True, time)
    assert not measure(**keys, max=value - 1e-9).passed and not measure(**keys, min=value + 1e-9).passed


@pytest.mark.parametrize(
    "keys",
    [{"kind": kind} for kind in ("peak", "rms", "overshoot", "tracking-error", "voltage", "energy-never-rises")]
    + [{"kind": "settling-time", "band": 1.0}],
    ids=str,
)
def test_a_signal_that_is_not_a_number_never_passes(keys):
    spoilt = {
        name: np.append(BY_HAND[name][:-1], np.nan) for name in ("tip_deflection", "voltage_deflection", "total_energy")
    }
    assert not measure({**BY_HAND, **spoilt}, **keys, max="1e9 %" if KINDS[keys["kind"]].unit == "%" else 1e9).passed


DEAD, FLIPPED = [fault("actuator", "dead")], [fault("sensor", "flip")]
MOVE = {"tick": 0, "command": "move", "tip_deflection": 5e-5, "duration": 0.2}
AT_REST = {"set": {"initial.tip_deflection": 0}}
SHAKE = {"tick": 0, "command": "disturb", "target": "base-acceleration", "kind": "sine"}
SHAKE |= {"amplitude": 1, "frequency_hz": 45.7}
PUSH = {"tick": 100, "command": "disturb", "target": "tip-force", "kind": "step", "amplitude": 0.02}
TAP = {"tick": 20, "command": "tap", "impulse": 0.5}

# The limits, the scenario that meets them, and what is added to its timeline to break them.
BROKEN = {
    "settling-time": ({"band": 5e-6, "max": 0.25}, {}, DEAD),
    "overshoot": ({"max": "1 %"}, {**AT_REST, "timeline": [MOVE]}, [PUSH]),
    "peak": ({"max": "0.21 mm"}, {}, FLIPPED),
    "rms": ({"max": "70 µm"}, {**AT_REST, "timeline": [SHAKE]}, DEAD),
    "tracking-error": ({"max": "1 µm"}, {**AT_REST, "timeline": [MOVE]}, [fault("actuator", "weak", value=0.9)]),
    "energy-never-rises": ({}, {"config": "paper", "set": {"beam.elements": 10}}, [TAP]),
    "growth-rate": ({"max": 0}, {}, [fault("link", "delay", ticks=8)]),
    "voltage": ({"max": 20}, {}, [fault("sensor", "offset", 50, value="20 µC")]),
    "missed-answers": ({}, {}, [fault("link", "blackout", 50, duration=0.001)]),
    "trip": ({}, {"set": {"limits.tip_deflection": 1e-3}, "timeline": FLIPPED}, [{"tick": 10, "command": "mend"}]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_passes_a_sound_run_and_fails_the_same_run_once_it_is_broken(kind):
    limits, keys, breakage = BROKEN[kind]
    keys = {"duration": 0.5, "expect": [{"kind": kind, **limits}], "timeline": [], **keys}
    assert outcome(**keys).status == "passed"
    broken = outcome(**{**keys, "timeline": keys["timeline"] + breakage})
    assert broken.status == "failed" and not broken.checks[0].passed and not math.isnan(broken.checks[0].measured)


@pytest.mark.parametrize("delay", [9, 10, 11, 12])
def test_a_limit_cycle_is_no_decay(delay):
    limited = {"actuator.angle.limit": 20.0, "loop.delay_ticks": delay}
    found = outcome(set=limited, duration=10, expect=[{"kind": "growth-rate", "max": 0}]).checks[0]
    assert (found.passed, found.measured) == (False, 0)


@pytest.mark.parametrize("seconds", [2, 5])
def test_growth_that_begins_late_is_not_outweighed_by_the_decay_before_it(seconds):
    flip = [fault("sensor", "flip", 1000 * seconds - 500)]
    found = outcome(timeline=flip, duration=seconds, expect=[{"kind": "growth-rate", "max": 0}]).checks[0]
    reversed_loop = hil.load_config("bimorph", {"controller.angle.numerator": [-5e-5, -0.1925, -6.125]})
    assert not found.passed and found.measured == pytest.approx(hil.margins(reversed_loop)["growth_rate"], rel=0.02)


def test_a_swing_that_ends_at_a_crossing_has_not_settled():
    rows = {**BY_HAND, "tip_deflection": np.array([0, 1, 0, -1, 0, 1, 0, -1, 0, 1, 0])}
    assert measure(rows, kind="settling-time", target=0, band=0.1, max=1).measured == math.inf


TRIPS = {"set": {"limits.tip_deflection": 1e-3}, "timeline": FLIPPED, "duration": 1}


@pytest.mark.parametrize("keys", [{"cause": "beam_energy"}, {"until": 0.05}, {"after": 0.9}])
def test_a_trip_for_another_cause_or_at_another_time_fails(keys):
    assert outcome(**TRIPS, expect=[{"kind": "trip", **keys}]).status == "failed"


def test_a_trip_fails_a_scenario_that_did_not_expect_it_and_a_window_after_it_is_not_met():
    found = outcome(**TRIPS, expect=[{"kind": "peak", "max": 1}, {"kind": "peak", "max": 1, "after": 0.9}])
    assert [one.passed for one in found.checks] == [True, False]
    assert found.status == "failed" and "the run tripped" in found.complaints[0]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"kind": "peak"}, "has no limit"),
        ({"kind": "setling-time", "max": 1}, "did you mean settling-time"),
        ({"kind": "settling-time", "max": 1}, "needs a band"),
        ({"kind": "peak", "max": "1 V"}, "max"),
        ({"kind": "peak", "max": math.inf}, "max"),
        ({"kind": "peak", "min": 2, "max": 1}, "above its max"),
        ({"kind": "peak", "max": 1, "signal": "tip_deflexion"}, "did you mean tip_deflection"),
        ({"kind": "overshoot", "max": 5}, 'write "5 %"'),
        ({"kind": "trip", "max": 1}, "takes no max"),
        ({"kind": "rms", "max": 1, "after": 2, "until": 1}, "ends before it starts"),
    ],
)
def test_an_expectation_that_could_not_fail_or_makes_no_sense_is_refused(keys, complaint):
    with pytest.raises(hil.InputError, match=complaint):
        Expectation.parse(keys, "expect")
