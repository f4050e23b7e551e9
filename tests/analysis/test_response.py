"""`hil response`, the python-control model and the margins, against each other and against runs."""

import json

import numpy as np
import pytest

import hil
from hil.analysis.reach import mode_shapes
from hil.cli.main import main
from tests.plant.test_shunts import everything
from tests.support.rigs import eight_by_eight, patch, plate, strip

SHUNTED = {"patch.x": patch("bottom", 0.13), "shunt.rl": {"patch": "x", "resistance": 2e4, "inductance": 300}}
SHUNTED |= {"patch.y": patch("bottom", 0.19), "shunt.r": {"patch": "y", "resistance": 2e5}}


def complex_response(*arguments, **keywords):
    found = hil.response(*arguments, **keywords)
    return np.array(found["magnitude"]) * np.exp(1j * np.radians(found["phase_deg"]))


def settled(config, source, hertz, duration):
    """Each column's complex amplitude at the end of a run under a sine of amplitude 1."""
    where = {"target": source} if "-" in source else {"target": "voltage", "actuator": source}
    sine = {**where, "kind": "sine", "amplitude": 1, "frequency_hz": hertz}
    trace = hil.simulate(config.updated({"disturbances": [sine], "initial": None, "limits": None}), duration).trace
    phase = 2 * np.pi * hertz * trace["time"][-2000:]
    basis = np.column_stack([np.sin(phase), np.cos(phase), phase**0, phase - phase.mean()])
    return {
        name: complex(*np.linalg.lstsq(basis, trace[name][-2000:])[0][:2]) for name in trace if name != "total_energy"
    }


@pytest.mark.parametrize("source", ["a1", "a3", "base-acceleration"])
def test_every_kind_of_sensor_settles_to_the_continuous_response(source):
    chain = {"actuator.a1.bandwidth_hz": 200, "sensor.pickup.leakage_time": 0.02}
    config = eight_by_eight(**SHUNTED, **chain, **{"beam.damping_ratio": 0.2, "loop.time_step": 2e-5})
    measured = settled(config, source, 40, 1.2)
    for column in (name for name in measured if name.startswith(("reading_", "shunt_voltage_", "tip_"))):
        # A tick is 0.5% of a radian, and a mean over the last tick lags by half of that.
        assert measured[column] == pytest.approx(complex_response(config, source, column, [40])[0], 6e-3, 0), column


@pytest.mark.parametrize("loop", [{"coupling": "sampled", "delay_ticks": 1}, {"coupling": "implicit"}], ids=str)
@pytest.mark.parametrize("source", ["drive", "angle", "base-acceleration"])
def test_the_closed_loop_response_is_what_a_run_settles_to(source, loop):
    sensors = {kind: {"kind": kind, "at": 0.08} for kind in ("velocity", "acceleration")}
    sensors |= {"probe": {"kind": "voltage", "patch": "e"}, "gauge": {"kind": "strain", "at": 0.015, "side": "top"}}
    keys = {"sensor": sensors, "sensor.angle.leakage_time": 0.02, "actuator.angle.bandwidth_hz": 300}
    keys |= {
        "beam.damping_ratio": 0.3,
        "shunt.l.resistance": 2e4,
        "shunt.r.resistance": 1e5,
        "shunt.rl.resistance": 3e4,
    }
    keys["controller"] = {"angle": {"k": 0.01, "numerator": [0.01], "denominator": [1, 300]}, "deflection": {"d": 0.02}}
    config = everything(2, **keys, loop={"time_step": 1e-3, "integrator": "exponential", **loop})
    measured = settled(config, source, 70, 6)
    linear = ("reading_", "charge_", "shunt_voltage_", "tip_", "voltage_")
    for column in (name for name in measured if name.startswith(linear)):
        expected = complex_response(config, source, column, [70], closed_loop=True)[0]
        assert measured[column] == pytest.approx(expected, rel=1e-7, abs=1e-30), column


