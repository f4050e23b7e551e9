"""Shunts against a published harvester, against their limits, and in the energy ledger."""

import numpy as np
import pytest

import hil
from tests.support.rigs import eight_by_eight, ledger_error, patch, random_spr_channel, strip

G = 9.80665


def harvester(resistance, **overrides):
    load = {"channel": "angle", "resistance": resistance}
    return hil.load_config("bimorph", {"controller": None, "initial": None, "shunt.load": load, **overrides})


@pytest.mark.parametrize(
    ("resistance", "hertz", "volts_per_g"),
    [(1e3, 45.6, 1.553), (470e3, 48.4, 91.0), (35e3, 45.6, (23.8e-3 * 35e3) ** 0.5)],
)
def test_the_bimorphs_loads_give_the_values_of_a_prototype(resistance, hertz, volts_per_g):
    """The loads are those of Erturk and Inman (2009). The third value is a power, so a volt has half the tolerance."""
    shaken = {"target": "base-acceleration", "kind": "sine", "amplitude": "1 g", "frequency_hz": hertz}
    config = harvester(resistance, **{"disturbances": [shaken], "loop.time_step": 1e-4})
    response = hil.response(config, "base-acceleration", "shunt_voltage_load", [hertz])
    assert response["magnitude"][0] * G == pytest.approx(volts_per_g, rel=5e-3)
    trace = hil.simulate(config, 3).trace
    assert np.abs(trace["shunt_voltage_load"][-2000:]).max() == pytest.approx(volts_per_g, rel=5e-3)
    ticks = round(40 / hertz / 1e-4)
    power = (trace["shunt_loss"][-1] - trace["shunt_loss"][-1 - ticks]) / (ticks * 1e-4)
    assert power == pytest.approx(volts_per_g**2 / resistance / 2, rel=1e-2)


def test_a_huge_resistor_is_a_voltage_sensor_and_a_tiny_one_a_short_circuit():
    driven = {"target": "voltage", "actuator": "drive", "kind": "sine", "amplitude": 50, "frequency_hz": 30}
    keys = {"patch": {"a": patch("top", 0.02), "b": patch("bottom", 0.03)}, "actuator.drive.patch": "a"}
    keys |= {"disturbances": [driven], "initial": None, "loop": {"time_step": 1e-4}}  # Crank-Nicolson, for both alike
    opened = hil.simulate(strip(**keys, sensor={"probe": {"kind": "voltage", "patch": "b"}}), 0.2).trace
    shorted = hil.simulate(strip(**keys), 0.2).trace
    assert np.abs(opened["tip_deflection"] - shorted["tip_deflection"]).max() > 1e-3 * opened["tip_deflection"].max()
    for resistance, expected in ((1e18, opened), (1e-6, shorted)):
        config = strip(**keys, shunt={"r": {"patch": "b", "resistance": resistance}})
        tips = [hil.response(c, "drive", "tip_deflection", [0.1, 30])["magnitude"] for c in (config, strip(**keys))]
        assert (tips[0] == pytest.approx(tips[1], rel=1e-8, abs=0)) == (expected is shorted)
        trace = hil.simulate(config, 0.2).trace
        # An open patch changes the modes, and with them the damping, by a few parts in 10⁴ of the motion.
        assert trace["tip_deflection"] == pytest.approx(
            expected["tip_deflection"], abs=1e-4 * trace["tip_deflection"].max()
        )
        if expected is opened:
            sensed = np.mean([opened["reading_probe"][1:], opened["reading_probe"][:-1]], axis=0)
            assert trace["shunt_voltage_r"][1:] == pytest.approx(sensed, abs=0.01 * sensed.max())


def test_a_tuned_inductor_gives_the_two_equal_poles_of_the_textbook():
    """Hagood and von Flotow (1991): for one mode and a coupling K, the best pole placement has ζ of about K/2."""
    config = harvester(1.0, **{"beam.damping_ratio": 0, "tip.mass": 1.0, "beam.length": 0.02})
    described = hil.describe(config)
    short, opened = (2 * np.pi * described[key][0] for key in ("frequencies_hz", "open_circuit_frequencies_hz"))
    K, [shunt] = ((opened / short) ** 2 - 1) ** 0.5, described["shunts"]
    C = shunt["capacitance"] * (shunt["coupling_factors"][0] / K) ** 2  # the other modes add to the capacitance
    tuned = {"inductance": 1 / (C * (short * (1 + K**2)) ** 2), "resistance": 2 * K / (C * short * (1 + K**2) ** 1.5)}
    config = config.updated({f"shunt.load.{key}": float(value) for key, value in tuned.items()})
    poles = hil.plant_system(config, 1).poles()
    assert -poles.real / np.abs(poles) == pytest.approx([K / 2] * 4, rel=0.01)


def everything(seed, **overrides):
    """The laminate under the paper's law, with a soft clamp, a mass, and patches that are driven, open and shunted."""
    random = np.random.default_rng(seed)
    sheet = {"width": 0.01, "thickness": 0.2e-3}
    patches = {name: patch(side, start, 0.02, **sheet) for name, side, start in PLACES}
    shunts = {
        "r": {"patch": "b", "resistance": 10 ** random.uniform(2, 7)},
        "rl": {"patch": ["c", "d"], "resistance": 10 ** random.uniform(1, 5), "inductance": 10 ** random.uniform(0, 3)},
        "l": {"patch": "f", "inductance": 10 ** random.uniform(-1, 3)},
    }
    keys = {"patch": patches, "shunt": shunts, "sensor": {"probe": {"kind": "voltage", "patch": "e"}}}
    keys |= {"actuator": {"drive": {"patch": "a"}}, "disturbances": None, "trajectory": None}
    keys |= {"beam.clamp_stiffness": 10 ** random.uniform(0, 2), "beam.masses": [{"at": 0.07, "mass": 2e-3}]}
    return hil.load_config("laminate", {**keys, "initial.tip_deflection": 1e-3, **overrides})


