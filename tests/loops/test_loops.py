"""No verdict on a seeded loop contradicts separate code. The first tests check that separate code itself."""

from collections import Counter
from itertools import product

import control
import numpy as np
import pytest

import hil
from hil.simulation.rig import Rig
from tests.loops.compare import compare_margins, compare_trace, compare_verdict
from tests.loops.draw import draw, features, form_of, solved
from tests.loops.draw_blocks import SISO_FORMS
from tests.loops.draw_rigs import SENSORS
from tests.loops.exact import Loop
from tests.loops.exact_blocks import Stepper, block_of
from tests.loops.exact_margins import classical_margins
from tests.loops.exact_plant import Plant, rig_of

COUNT = 500
CHUNKS = [range(first, first + 100) for first in range(0, COUNT, 100)]
SINGLE = range(0, 280, 4)


def disagreements(differences):
    return [one for one in differences if not one.agrees]


def test_the_separate_plant_follows_the_kernel_under_random_voltages():
    for seed in range(60):
        data = draw(seed) | {"limits": {"tip_deflection": np.inf, "beam_energy": np.inf}}
        plant, rig = Plant(data), Rig(rig_of(data))
        rig.observe()
        state, found, wanted = plant.start[:, 0], [], []
        for volts in np.random.default_rng(seed).uniform(-1, 1, (100, len(plant.actuators))):  # within every limit
            found.append(rig.readings_and_answers()[0].copy())
            wanted.append(plant.C @ state)
            rig.step(volts, (), False)
            state = plant.A @ state + plant.B @ volts
        # SciPy's exponential of the fastest mode rounds to about 1e-12, and a hundred ticks add that up.
        assert (abs(np.subtract(found, wanted)).max(axis=0) < 1e-9 * abs(np.array(wanted)).max(axis=0)).all(), seed


@pytest.mark.parametrize(
    ("overrides", "growth_rate"),
    [
        ({}, -4.4457),
        ({"loop.delay_ticks": 1}, 10.513),
        ({"beam.rayleigh": None, "beam.damping_ratio": 0.0036}, 1.3723),
    ],
)
def test_the_separate_code_finds_the_poles_of_the_takacs_beam(overrides, growth_rate):
    """The law is G. Takács's LQ controller. Two earlier prototypes gave these poles, to five digits."""
    config = hil.load_config("patches", {"beam.elements": 40, **overrides})
    law = {
        "sensors": ["laser"],
        "actuators": ["drive"],
        "time_step": 0.01,
        "A": [[-1.541680201, 4.059669519], [-0.416905249, 1.053010709]],
        "B": [[-4.336938056], [-0.354380106]],
        "C": [[-72.314795805, 184.800210665]],
        "D": [[-100.714122396]],
    }
    data = config.model_dump(exclude_unset=True, exclude_none=True) | {"feedback": {"lq": law}}
    assert Loop(data).growth_rate() == pytest.approx(growth_rate, rel=1e-3)


def as_written(keys, at):
    """Return a block's matrix of responses at one value of s or z, straight from the definition of its form."""
    form = form_of(keys)
    if form == "pid":
        return -(keys["kp"] + keys["ki"] / at + keys["kd"] * at / (1 + at / (2 * np.pi * keys["filter_hz"])))
    if "kind" in keys:
        r = at / (2 * np.pi * keys["frequency_hz"])
        denominator = r + 1 if form == "irc" else r * r + 2 * keys["damping_ratio"] * r + 1
        return keys["gain"] * (-r * r if form == "resonant" else 1) / denominator
    if form == "sections":
        return np.prod([np.polyval(row[:3], at) / np.polyval(row[3:], at) for row in keys["sos"]])
    if form == "zeros and poles":
        top, bottom = (
            np.prod([at - complex(*np.atleast_1d(root)) for root in keys[key]]) for key in ("zeros", "poles")
        )
        return keys["gain"] * top / bottom
    if form == "transfer function":
        return control.tf(keys["numerator"], keys["denominator"])(at, squeeze=False)
    if form == "state space":
        return control.ss(keys["A"], keys["B"], keys["C"], keys.get("D", 0))(at, squeeze=False)
    return keys["D"]


def test_each_separate_block_has_the_response_that_its_form_defines():
    z = np.exp(0.3j)
    for seed in range(100):
        plant = Plant(draw(seed))
        for keys in draw(seed)["feedback"].values():
            A, B, C, D, period, _ = block_of(keys, plant)
            rows = [plant.actuators.index(name) for name in keys["actuators"]]
            columns = [plant.sensors.index(name) for name in keys["sensors"]]
            found = (C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D)[np.ix_(rows, columns)]
            in_z = "time_step" in keys and "kind" not in keys
            wanted = as_written(keys, z if in_z else 2 / (period * plant.time_step) * (z - 1) / (z + 1))
            # A path that is zero is rounding error in a rotated block, so each column is judged by its largest path.
            assert (abs(found - wanted) <= 1e-9 * abs(found).max(axis=0)).all(), seed