def test_the_python_control_model_has_the_names_and_the_response_of_the_channels():
    config = eight_by_eight(30, **SHUNTED)
    system = hil.plant_system(config)
    assert system.input_labels == [f"voltage_a{n}" for n in range(1, 9)]
    assert system.output_labels == [f"reading_{name}" for name in config.sensor.names]
    hertz = np.array([3.0, 61.0, 400.0])
    values, reduced = system(2j * np.pi * hertz), hil.plant_system(config, 4)
    for row, column in enumerate(system.output_labels):
        for actuator in (0, 2):
            expected = complex_response(config, f"a{actuator + 1}", column, hertz)
            assert values[row, actuator] == pytest.approx(expected, rel=1e-6, abs=0), column
    assert reduced.nstates == 8 + 3
    at_rest = [0, 1, 5, 6, 7]
    static = system.dcgain()[at_rest]
    assert (np.abs(reduced.dcgain()[at_rest] - static).max(axis=1) < 1e-7 * np.abs(static).max(axis=1)).all()


@pytest.mark.parametrize(("delay", "stable"), [(0, True), (20, False)])
def test_the_margins_and_the_spectrum_include_the_shunts(delay, stable):
    keys = {"controller": {"angle": {"numerator": [1.0], "denominator": [1, 300]}}, "shunt.l": None}
    keys |= {"beam.damping_ratio": 0.05}
    keys |= {"shunt.r.resistance": 2e5, "shunt.rl.resistance": 5e4, "shunt.rl.inductance": 1500, "limits": None}
    config = everything(0, **keys, loop={"time_step": 1e-3, "integrator": "exponential", "delay_ticks": delay})
    margins = hil.margins(config)
    assert margins["stable"] == stable
    if stable:
        assert abs(margins["growth_rate"] / hil.margins(config.updated({"shunt": None}))["growth_rate"] - 1) > 0.02
    else:
        trace = hil.simulate(config.updated({"initial.tip_deflection": 1e-30, "limits.beam_energy": 1.0}), 4).trace
        late = slice(len(trace["time"]) // 2, None)
        growth = np.polyfit(trace["time"][late], np.log(trace["beam_energy"][late]), 1)[0] / 2
        assert growth == pytest.approx(margins["growth_rate"], rel=5e-3)
    last = margins["max_delay_ticks"]  # from the Nyquist curve, where `stable` is from the poles
    assert [hil.margins(config.updated({"loop.delay_ticks": last + n}))["stable"] for n in (0, 1)] == [True, False]


def test_the_spectrum_of_a_shunted_beam_has_the_poles_of_its_model(capsys):
    load = ["controller=none", "shunt.load.channel=angle", "shunt.load.resistance=5e3", "shunt.load.inductance=280"]
    main(["modes", "bimorph", "--closed-loop", "--json", *(f"--set={key}" for key in load)])
    found = [complex(*value) for value in json.loads(capsys.readouterr().out)["eigenvalues"][:3]]
    shunt = {"channel": "angle", "resistance": 5e3, "inductance": 280}
    poles = hil.plant_system(hil.load_config("bimorph", {"controller": None, "shunt.load": shunt})).poles()
    assert found == pytest.approx(sorted(poles[poles.imag > 0], key=abs)[:3], rel=1e-6)


def test_a_table_of_modes_has_the_response_of_its_formula_and_runs_to_it():
    s = 2j * np.pi * 20
    first, second = (1 / (s**2 + 2 * z * w * s + w**2) for w, z in ((2 * np.pi * 8.2, 0.3), (2 * np.pi * 51, 0.3)))
    expected = {
        ("drive", "reading_laser"): 4.9 * 1.2e-3 * first - 4.0 * 5e-3 * second,
        ("drive", "reading_accel"): 2.0 * 1.2e-3 * first * s**2,
        ("tip-force", "tip_deflection"): 4.9**2 * first + 4.0**2 * second,
        ("base-acceleration", "reading_accel"): 1 - 2.0 * 0.3 * first * s**2,
    }
    config = plate(**{"modes[0].damping_ratio": 0.3, "modes[1].damping_ratio": 0.3, "loop.time_step": 5e-5})
    for (source, signal), value in expected.items():
        assert complex_response(config, source, signal, [20])[0] == pytest.approx(value, rel=1e-12)
        assert settled(config, source, 20, 1)[signal] == pytest.approx(value, rel=4e-3)


def test_the_default_frequencies_find_the_height_of_a_sharp_peak():
    config = plate(**{"modes[0].damping_ratio": 1e-3})
    found = hil.response(config, "drive", "laser")
    assert max(found["magnitude"]) == pytest.approx(4.9 * 1.2e-3 / (2e-3 * (2 * np.pi * 8.2) ** 2), rel=0.01)
    assert np.isfinite(hil.response("paper", "angle", "charge_angle")["magnitude"]).all()  # it has no damping


def test_the_reach_of_a_part_is_that_of_the_uniform_cantilevers_modes():
    """The second mode has its node at 0.7834·L, and its curvature has one at 0.2166·L."""
    sensors = {name: {"kind": "displacement", "at": at} for name, at in (("tip", 0.5), ("node", 0.3917))}
    sensors |= {name: {"kind": "strain", "at": at, "side": "bottom"} for name, at in (("root", 0), ("flat", 0.1083))}
    thin = {"patch.p": patch("top", 0.1083 - 0.002, 0.004, thickness=1e-6), "actuator.drive.patch": "p"}
    reach = hil.describe(strip(100, sensor=sensors, **thin))["reach"]
    assert reach["sensors"]["tip"] == pytest.approx([1, -1, 1], abs=1e-3)
    assert reach["sensors"]["root"] == pytest.approx([1, 1, 1], abs=1e-3)
    for found in (reach["sensors"]["node"], reach["sensors"]["flat"], reach["actuators"]["drive"]):
        assert abs(found[1]) < 2e-3 and found[0] > 0.6


def test_the_reach_has_the_sign_and_the_weights_of_the_wiring():
    patches = {"near": patch("top", 0.01), "far": patch("top", 0.23, gain_factor=0.01)}
    patches["reversed"] = patch("bottom", 0.01, gain_factor=-1)
    actuators = {"both": {"patch": ["near", "far"]}, "minus": {"patch": "reversed"}}
    sensors = {side: {"kind": "strain", "at": 0, "side": side} for side in ("top", "bottom")}
    reach = hil.describe(strip(patch=patches, actuator=actuators, sensor=sensors))["reach"]
    assert reach["actuators"]["both"][1] > 0.8
    assert reach["actuators"]["both"] == pytest.approx(-np.array(reach["actuators"]["minus"]), abs=0.03)
    assert (reach["sensors"]["top"][0], reach["sensors"]["bottom"][0]) == pytest.approx((-1, 1), abs=1e-3)


def test_the_plotted_bending_has_no_spike_where_a_sample_falls_on_an_edge():
    edges = {f"p{n}": patch("top", 0.00025 + 0.05 * n, 0.0255) for n in range(9)}
    assert np.abs(np.diff(mode_shapes(strip(100, patch=edges), 1).bending[:, 0])).max() < 0.003


def test_a_shunt_changes_the_longest_stable_delay_as_the_poles_say():
    keys = {"patch.p": patch("both", 0, 0.03, width=0.03), "shunt.r": {"patch": "p", "resistance": 2e4}}
    keys["controller.angle"] = {"k": 0.3, "d": 1e-7}  # a late spring takes damping away, in proportion to its delay
    config = hil.load_config("bimorph", {**keys, "beam.damping_ratio": 0.02, "loop.time_step": 2e-4})
    last = hil.margins(config)["max_delay_ticks"]
    assert [hil.margins(config.updated({"loop.delay_ticks": last + n}))["stable"] for n in (0, 1)] == [True, False]
    assert hil.margins(config.updated({"shunt": None}))["max_delay_ticks"] < last


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("patches --source driv", "no source named 'driv'; did you mean drive?"),
        ("patches --signal reading_lazer", "did you mean reading_laser?"),
        ("patches --signal beam_energy", "no linear signal named 'beam_energy'"),
        ("laminate", "give a source; this rig has angle, deflection, tip-moment"),
        ("patches --frequencies 8;9", "--frequencies has '8;9'"),
        ("patches --frequencies=-1", "it must be finite, and not negative"),
        ("patches --frequencies nan", "it must be finite, and not negative"),
        ("patches --set feedback=none --closed-loop", "there is no controller"),
        ("bimorph --closed-loop --frequencies 500", "only frequencies below 500 Hz"),
    ],
)
def test_a_response_that_cannot_be_given_is_refused_with_its_cause(words, complaint, capsys):
    assert main(["response", *words.split()]) == 2
    assert complaint in capsys.readouterr().err
