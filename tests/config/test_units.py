import math

import pytest

import hil
from hil.config.units import to_si


@pytest.mark.parametrize(
    ("text", "si", "value"),
    [
        ("50.8 mm", "m", 0.0508),
        ("50.8mm", "m", 0.0508),
        ("50,8 mm", "m", 0.0508),
        ("0,125 MM", "m", 0.000125),
        ("66 GPA", "Pa", 66e9),
        ("5 khz", "Hz", 5000),
        ("2 in", "m", 0.0508),
        ("10 mil", "m", 0.000254),
        ("28 µm", "m", 28e-6),
        ("28 μm", "m", 28e-6),
        ("28\u00a0um", "m", 28e-6),
        ("−190 pC/N", "m/V", -190e-12),
        ("7.8 g/cm³", "kg/m**3", 7800),
        ("7800 kg m^-3", "kg/m**3", 7800),
        ("7800 kg/m3", "kg/m**3", 7800),
        ("5 N·mm²", "N*m**2", 5e-6),
        ("5 Nm^2", "N*m**2", 5),
        ("3 mNm", "N*m", 3e-3),
        ("2 Ns", "N*s", 2),
        ("12 g", "kg", 0.012),
        ("2 g", "m/s**2", 19.6133),
        ("2.7 %", "dimensionless", 0.027),
        ("1 V/µs", "V/s", 1e6),
        ("0.05 /V", "1/V", 0.05),
        ("90 deg", "rad", pytest.approx(math.pi / 2)),
        ("5 kHz", "Hz", 5000),
        ("600 rpm", "Hz", pytest.approx(10)),
        ("100 rad/s", "Hz", pytest.approx(100 / 2 / math.pi)),
    ],
)
def test_a_quantity_is_read_as_an_engineer_means_it(text, si, value):
    assert to_si(text, si) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("50.8 kg", "'kg' cannot be converted to m"),
        ("50.8 blorps", "'blorps' is not a known unit"),
        ("1,250 mm", "decimals or thousands"),
        ("1,250.5 mm", "decimals or thousands"),
        ("50.8", "no quotes"),
        ("0,3", "no quotes and a decimal point"),
        ("10² mm", "not a known unit"),
        ("5 Mm", "did you mean mm"),
        ("mm", "have a unit"),
        ("1 000 mm", "not a known unit"),
        ("2 m**9**9**9", "not a known unit"),
        ("1 m + 2 m", "not a known unit"),
        ("1 ((m", "not a known unit"),
        ("1e999 m", "finite"),
        ("-5 mm", "must be positive"),
    ],
)
def test_a_bad_quantity_is_named(text, message):
    with pytest.raises(hil.InputError, match=r"beam.length is .*" + message):
        hil.load_config("paper", {"beam.length": text})


def test_units_follow_the_channel_and_the_target():
    config = hil.load_config(
        "paper",
        {
            "controller.angle.k": "2 mN m/rad",
            "controller.deflection.d": "3 N s/mm",
            "disturbances": [{"target": "tip-moment", "kind": "impulse", "amplitude": "4 N mm s"}],
        },
    )
    assert (config.controller.angle.k, config.controller.deflection.d) == (0.002, 3000)
    assert config.disturbances[0].amplitude == 0.004
    with pytest.raises(hil.InputError, match=r"disturbances\[0\].amplitude is '1 N'"):
        config.updated({"disturbances[0].amplitude": "1 N"})


def test_an_item_of_a_list_can_be_set_added_and_removed():
    config = hil.load_config("bimorph", {"beam.layers[1].material": "Aluminum", "beam.layers.0": None})
    assert [layer.material for layer in config.beam.layers] == ["aluminium", "PZT-5A"]
    config = config.updated({"trajectory.waypoints[0].duration": 1, "trajectory.waypoints[0].tip_angle": 0.1})
    assert config.trajectory.waypoints[0].tip_angle == 0.1
    with pytest.raises(hil.InputError, match="is a list of 2 items"):
        config.updated({"beam.layers[3].thickness": 1})