def test_the_stepper_samples_holds_and_adds():
    plant = Plant(draw(0) | {"sensor": {"y": {"kind": "velocity", "at": 0.1}}})
    wiring = {"sensors": ["y"], "actuators": ["drive"]}
    total = {"time_step": 2 * plant.time_step, "A": [[1]], "B": [[1]], "C": [[100]], "D": [[10]]}
    gain = {"time_step": 3 * plant.time_step, "D": [[1]]}
    stepper = Stepper([block_of(wiring | keys, plant) for keys in (total, gain)])
    volts = [stepper.step(np.array([[reading]])).item() for reading in range(1, 8)]
    assert volts == [10 + 1, 10 + 1, 130 + 1, 130 + 4, 450 + 4, 450 + 4, 970 + 7]


def test_the_separate_margins_are_where_the_eigenvalues_cross():
    stable = [seed for seed in SINGLE if solved(seed)[1] == "stable"]
    assert len(stable) >= 24
    for seed in stable:
        loop = Loop(draw(seed))
        margins = classical_margins(loop.loop_gain())
        # A thousandth of each margin is a tenth of what the comparison with `hil` allows.
        gain, phase = 10 ** (margins["gain_margin_db"] / 20), margins["phase_margin_deg"]
        assert loop.growth_rate(gain**0.999) < 0 < loop.growth_rate(gain**1.001), seed
        if phase is not None:
            turn = np.exp(-1j * np.radians(phase))
            assert loop.growth_rate(turn**0.999) < 0 < loop.growth_rate(turn**1.001), seed
        # No factor on the loop gain moves a pole across, if its inverse is nearer to 1 than the modulus margin is.
        inverses = 1 + 0.999 * margins["modulus_margin"] * np.exp(2j * np.pi * np.arange(8) / 8)
        assert max(loop.growth_rate(1 / inverse) for inverse in inverses) < 0, seed


@pytest.mark.parametrize(("pole", "gain_margin"), [(-0.5, 0.5 / 0.3), (1.2, 0.2 / 0.3)])
def test_the_separate_margins_count_the_nyquist_frequency_and_0_hz(pole, gain_margin):
    """L = 0.3/(z − pole) is nearest to −1 where it is real: at z = −1 for the first pole, and z = 1 for the second."""
    margins = classical_margins(control.ss(pole, 1, 0.3, 0, 0.01))
    assert margins["gain_margin_db"] == pytest.approx(20 * np.log10(gain_margin))
    assert margins["modulus_margin"] == pytest.approx(abs(1 - 1 / gain_margin))


def test_the_draw_has_plenty_of_everything():
    """Each least count is about two thirds of what the draw has."""
    counts = Counter(name for seed in range(COUNT) for name in features(seed))
    least = {"stable": 170, "unstable": 160, "marginal": 3, "MIMO": 70, "multi-rate": 140, "delayed": 220}
    for truth in ("stable", "unstable"):
        least[f"{truth}, within 3% in gain of the boundary"] = 60
        least[f"{truth}, with the worst pole moved by 10%"] = 130
    least |= {f"{form}, {time}": 5 for form, time in product(SISO_FORMS, ("continuous", "discrete"))}
    least |= {f"{kind} sensor": 55 for kind in SENSORS}
    least |= dict.fromkeys(("cross terms", "shunt", "force actuator", "exponential", "crank-nicolson"), 90)
    least |= dict.fromkeys(("clamp_stiffness", "masses", "bandwidth_hz", "creep", "limit", "leakage_time"), 45)
    assert {name: counts[name] for name in least if counts[name] < least[name]} == {}


@pytest.mark.parametrize("seeds", CHUNKS, ids=str)
def test_no_verdict_contradicts_the_separate_eigenvalues(seeds):
    verdicts = {seed: compare_verdict(seed) for seed in seeds}
    assert disagreements(one for _, differences in verdicts.values() for one in differences) == []
    # An inconclusive verdict contradicts nothing, so it must be rare where the eigenvalues are clear.
    undecided = [seed for seed in seeds if verdicts[seed][0] == "inconclusive" and solved(seed)[1] != "marginal"]
    assert len(undecided) <= 0.02 * len(seeds), undecided


def test_the_margins_of_single_loops_agree_with_python_controls():
    differences = [one for seed in SINGLE for one in compare_margins(seed)]
    assert disagreements(differences) == []
    finite = Counter(one.name for one in differences if one.wanted is not None)
    assert min(finite["gain_margin_db"], finite["modulus_margin"]) >= 24
    assert finite["phase_margin_deg"] >= 24
    assert any(one.name == "gain_margin_db" and (one.wanted or 0) < 0 for one in differences)


def test_the_largest_stable_delay_of_any_loop_agrees_with_the_separate_eigenvalues():
    differences = [one for seed in range(1, 100, 4) for one in compare_margins(seed)]
    assert disagreements(differences) == []
    assert sum(one.name == "max_delay_ticks" for one in differences) >= 8


def test_short_runs_follow_the_separate_stepper():
    differences = [one for seed in range(60) for one in compare_trace(seed)]
    assert disagreements(differences) == []
    assert len({one.seed for one in differences}) >= 40
