import control
import numba
import numpy as np
import pytest

import hil
from hil.config.schema import controller_of
from hil.control.interface import PlantInterface
from hil.control.law import Law
from hil.numerics.jit import compiled
from tests.support.rigs import assert_same_bits, random_rig, small_rig, tip

SYSTEM = control.tf([0.3, 2.0, 9.0], [1.0, 3.0, 20.0])


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_sampled_voltages_follow_the_documented_law(delay):
    config = random_rig(3, most_elements=8).updated({"loop": {"time_step": 1e-3, "delay_ticks": delay}})
    trace, dt = hil.simulate(config, 0.2).trace, 1e-3
    for name, channel in config.controller.driven.items():
        sensor, actuator = getattr(config.piezo.sensor_gain, name), getattr(config.piezo.actuator_gain, name)
        y = trace[f"tip_{name}"]
        assert trace[f"charge_{name}"] == pytest.approx(sensor * y, rel=1e-15, abs=0)
        R, state, answers = np.linalg.inv(np.eye(len(channel.b)) - dt / 2 * np.array(channel.A)), 0, []
        for position, motion in zip(y, np.diff(y, prepend=y[0]), strict=True):
            state = 2 * R @ (state + np.array(channel.b) * motion / 2) - state
            answers.append(-(channel.k * position + np.dot(channel.c, state) + channel.d * motion / dt) / actuator)
        acted = np.concatenate([np.zeros(delay + 1), answers])[: len(y)]
        assert trace[f"voltage_{name}"] == pytest.approx(acted, abs=1e-11 * np.abs(acted).max())


@pytest.mark.parametrize("coupling", ["implicit", "sampled"])
def test_every_form_of_a_controller_gives_the_same_run(coupling):
    base = small_rig({"loop.coupling": coupling})
    # (0.3s² + 2s + 9)/(s² + 3s + 20) = 0.3 + (1.1s + 3)/(s² + 3s + 20)
    matrices = {"k": 0.5, "d": 0.3, "A": [[0, 1], [-20, -3]], "b": [0, 1], "c": [3, 1.1]}
    expected = tip(hil.simulate(base.updated({"controller.angle": matrices}), 2).trace)
    for config in (
        base.updated({"controller.angle": {"k": 0.5, "numerator": [0.6, 4, 18], "denominator": [2, 6, 40]}}),
        base.with_controller("angle", SYSTEM, k=0.5),
        base.with_controller("angle", control.ss(SYSTEM), k=0.5),
    ):
        assert tip(hil.simulate(config, 2).trace) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (control.tf([1], [1, 0.5], 0.1), "discrete"),
        (control.ss(-np.eye(2), np.eye(2), np.eye(2), 0), "several inputs"),
        ([1, 2], "is a list"),
        (control.tf([1, 0], [1]), "must be proper"),
    ],
)
def test_an_unusable_python_control_system_is_refused(system, words):
    with pytest.raises(hil.InputError, match=words):
        small_rig().with_controller("angle", system)


def test_a_channel_left_out_is_not_driven():
    trace = hil.simulate(small_rig({"controller.deflection": None}), 0.1).trace
    assert trace["voltage_angle"].any() and not trace["voltage_deflection"].any()


@pytest.mark.parametrize("coupling", ["implicit", "sampled"])
def test_a_gap_in_the_ticks_is_elapsed_time(coupling):
    controller, port = controller_of(random_rig(1)), PlantInterface(0.01, coupling, (2.0, 3.0), (0.5, -4.0))
    every, gapped = Law(controller, port), Law(controller, port)
    answers = [every.answer((0.1 * tick, 1 - 0.2 * tick)) for tick in range(8)]
    gapped.answer((0.0, 1.0))
    assert gapped.answer((0.7, -0.4), elapsed_ticks=7) == pytest.approx(answers[-1], rel=1e-12)


def test_a_controller_that_is_not_spr_runs_only_when_allowed():
    config = small_rig({"controller.angle": {"numerator": [1], "denominator": [1, 1, 1]}})
    with pytest.raises(hil.NotVerifiedError, match=r"controller.angle is not passive: Re G = -0.3333 at 0.225079 Hz"):
        hil.simulate(config, 0.1)
    run = hil.simulate(config, 0.1, allow_unverified=True)
    assert run.summary["verified"] is False and "total_energy" not in run.trace


def test_a_run_is_repeatable():
    assert_same_bits(hil.simulate("bimorph", 3).trace, hil.simulate("bimorph", 3).trace)


def test_compiled_code_cannot_allocate():
    """The step is compiled in this way, so it allocates nothing."""

    def allocates(count):
        return np.zeros(count).sum()

    assert numba.njit(allocates)(3) == 0
    with pytest.raises(numba.NumbaError):
        compiled(allocates)(3)
