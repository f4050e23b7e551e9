"""Feedback blocks as they run. The expected voltages come from SciPy's filters and from python-control."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

import hil
from hil.config.controller_model import ControllerModel
from hil.control.interface import PlantInterface
from hil.control.law import Law
from tests.support.blocks import ON_ANGLE, standard_law
from tests.support.rigs import small_rig

TICK = 1e-3
PORT = PlantInterface(TICK, "sampled", (1.0, 1.0), (1.0, 1.0))
READINGS = np.random.default_rng(0).normal(size=(600, 2))
W = 2 * math.pi * 20


def law_of(keys, port=PORT):
    return Law(ControllerModel.parse({"feedback": {"k": ON_ANGLE | keys}}, "test"), port)


def answers(law, readings=READINGS):
    return np.array([law.answer(row) for row in readings])


def assert_close(found, expected, share=1e-10):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


@pytest.mark.parametrize("period", [None, 4])
@pytest.mark.parametrize(
    ("keys", "numerator", "denominator"),
    [
        ({"kind": "ppf", "gain": 3.0, "frequency_hz": 20, "damping_ratio": 0.3}, [3 * W**2], [1, 0.6 * W, W**2]),
        ({"kind": "irc", "gain": 3.0, "frequency_hz": 20}, [3 * W], [1, W]),
        ({"kind": "resonant", "gain": 3.0, "frequency_hz": 20, "damping_ratio": 0.3}, [-3, 0, 0], [1, 0.6 * W, W**2]),
        ({"kind": "pid", "kp": 2, "ki": 5, "kd": 0.1, "filter_hz": 20}, [-2 - 0.1 * W, -2 * W - 5, -5 * W], [1, W, 0]),
    ],
)
def test_a_named_kind_is_tustins_form_of_its_formula_held_between_its_samples(keys, numerator, denominator, period):
    step = period or 1
    expected = signal.lfilter(*signal.bilinear(numerator, denominator, 1 / (step * TICK)), READINGS[::step, 0])
    found = answers(law_of(keys | {"time_step": period and period * TICK}))
    assert_close(found[:, 0], np.repeat(expected, step))
    assert not found[:, 1].any()


@pytest.mark.parametrize("discrete", [False, True])
def test_every_form_of_one_filter_gives_the_same_voltages(discrete):
    zeros, poles, gain = signal.ellip(5, 1, 40, 0.2 if discrete else 300, analog=not discrete, output="zpk")
    numerator, denominator = signal.zpk2tf(zeros, poles, gain)
    forms = [
        {"zeros": zeros.tolist(), "poles": poles.tolist(), "gain": float(gain)},
        {"numerator": numerator.tolist(), "denominator": denominator.tolist()},
        {"sos": signal.zpk2sos(zeros, poles, gain, analog=not discrete).tolist()},
        {"sos": signal.zpk2sos(zeros, poles, 1.0, analog=not discrete).tolist(), "gain": float(gain)},
        {name: matrix.tolist() for name, matrix in zip("ABCD", signal.tf2ss(numerator, denominator), strict=True)},
    ]
    digital = (zeros, poles, gain) if discrete else signal.bilinear_zpk(zeros, poles, gain, 1 / TICK)
    expected = signal.sosfilt(signal.zpk2sos(*digital), READINGS[:, 0])
    for keys in forms:
        assert_close(answers(law_of(keys | {"time_step": TICK if discrete else None}))[:, 0], expected)


def test_a_long_fir_filter_and_a_filter_of_thirty_poles_keep_their_digits():
    taps = signal.firwin(64, 0.1)
    fir = {"numerator": taps.tolist(), "denominator": [1.0] + [0.0] * 63, "time_step": TICK}
    assert_close(answers(law_of(fir))[:, 0], signal.lfilter(taps, 1, READINGS[:, 0]))
    sections = signal.butter(30, 0.05, output="sos")
    found = answers(law_of({"sos": sections.tolist(), "time_step": TICK}))[:, 0]
    assert_close(found, signal.sosfilt(sections, READINGS[:, 0]), 1e-9)


def test_a_transfer_matrix_keeps_one_integrator_for_each_that_it_needs():
    numerators = [[[1.0, 2.0], [3.0]], [[0.5, -1.0], [2.0, 1.0]]]
    denominators = [[[1.0, 0.0], [1.0, 40.0, 0.0]], [[1.0, 0.0], [1.0, 0.0]]]
    both = ["angle", "deflection"]
    law = law_of({"sensors": both, "actuators": both, "numerator": numerators, "denominator": denominators})
    assert law.feedback.blocks[0].system.order == 3  # the residue at 0 has rank 2, and there is one lag
    expected = np.zeros_like(READINGS)
    for row, column in np.ndindex(2, 2):
        entry = signal.bilinear(numerators[row][column], denominators[row][column], 1 / TICK)
        expected[:, row] += signal.lfilter(*entry, READINGS[:, column])
    assert_close(answers(law), expected)


def test_blocks_add_to_each_other_and_to_the_papers_law():
    parts = [{"angle": {"d": 0.01}}, {"feedback": {"a": ON_ANGLE | {"D": 2.0}}}]
    whole = parts[0] | {"feedback": {"a": ON_ANGLE | {"D": 0.5}, "b": ON_ANGLE | {"D": 1.5}}}
    found, *summands = (answers(Law(ControllerModel.parse(model, "test"), PORT)) for model in (whole, *parts))
    assert_close(found, sum(summands), 1e-15)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pids_integral_stops_at_the_actuators_limit_and_comes_back_at_once(sign):
    limited = replace(PORT, output_ranges=((-1.0, 1.0), (-1.0, 1.0)))
    readings = np.zeros((600, 2))
    readings[500:] = 2 * sign
    keys = {"kind": "pid", "ki": 10.0, "setpoint": 1.0 * sign}
    held, free = (sign * answers(law_of(keys, port), readings)[:, 0] for port in (limited, PORT))
    assert free[499] == pytest.approx(5, abs=0.01)  # the integral of an error of 1 for 0.5 s
    assert held[499] == pytest.approx(1, abs=0.011)  # one tick adds 0.01
    assert held[-1] == pytest.approx(0, abs=0.021)


def test_a_pid_holds_the_tip_at_its_setpoint():
    pid = {"kind": "pid", "sensors": "laser", "actuators": "drive", "ki": 100.0, "setpoint": "0.1 mm"}
    config = hil.load_config("patches", {"feedback.hold": pid, "initial": None})
    trace = hil.simulate(config, 120).trace
    assert trace["tip_deflection"][-1] == pytest.approx(1e-4, rel=1e-6)
    assert trace["voltage_drive"][-1] == pytest.approx(100 / 2.074783, rel=1e-4)  # the static µm/V of two prototypes


def test_a_gap_in_the_ticks_is_elapsed_time_for_a_slow_block():
    keys = {"kind": "ppf", "gain": 3.0, "frequency_hz": 20, "damping_ratio": 0.3, "time_step": 3 * TICK}
    ramp = np.outer(np.arange(30.0), [1, 0])
    expected, law = answers(law_of(keys), ramp), law_of(keys)
    seen = [0, 1, 8, 9, 10, 20, 29]
    found = [law.answer(ramp[tick], tick - before) for before, tick in zip([-1, *seen], seen, strict=False)]
    assert_close(np.array(found), expected[seen])


def test_a_tune_carries_the_state_and_the_timing_and_a_bad_one_changes_nothing():
    keys = {"kind": "pid", "kp": 2, "ki": 5, "kd": 0.1, "filter_hz": 20, "setpoint": 0.3, "time_step": 4 * TICK}
    running, other = law_of(keys), law_of({"D": 1.0})
    answers(running, READINGS[:10])
    tuning = running.tuning(10)
    other.tune(tuning, PORT)
    for change in ({"A": [[1.0]]}, {"sensors": ["laser"]}, {"period": 0}, {"state": "x"}, {"held": [1, 2]}):
        with pytest.raises(ValueError):
            other.tune({"feedback": {"k": tuning["feedback"]["k"] | change}}, PORT)
    assert np.array_equal(answers(other), answers(running))


def test_under_implicit_coupling_a_block_gives_crank_nicolson_on_the_whole_closed_loop():
    law = control.tf([0.2, 3.0, 40.0], [1.0, 12.0, 300.0])
    rig = small_rig({"loop.coupling": "implicit", "beam.damping_ratio": 0.01, "initial": None})
    push = {"target": "voltage", "actuator": "deflection", "kind": "step", "amplitude": 1.0}
    config = rig.with_feedback(-law, "deflection", "deflection").updated({"disturbances": [push]})
    found = hil.simulate(config, 0.5, allow_unverified=True).trace["charge_deflection"]

    closed = control.feedback(hil.plant_system(rig)[1, 1], control.ss(law))
    half, x, expected = rig.loop.time_step / 2 * closed.A, np.zeros(closed.nstates), [0.0]
    for _ in found[1:]:
        x = np.linalg.solve(np.eye(len(x)) - half, x + half @ x + rig.loop.time_step * closed.B[:, 0])
        expected.append(closed.C[0] @ x)
    assert_close(found, np.array(expected), 1e-9)


def test_implicit_coupling_refuses_a_continuous_block_on_channels_that_are_not_paired():
    config = hil.load_config("patches", {"loop.coupling": "implicit", "actuator.drive.limit": None})
    assert hil.verify(config).passed  # a discrete block runs as it does when sampled
    with pytest.raises(hil.InputError, match="not paired; set loop"):
        hil.simulate(config.with_feedback(control.tf(1, [1, 1])), 0.1, allow_unverified=True)


def test_a_run_decays_at_the_rate_of_the_verdicts_worst_pole():
    config = standard_law("irc", 0.5, 2**0.25)
    trace = hil.simulate(config, 0.4).trace
    late = trace["time"] > 0.15
    slope = np.polyfit(trace["time"][late], np.log(trace["beam_energy"][late]), 1)[0] / 2
    assert slope == pytest.approx(hil.verify(config).loop.growth_rate, rel=0.01)  # the energy ripples within a cycle
