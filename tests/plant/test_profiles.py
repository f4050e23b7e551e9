"""Profiles, damping and initial states."""

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import brentq

import hil
from hil.telemetry.decay import decay_rate
from tests.support import reference
from tests.support.rigs import ledger_error, unit_beam

LOOP = {"loop": {"time_step": 1e-3, "integrator": "exponential"}}


def test_a_taper_in_any_form_gives_the_published_frequencies():
    x = np.linspace(0, 1, 37)
    for form in ({"taper": [1, 0.5]}, {"table": np.column_stack([x, 1 - x / 2])}):
        found = (
            2 * np.pi * hil.frequencies_hz(unit_beam({"beam.mass_per_length": form, "beam.flexural_rigidity": form}), 3)
        )
        assert found == pytest.approx(np.array(reference.PUBLISHED_FREQUENCIES["tapered"][1], float), rel=2e-6)


@pytest.mark.parametrize("form", ["steps", "table"])
def test_the_mesh_follows_a_step_and_the_frequency_is_the_exact_one(form):
    step, parts = 0.3137, ((2.0, 8.0), (1.0, 1.0))

    def determinant(omega):
        """Of the tip's moment and shear for the clamp's, by the transfer matrix of each part."""
        matrix = np.eye(4)
        for length, (mass, rigidity) in zip((step, 1 - step), parts, strict=True):
            slopes = np.diag([1, 1 / rigidity, 1], 1) + np.diag([mass * omega**2], -3)
            matrix = scipy.linalg.expm(slopes * length) @ matrix
        return np.linalg.det(matrix[2:, 2:])

    def profile(root, tip):
        return {form: [[0, root], [step, tip]] if form == "steps" else [[0, root], [step, root], [step, tip], [1, tip]]}

    mass, rigidity = (profile(*values) for values in zip(*parts, strict=True))
    config = unit_beam({"beam.mass_per_length": mass, "beam.flexural_rigidity": rigidity, "beam.elements": 20})
    # Fourth order gives 1e-7 here; a step inside an element would cost about 1e-2.
    assert 2 * np.pi * hil.frequencies_hz(config, 1)[0] == pytest.approx(brentq(determinant, 3, 12), rel=3e-7)
    with pytest.raises(hil.InputError, match="divide the beam into 2 parts"):
        hil.frequencies_hz(config.updated({"beam.elements": 1}))


@pytest.mark.parametrize(("mode", "omega"), [(1, 3.51602), (2, 22.0345), (3, 61.6972)])
def test_each_mode_rings_alone_and_decays_by_its_own_damping(mode, omega):
    damping = {"damping_ratio": 0.01, "modal_damping": [0.02, 0.005], "rayleigh": {"mass": 0.1, "stiffness": 1e-4}}
    overrides = {f"beam.{key}": value for key, value in damping.items()}
    trace = hil.simulate(unit_beam({**overrides, **LOOP, "initial": {"mode": mode, "tip_deflection": 2}}), 30).trace
    rate = [0.02, 0.005, 0.01][mode - 1] * omega + (0.1 + 1e-4 * omega**2) / 2
    ringing, time = np.sqrt(omega**2 - rate**2), trace["time"][:1000]
    expected = 2 * np.exp(-rate * time) * (np.cos(ringing * time) + rate / ringing * np.sin(ringing * time))
    assert trace["tip_deflection"][:1000] == pytest.approx(expected, abs=2e-4)  # ω is given to six digits
    assert decay_rate(trace) == pytest.approx(rate, rel=0.01) and ledger_error(trace) < 1e-11


def test_a_static_bend_given_as_a_table_or_a_polynomial_is_the_static_bend():
    x = np.array([0, 0.1, 0.45, 0.8, 1])
    expected = hil.simulate(unit_beam({**LOOP, "initial.tip_deflection": 1}), 1).trace["tip_angle"]
    for shape in ({"table": np.column_stack([x, 1.5 * x**2 - 0.5 * x**3])}, {"polynomial": [0, 0, 1.5, -0.5]}):
        trace = hil.simulate(unit_beam({**LOOP, "initial.deflection": shape}), 1).trace
        assert trace["tip_angle"] == pytest.approx(expected, abs=1e-9)


def test_an_initial_velocity_holds_its_kinetic_energy():
    overrides = {"beam.length": 2, "tip": {"mass": 3, "inertia": 5}, "initial.velocity": {"polynomial": [0, 0, 1]}}
    trace = hil.simulate(unit_beam({**LOOP, **overrides}), 0.001).trace
    assert trace["beam_energy"][0] == pytest.approx((2 / 5 + 3 + 5) / 2)
    assert trace["tip_deflection"] == pytest.approx([0, 0.001], abs=1e-8)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"initial": {"mode": 2}}, "needs a tip_deflection"),
        ({"initial": {"mode": 201, "tip_deflection": 1}}, "100 elements give 200 modes"),
        ({"initial.deflection": {"table": [[0, 1], [1, 1]]}}, "initial.deflection must leave the clamp"),
        ({"initial.velocity": {"polynomial": [0, 1]}}, "initial.velocity must leave the clamp"),
        ({"initial.deflection": {"table": [[0, 0], [0.5, 1]]}}, "initial.deflection has points from x = 0 to 0.5"),
        ({"beam.mass_per_length": {"taper": [1, 0]}}, "is 0 at x/L = 1"),
        ({"beam.mass_per_length": {"taper": [1, 2], "polynomial": [1]}}, "must have just one of"),
        ({"beam.mass_per_length": {"steps": [[0, 1], [2]]}}, r"steps\[1\] = \[2\]; it must be a pair"),
        ({"beam.mass_per_length": {"tapper": [1, 2]}}, "did you mean beam.mass_per_length.taper"),
    ],
)
def test_an_impossible_shape_is_refused(overrides, message):
    with pytest.raises(hil.InputError, match=message):
        unit_beam(overrides)
