import control
import numpy as np
import pytest
import scipy.linalg

import hil
from hil.analysis.asymptotics import asymptote
from hil.analysis.modal_report import closed_loop_report
from hil.simulation.studies.convergence import study_convergence
from tests.support import nodal, reference
from tests.support.rigs import random_rig, small_rig


def eigenvalues(report, key="eigenvalues"):
    return np.array(report[key]) @ [1, 1j]


def test_the_papers_closed_loop_eigenvalues(command):
    report = command("modes", "paper", "--closed-loop", "--json").json
    assert eigenvalues(report)[:7] == pytest.approx(reference.PAPER_EIGENVALUES, rel=1e-6)
    assert eigenvalues(report).real[:7] == pytest.approx(np.real(reference.PAPER_EIGENVALUES), rel=1e-6)
    assert eigenvalues(report, "hidden_eigenvalues") == pytest.approx([-1] * 18)


def test_the_papers_eigenvalues_close_in_on_the_formula_and_on_the_axis():
    report = closed_loop_report(hil.load_config("paper"), None)
    values = eigenvalues(report)[4:]
    gaps = np.array(report["asymptotic_imaginary_parts"][4:]) - values.imag
    assert (np.diff(gaps) < 0).all() and gaps[-1] < gaps[0] / 4
    assert (np.diff(values.real) > 0).all() and -0.0011 < values.real[-1] < 0


@pytest.mark.parametrize("seed", range(4))
def test_the_spectrum_is_that_of_the_nodal_matrices(seed):
    config = random_rig(seed, most_elements=8)
    E, F, _ = nodal.descriptor(config)
    expected = sorted((value for value in scipy.linalg.eigvals(F, E) if value.imag >= 0), key=abs)
    assert eigenvalues(closed_loop_report(config, 8)) == pytest.approx(expected[:8], rel=1e-7)


def test_the_corrected_constant_is_the_one_that_computed_eigenvalues_tend_to():
    config = hil.load_config("paper", {**reference.NON_UNIFORM, "beam.elements": 400})
    formula, n = asymptote(config.beam, config.tip), np.arange(5, 13)
    assert formula.constant == pytest.approx(reference.NON_UNIFORM_CONSTANT, abs=5e-5)
    remainders = 2 * np.pi * hil.frequencies_hz(config)[n] - ((n - 0.5) * np.pi / formula.h) ** 2
    limit = np.polyfit(1 / (n - 0.5), remainders, 3)[-1]
    assert limit == pytest.approx(formula.constant, abs=0.005)  # the printed formula is 0.03 away


def test_the_formula_is_withheld_where_it_does_not_hold(command):
    assert "needs both a tip mass and a tip inertia" in command("modes", "bimorph", "--closed-loop").out
    stepped = "--set=beam.mass_per_length={ steps = [[0, 2], [0.5, 1]] }"
    assert "needs a smooth beam" in command("modes", "paper", "--closed-loop", stepped).out


def test_mode_shapes_are_the_textbooks(command):
    report = command("modes", "paper", "--set=tip=none", "--count=2", "--json").json
    for shape, root in zip(report["shapes"], (1.8751040687, 4.6940911330), strict=True):
        x, ratio = root * np.array(report["x"]), (np.cosh(root) + np.cos(root)) / (np.sinh(root) + np.sin(root))
        assert shape == pytest.approx((np.cosh(x) - np.cos(x) - ratio * (np.sinh(x) - np.sin(x))) / 2, abs=1e-7)


@pytest.mark.parametrize(("name", "overrides"), [("paper", {}), ("paper", reference.NON_UNIFORM), ("laminate", {})])
def test_the_scheme_is_of_second_order_in_space_and_in_time(name, overrides):
    study = study_convergence(hil.load_config(name, overrides))
    for table in ("space", "time"):
        assert [row["order"] for row in study[table][1:]] == pytest.approx([2] * 5, abs=0.1)


def test_the_plant_system_closes_with_g_to_the_papers_loop():
    plant = hil.plant_system(hil.load_config("paper"), inputs="load", outputs="rate")
    law = control.ss(control.tf([0.02, 10.02], [1, 1]) + control.tf([0.01], [1, 0]))
    poles = control.feedback(plant, control.append(law, law)).poles()
    for expected in reference.PAPER_EIGENVALUES:
        assert np.abs(poles - expected).min() < 1e-6 * abs(expected)


def test_a_reduced_plant_keeps_its_poles_and_its_static_gain():
    config = small_rig({"piezo.sensor_gain.angle": 2, "piezo.actuator_gain.deflection": 5, "beam.damping_ratio": 0.1})
    whole, reduced = hil.plant_system(config), hil.plant_system(config, 2)
    assert (whole.nstates, reduced.nstates, reduced.input_labels) == (16, 4, ["voltage_angle", "voltage_deflection"])
    for system in (whole, reduced):
        assert system.dcgain() == pytest.approx(np.array([[2, 5], [1 / 2, 5 / 3]]))
    assert sorted(np.abs(reduced.poles()))[::2] == pytest.approx(2 * np.pi * hil.frequencies_hz(config, 2))
    with pytest.raises(hil.InputError, match="outputs is 'speed'"):
        hil.plant_system(config, outputs="speed")


def test_only_a_loop_that_decays_is_said_to(command):
    unstable = command("modes", "paper", "--closed-loop", "--set=controller.angle.d=-0.5", "--plot").out
    undriven = command("modes", "paper", "--closed-loop", "--set=controller=none").out
    assert "UNSTABLE" in unstable and "UNSTABLE" not in undriven and "decay" not in unstable + undriven
    assert "UNSTABLE" not in command("modes", "paper", "--closed-loop").out
