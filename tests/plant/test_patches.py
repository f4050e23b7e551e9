"""Patches, masses, a soft clamp and measured frequencies, against layers, published rigs and closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import hil
from hil.plant.plausibility import plausibility_warnings
from tests.support import laminate_statics
from tests.support.rigs import patch, strip

ALUMINIUM = [(70e9, 0.04, 3e-3)]
TOP, BOTTOM = (1, 0.02, 0.08, 0.02, 0.25e-3), (-1, 0.05, 0.11, 0.02, 0.25e-3)  # they face each other for 30 mm
FACING = {"top": patch("top", 0.02, 0.06), "bottom": patch("bottom", 0.05, 0.06)}


def static(config, source, signal):
    found = hil.response(config, source, signal, [0])
    return found["magnitude"][0] * math.cos(math.radians(found["phase_deg"][0]))


@pytest.mark.parametrize("wiring", ["series", "parallel"])
@pytest.mark.parametrize("clamp", [None, 50.0])
def test_a_pair_of_patches_over_the_whole_length_equals_layers(wiring, clamp):
    driven = {"target": "voltage", "kind": "sine", "amplitude": 20, "frequency_hz": 40, "actuator": "angle"}
    keys = {"controller": None, "piezo.wiring": wiring, "beam.clamp_stiffness": clamp, "disturbances": [driven]}
    layers = hil.load_config("bimorph", keys)
    patches = layers.updated(
        {
            "beam.layers": [{"material": "brass", "thickness": "0.14 mm"}],
            "patch.pair": patch("both", 0, "50.8 mm", width="31.8 mm", thickness="0.26 mm", wiring=wiring),
            "actuator.drive.patch": "pair",
            "sensor.charge": {"kind": "charge", "patch": "pair"},
            "disturbances[0].actuator": "drive",
        }
    )
    ours, theirs = hil.describe(patches, 20), hil.describe(layers, 20)
    for key in ("frequencies_hz", "open_circuit_frequencies_hz", "mass"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-9)
    for key in ("gain", "capacitance"):
        assert ours["patches"][0][key] == pytest.approx(theirs["circuits"][0][key], rel=1e-9, abs=0)
    ours, theirs = hil.simulate(patches, 0.2).trace, hil.simulate(layers, 0.2).trace
    for mine, other in (("reading_charge", "charge_angle"), ("tip_deflection",) * 2, ("port_work",) * 2):
        assert np.abs(ours[mine] - theirs[other]).max() < 1e-9 * np.abs(theirs[other]).max()


def test_the_takacs_beam_has_the_values_of_two_separate_prototypes():
    found = hil.describe("patches")
    assert found["frequencies_hz"] == pytest.approx([8.335925, 51.39124, 142.2343], rel=1e-5)
    assert found["open_circuit_frequencies_hz"] == pytest.approx([8.376072, 51.55244, 142.5663], rel=1e-5)
    assert found["tip_per_volt"]["drive"][1] == pytest.approx(2.074783e-6, rel=1e-4)
    assert static("patches", "drive", "reading_laser") == pytest.approx(2.074783e-3, rel=1e-4)
    root = found["patches"][0]
    assert root["capacitance"] == pytest.approx(46.34545e-9, rel=1e-4, abs=0)
    assert root["cross_capacitance"] == {"root_bottom": pytest.approx(-0.23908e-9, rel=1e-4, abs=0)}


def test_voltage_sensors_on_every_patch_give_the_open_circuit_frequencies():
    names = hil.load_config("patches").patch.names
    sensors = {name: {"kind": "voltage", "patch": name} for name in names}
    config = hil.load_config("patches", {"actuator": None, "sensor": sensors, "feedback": None})
    assert hil.frequencies_hz(config, 3) == pytest.approx([8.376072, 51.55244, 142.5663], rel=1e-5)


@pytest.mark.parametrize(
    ("clamp", "expected"), [(None, [1.575, 12.20, 35.62, 68.87, 109.3]), (1694, [1.432, 11.04, 32.57, 63.91, 102.7])]
)
def test_the_isae_plate_has_the_frequencies_of_a_prototype(clamp, expected):
    """Cardoso-Ribeiro and others, doi 10.1016/j.jfluidstructs.2016.12.007."""
    beam = {"length": 1.36, "width": 0.16, "layers": [{"modulus": 75e9, "density": 2970, "thickness": 5e-3}]}
    beam |= {"masses": [{"at": 1.28, "mass": 1.0369, "inertia": 0.00274}], "clamp_stiffness": clamp}
    ceramic = {"modulus": 67e9, "density": 7800, "d31": -210e-12, "relative_permittivity": 2100}
    root = {"side": "top", "start": 0, "length": 0.14, "thickness": 0.5e-3, **ceramic}
    config = hil.Config().updated({"beam": beam, "patch.root": root})
    assert hil.frequencies_hz(config, 5) == pytest.approx(expected, rel=5e-3)


def test_a_soft_clamp_gives_the_roots_of_its_characteristic_equation():
    def determinant(b):  # of a unit beam whose root is pinned, with a rotational spring of 3
        ch, sh, c, s = math.cosh(b), math.sinh(b), math.cos(b), math.sin(b)
        return 3 * (1 + c * ch) - b * (s * ch - c * sh)

    config = hil.Config().updated(
        {"beam": {"length": 1, "mass_per_length": 1, "flexural_rigidity": 1, "clamp_stiffness": 3}}
    )
    roots = [brentq(determinant, low, high, xtol=1e-14) ** 2 for low, high in ((1, 1.9), (3.9, 4.7), (7, 7.9))]
    assert 2 * np.pi * hil.frequencies_hz(config, 3) == pytest.approx(roots, rel=1e-7)
    assert static(config, "tip-force", "tip_deflection") == pytest.approx(1 / 3 + 1 / 3, rel=1e-12)


def test_a_mass_at_the_end_of_the_span_is_a_tip_body_and_any_mass_feels_the_base():
    body = {"mass": 0.03, "inertia": 2e-5}
    along, at_tip = strip(**{"beam.masses": [{"at": 0.5, **body}]}), strip(tip=body)
    assert hil.frequencies_hz(along) == pytest.approx(hil.frequencies_hz(at_tip), rel=1e-9)
    rigidity, mass_per_length = 70e9 * 0.04 * 3e-3**3 / 12, 2710 * 0.04 * 3e-3
    sag = (mass_per_length * 0.5**4 / 8 + 0.03 * 0.21**2 * (3 * 0.5 - 0.21) / 6) / rigidity
    config = strip(**{"beam.masses": [{"at": 0.21, **body}]})
    assert static(config, "base-acceleration", "tip_deflection") == pytest.approx(-sag, rel=1e-10)


def test_measured_frequencies_replace_the_first_and_keep_each_modes_mass():
    computed = hil.frequencies_hz(strip())
    measured = strip(**{"beam.modal_frequencies_hz": [9.0, "0.06 kHz"]})
    assert hil.frequencies_hz(measured) == pytest.approx([9, 60, *computed[2:]], rel=1e-14)
    peaks = [
        hil.response(config, "tip-force", "tip_deflection", [hertz])["magnitude"][0] * hertz**2
        for config, hertz in ((strip(), computed[0]), (measured, 9.0))
    ]
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-5)  # a peak is φ²/(2ζω²), but for the other modes' small share
    with pytest.raises(hil.InputError, match="ends at 90 Hz, which is above the next computed mode"):
        hil.frequencies_hz(strip(**{"beam.modal_frequencies_hz": [90]}))


def test_a_shorted_patch_facing_a_driven_one_reads_the_bend_and_the_cross_term():
    sensors = {"pickup": {"kind": "charge", "patch": "bottom"}, "own": {"kind": "charge", "patch": "top"}}
    config = strip(patch=FACING, sensor=sensors, actuator={"drive": {"patch": "top"}})
    tip, charges, _ = laminate_statics.solve(0.5, ALUMINIUM, [TOP, BOTTOM], [1, 0])
    assert tip > 0 and charges[1] > 0
    assert static(config, "drive", "tip_deflection") == pytest.approx(tip, rel=1e-9, abs=0)
    assert static(config, "drive", "pickup") == pytest.approx(charges[1], rel=1e-9, abs=0)
    blocked = hil.describe(config)["patches"][0]["capacitance"]
    assert static(config, "drive", "own") == pytest.approx(charges[0] - blocked, rel=1e-9, abs=0)


@pytest.mark.parametrize(("source", "volts", "force"), [("drive", 1, 0), ("tip-force", 0, 1)])
def test_an_open_patch_and_strain_gauges_match_the_statics(source, volts, force):
    gauges = {"on_patch": (0.06, "top", 3.25e-3), "under": (0.03, "bottom", 0), "on_open": (0.1, "bottom", -0.25e-3)}
    sensors = {name: {"kind": "strain", "at": at, "side": side} for name, (at, side, _) in gauges.items()}
    sensors["probe"] = {"kind": "voltage", "patch": "bottom"}
    config = strip(patch=FACING, sensor=sensors, actuator={"drive": {"patch": "top"}})

    def solved(open_volts):
        return laminate_statics.solve(0.5, ALUMINIUM, [TOP, BOTTOM], [volts, open_volts], force)

    shorted, raised = solved(0)[1][1], solved(1)[1][1]
    open_volts = -shorted / (raised - shorted)
    tip, _, strain = solved(open_volts)
    assert static(config, source, "probe") == pytest.approx(-open_volts, rel=1e-9)
    assert -open_volts > 0
    assert static(config, source, "tip_deflection") == pytest.approx(tip, rel=1e-9, abs=0)
    for name, (at, _, z) in gauges.items():
        assert static(config, source, name) == pytest.approx(strain(at, z), rel=1e-8, abs=0)


def test_sheets_in_series_on_a_beam_that_is_not_symmetric_share_one_charge():
    layers = [{"material": "steel", "thickness": 1e-3}, {"material": "aluminium", "thickness": 2e-3}]
    pair = {"patch.pair": patch("both", 0.02, 0.06, wiring="series"), "actuator.drive.patch": "pair"}
    substrate, sheets = [(200e9, 0.04, 1e-3), (70e9, 0.04, 2e-3)], [TOP, (-1, *TOP[1:])]
    apart = [-np.diff(laminate_statics.solve(0.5, substrate, sheets, [v, 1 - v])[1])[0] for v in (0, 1)]
    share = apart[0] / (apart[0] - apart[1])
    assert abs(share - 0.5) > 1e-4
    tip = laminate_statics.solve(0.5, substrate, sheets, [share, 1 - share])[0]
    config = strip(**{"beam.layers": layers, **pair})
    assert static(config, "drive", "tip_deflection") == pytest.approx(tip, rel=1e-9, abs=0)


def test_a_gain_factor_scales_the_coupling_and_a_measured_capacitance_is_used():
    plain = strip(patch={"p": patch("top", 0.02)}, actuator={"drive": {"patch": "p"}})
    fitted = plain.updated({"patch.p.gain_factor": "80 %", "patch.p.capacitance": "30 nF"})
    before, after = hil.describe(plain), hil.describe(fitted)
    assert after["tip_per_volt"]["drive"] == pytest.approx(0.8 * np.array(before["tip_per_volt"]["drive"]), 1e-12, 0)
    assert after["patches"][0]["capacitance"] == pytest.approx(30e-9, 1e-12, 0)
    rises = [(d["open_circuit_frequencies_hz"][0] / d["frequencies_hz"][0]) ** 2 - 1 for d in (before, after)]
    assert rises[1] / rises[0] == pytest.approx(0.64 * before["patches"][0]["capacitance"] / 30e-9, rel=0.02)
    with pytest.raises(hil.InputError, match=r"patch.p.capacitance is 3e-14 F, which is impossible"):
        hil.describe(plain.updated({"patch.p.capacitance": 3e-14}))


def test_patches_add_to_a_mass_and_a_rigidity_that_the_beam_gives():
    derived = strip(patch={"p": patch("top", 0.02)})
    given = derived.updated({"beam.mass_per_length": 2710 * 0.04 * 3e-3, "beam.flexural_rigidity": 6.3})
    assert hil.frequencies_hz(given, 5) == pytest.approx(hil.frequencies_hz(derived, 5), rel=1e-12)


def test_a_point_force_and_a_sensor_between_nodes_match_the_textbook_bend():
    parts = {"actuator.coil": {"kind": "force", "at": 0.31, "gain": "2 N/V"}}
    config = strip(**parts, sensor={"near": {"kind": "displacement", "at": 0.123}})
    assert static(config, "coil", "near") == pytest.approx(2 * 0.123**2 * (3 * 0.31 - 0.123) / (6 * 6.3), rel=1e-10)


@pytest.mark.parametrize(
    "constants",
    [
        {"modulus": "66 GPa", "e31": "-12.54 C/m^2", "clamped_permittivity": "13.2812817192 nF/m"},
        {"modulus": "66 GPa", "d31": "-190 pC/N", "clamped_permittivity": "1500 eps0"},
        {"s11": 1 / 66e9, "e31": -12.54, "clamped_permittivity": "1500 ε₀"},
    ],
)
def test_constants_in_the_forms_that_papers_print_give_the_same_bimorph(constants):
    layer = {"thickness": "0.26 mm", "density": 7800, **constants}
    config = hil.load_config("bimorph", {"beam.layers[0]": layer, "beam.layers[2]": layer})
    [ours], [theirs] = hil.describe(config)["circuits"], hil.describe("bimorph")["circuits"]
    assert (ours["gain"], ours["capacitance"]) == pytest.approx((theirs["gain"], theirs["capacitance"]), 1e-9, 0)
    assert plausibility_warnings(config) == []


def test_a_clamped_permittivity_under_the_wrong_key_draws_a_warning():
    [warning] = plausibility_warnings(hil.load_config("bimorph", {"beam.layers[0].relative_permittivity": 1500}))
    assert 'write clamped_permittivity = "1500 eps0"' in warning
    data_sheets = [(-171e-12, 61e9, 1700), (-274e-12, 60.6e9, 3400), (-320e-12, 62e9, 3800), (-180e-12, 62e9, 1750)]
    for d31, modulus, permittivity in data_sheets:
        constants = {"d31": d31, "modulus": modulus, "relative_permittivity": permittivity}
        assert plausibility_warnings(strip(patch={"p": patch("top", 0.02, **constants)})) == []


def test_the_capacitance_of_a_unimorph_is_the_one_that_its_open_frequencies_use():
    layers = [{"material": "brass", "thickness": "0.14 mm"}, {"material": "PZT-5A", "thickness": "0.26 mm"}]
    config = hil.load_config("bimorph", {"beam.layers": layers, "controller": None})
    [circuit] = hil.describe(config)["circuits"]
    sheet = (1, 0.0, 0.0508, 0.0318, 0.26e-3)
    free = laminate_statics.solve(0.0508, [(105e9, 0.0318, 0.14e-3)], [sheet], [1])[1][0]
    assert circuit["capacitance"] + static(config, "angle", "charge_angle") == pytest.approx(free, rel=1e-9, abs=0)


def test_a_capacitance_in_the_wrong_unit_is_refused_on_a_pair_too():
    with pytest.raises(hil.InputError, match="which is impossible for this patch"):
        hil.describe(strip(patch={"p": patch("both", 0.02, capacitance="85 pF")}))


def test_a_gauge_on_a_unimorph_of_layers_draws_a_warning_and_one_on_a_bimorph_does_not():
    gauge = {"sensor.gauge": {"kind": "strain", "at": 0.01, "side": "top"}}
    assert plausibility_warnings(hil.load_config("bimorph", gauge)) == []
    [warning] = plausibility_warnings(hil.load_config("bimorph", {**gauge, "beam.layers[0]": None}))
    assert "sensor.gauge does not feel that" in warning


def test_the_base_loads_open_patches_and_measured_modes_as_a_tip_force_does_on_a_heavy_tip():
    """The beam is 0.02% of the tip's mass, so an acceleration of the base is a force of −mass at the tip."""
    keys = {"tip.mass": 1000.0, "patch.p": patch("both", 0, 0.4), "sensor.v": {"kind": "voltage", "patch": "p"}}
    for config in (strip(**keys), strip(**keys, **{"beam.modal_frequencies_hz": [0.05]})):
        for signal in ("tip_deflection", "v"):
            expected = -1000 * static(config, "tip-force", signal)
            assert static(config, "base-acceleration", signal) == pytest.approx(expected, rel=2e-4)


def test_layers_do_not_feel_the_rotation_of_a_soft_clamp():
    rigid = hil.load_config("laminate", {"sensor": None, "actuator": None})
    soft = rigid.updated({"beam.clamp_stiffness": 1.0, "trajectory": None})
    assert static(soft, "tip-force", "tip_deflection") > 2 * static(rigid, "tip-force", "tip_deflection")
    for column in ("charge_angle", "charge_deflection"):
        assert static(soft, "tip-force", column) == pytest.approx(static(rigid, "tip-force", column), 1e-9, 0)