PLACES = [
    *(("a", "top", 0.005), ("b", "bottom", 0.01), ("c", "top", 0.025)),
    *(("d", "top", 0.05), ("e", "bottom", 0.04), ("f", "bottom", 0.06)),
]


@pytest.mark.parametrize("integrator", ["crank-nicolson", "exponential"])
@pytest.mark.parametrize("seed", range(4))
def test_the_papers_energy_identity_holds_with_patches_a_soft_clamp_and_shunts(seed, integrator):
    """Each step takes d·Δy²/Δt from the paper's energy for the law, R·i²·Δt for each resistor, and the damping."""
    laws = {"angle": {"k": 0.02, "d": 1e-4}, "deflection": {"k": 3.0, "d": 0.02}}
    loop = {"time_step": 5e-4, "coupling": "implicit", "integrator": integrator}
    config = everything(seed, controller=laws, loop=loop)
    described, trace = hil.describe(config), hil.simulate(config, 0.5).trace
    lost = np.diff(trace["damping_loss"] + trace["shunt_loss"])
    for name, law in laws.items():
        lost += law["d"] * np.diff(trace[f"charge_{name}"] / described["sensor_gain"][name]) ** 2 / 5e-4
    total = trace["total_energy"]
    assert trace["shunt_loss"][-1] > 1e-5 * total[0] and trace["shunt_energy"].max() > 1e-4 * total[0]
    assert np.abs(np.diff(total) + lost).max() < 1e-12 * total[0]
    assert ledger_error(trace) < 1e-12


def test_a_resistors_loss_is_its_voltage_squared_and_a_law_with_states_never_adds_energy():
    law = random_spr_channel(np.random.default_rng(5), 3)
    law = {key: np.multiply(value, 1e-4 if key in "kcd" else 1).tolist() for key, value in law.items()}
    loop = {"time_step": 5e-4, "coupling": "implicit"}
    config = everything(0, **{"controller": {"angle": law}, "loop": loop, "shunt.rl": None, "shunt.l": None})
    trace = hil.simulate(config, 0.5).trace
    expected = np.cumsum(trace["shunt_voltage_r"] ** 2) / config.shunt.r.resistance * 5e-4
    assert trace["shunt_loss"] == pytest.approx(expected, rel=1e-10, abs=0)
    assert np.diff(trace["total_energy"]).max() < 1e-12 * trace["total_energy"][0]


@pytest.mark.parametrize("coupling", ["sampled", "implicit"])
def test_the_ledger_closes_while_a_driven_patch_charges_the_shunt_opposite(coupling):
    loads = [
        {"target": "voltage", "actuator": "drive", "kind": "noise", "amplitude": 30},
        {"target": "base-acceleration", "kind": "noise", "amplitude": 10},
    ]
    keys = {"disturbances": loads, "loop.coupling": coupling, "actuator.drive.creep.per_decade": 0.02}
    trace = hil.simulate(everything(1, **keys), 0.3).trace
    assert abs(trace["port_work"][-1]) > 0.01 * trace["beam_energy"].max()
    assert ledger_error(trace) < 1e-12


def test_hysteresis_on_an_actuator_that_no_sensor_reads_has_its_loss_in_the_ledger():
    sine = {"target": "voltage", "kind": "sine", "amplitude": 50, "frequency_hz": 9}
    keys = {"actuator.a3.hysteresis": {"alpha": 0.2, "beta": 0.02}, "initial": None}
    trace = hil.simulate(eight_by_eight(**keys, disturbances=[sine | {"actuator": n} for n in ("a1", "a3")]), 1).trace
    assert abs(trace["actuator_loss"][-1]) > 0.01 * trace["port_work"][-1]
    assert ledger_error(trace) < 1e-12


def test_each_shunt_has_its_own_capacitance_and_a_channels_shunt_takes_the_actuators_layers():
    shunts = {"first": {"channel": "angle", "resistance": 1e4}, "second": {"patch": "b", "resistance": 1e4}}
    found = hil.describe(everything(0, shunt=shunts, controller=None))
    [circuit] = (one for one in found["circuits"] if (one["channel"], one["role"]) == ("angle", "actuator"))
    expected = [circuit["capacitance"], found["patches"][1]["capacitance"]]
    assert [shunt["capacitance"] for shunt in found["shunts"]] == pytest.approx(expected, 1e-9, 0)
    assert list(found["actuator_gain"]) == ["deflection", "drive"]


@pytest.mark.parametrize("role", ["sensor", "actuator"])
def test_a_gain_of_zero_leaves_a_channels_shunt_working(role):
    configs = harvester(35e3), harvester(35e3, **{f"piezo.{role}_gain.angle": 0})
    first, second = (hil.response(c, "tip-force", "shunt_voltage_load", [45])["magnitude"] for c in configs)
    assert first == pytest.approx(second, rel=1e-12)
