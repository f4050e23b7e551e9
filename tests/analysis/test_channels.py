"""The analyses take their sensors and actuators from `Channels`, wherever on the beam those are."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import hil
from hil.analysis.hardware import hardware_of
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_matrices import frame_matrix
from hil.analysis.margins import instability
from hil.analysis.nyquist import NEUTRAL, Nyquist
from hil.analysis.plant_system import state_space
from hil.analysis.spectrum import closed_loop_spectrum
from hil.config.schema import controller_of
from hil.plant.channels import Channels
from hil.plant.modes import solve_modes
from tests.support.rigs import small_rig

K, D, TIME_STEP, DAMPING = 0.7, 0.05, 0.01, 0.02


def assert_same_poles(found, expected, tolerance):
    distances = np.abs(found[:, None] - expected)
    assert len(found) == len(expected)
    assert distances.min(axis=0).max() < tolerance
    assert distances.min(axis=1).max() < tolerance


@pytest.mark.parametrize("count", [None, 2])
def test_the_plant_system_of_three_sensors_and_one_actuator(count):
    config = small_rig({"beam.damping_ratio": DAMPING})
    modes = solve_modes(config.beam, config.tip)
    C, B = modes.outline((0.3, 0.6, 1.0)), modes.outline((0.45,)).T
    channels = Channels.from_matrices(dict(zip(("root", "middle", "end"), C, strict=True)), {"shaker": B[:, 0]}, "m")
    system = state_space(config, count, "voltage", "charge", channels)
    assert (system.noutputs, system.ninputs, system.nstates) == (3, 1, 2 * (count or len(B)))
    assert system.input_labels == ["voltage_shaker"]
    assert system.output_labels == ["reading_root", "reading_middle", "reading_end"]
    assert system.dcgain() == pytest.approx(C @ B, rel=1e-9)  # only rounding separates them

    rate, position = (state_space(config, None, "load", outputs, channels) for outputs in ("rate", "position"))
    assert rate(3j) == pytest.approx(3j * position(3j), rel=1e-9)


@pytest.fixture
def apart():
    """A rig whose law reads the tip and pushes at 40% of the length. Other channels come first, to test the names."""
    config = small_rig({"beam.damping_ratio": DAMPING, "controller": None}).updated(
        {
            "controller.deflection": {"k": K, "d": D},
            "loop": {"time_step": TIME_STEP, "integrator": "exponential", "coupling": "sampled"},
        }
    )
    modes = solve_modes(config.beam, config.tip)
    c, b, unused = modes.outline((1.0, 0.4, 0.7))
    channels = Channels.from_matrices({"a": unused, "b": unused, "deflection": c}, {"a": unused, "deflection": b}, "m")
    omega = np.diag(modes.frequencies)
    A = np.block([[0 * omega, omega], [-omega, -2 * DAMPING * omega]])
    return config, channels, A, np.concatenate([0 * b, omega @ b]), np.concatenate([c, 0 * c])


def test_the_poles_of_a_pair_that_is_not_collocated_match_a_dense_matrix(apart):
    config, channels, A, b, c = apart
    step = scipy.linalg.expm(A * TIME_STEP)
    held = np.linalg.solve(A, step @ b - b)
    # The load is −K·y − D·(y − y_before)/Δt, and the last state is y_before.
    dense = np.block([[step - (K + D / TIME_STEP) * np.outer(held, c), D / TIME_STEP * held[:, None]], [c, 0.0]])
    expected = np.linalg.eigvals(dense)

    hardware = pickle.loads(pickle.dumps(hardware_of(config, channels)))
    loop = LinearLoop(hardware, controller_of(config))
    assert_same_poles(
        np.linalg.eigvals(frame_matrix(loop, 0)[0]), expected, 1e-9
    )  # the poles are simple and of size 1, so this is rounding
    assert Nyquist(loop).growing_poles(np.zeros(1))[0] == np.sum(np.abs(expected) > 1 + NEUTRAL)
    z = 0.9 + 0.5j
    gain = (K + D * (1 - 1 / z) / TIME_STEP) * c @ np.linalg.solve(z * np.eye(len(A)) - step, held)
    assert loop.gain(np.log([z]))[0, 0, 0] == pytest.approx(gain, rel=1e-9)


def test_so_do_its_eigenvalues_in_continuous_time(apart):
    config, channels, A, b, c = apart
    expected = np.linalg.eigvals(A - np.outer(b, K * c + D * c @ A))
    found = closed_loop_spectrum(solve_modes(config.beam, config.tip), channels, config.controller).eigenvalues
    assert_same_poles(found, expected[expected.imag >= 0], 1e-10 * np.abs(expected).max())


def test_an_spr_law_is_not_assumed_stable_on_a_pair_that_is_not_collocated():
    config = small_rig({"controller": None}).updated({"controller.deflection.d": D, "loop.coupling": "implicit"})
    tip = solve_modes(config.beam, config.tip).outline((1.0,))[0]
    reversed_pair = Channels.from_matrices({"deflection": tip}, {"deflection": -tip}, "m")
    assert not instability(hardware_of(config), controller_of(config), proved=True)
    assert "unstable" in instability(hardware_of(config, reversed_pair), controller_of(config), proved=True)[0]


def test_a_law_without_a_sensor_of_its_name_is_refused(apart):
    config, channels, *_ = apart
    hardware = hardware_of(config, replace(channels, sensors=channels.sensors[:2]))
    with pytest.raises(hil.InputError, match="both named deflection"):
        LinearLoop(hardware, controller_of(config))
