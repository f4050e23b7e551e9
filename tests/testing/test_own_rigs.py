"""Scenarios, the fixture and sweeps, on rigs with named channels, shunts and tables of modes."""

import math
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.config.spread import case_config
from hil.config.wiring import channel_names
from hil.plots import evidence
from hil.testing.evidence import keep_evidence
from hil.testing.growth import measure_growth
from hil.testing.scenario import load_scenario
from hil.testing.sweep.cases import make_cases
from tests.support.own_rigs import RIGS, harvester, largest_rig, plate_without_a_tip, saved, shunted_rig, voltage
from tests.support.rigs import assert_same_bits, eight_by_eight, plate
from tests.support.scenarios import fault, outcome, trace, write

DECAYS = {"kind": "growth-rate", "max": 0}
KICK = voltage("drive", "impulse", amplitude=10.0)


def test_limits_take_the_unit_of_their_column():
    # The laser is at the tip, which is released from 2 mm.
    wanted = [
        {"kind": "peak", "signal": "reading_laser", "min": "1990 µm", "max": "0.00201 m"},
        {"kind": "settling-time", "signal": "reading_laser", "band": "1 cm", "max": "1 ms"},
        {"kind": "peak", "signal": "reading_Accel_1", "max": "5 g"},
        {"kind": "voltage", "signal": "shunt_voltage_load", "min": "1 mV"},
        {"kind": "peak", "signal": "shunt_loss", "min": "1 nJ"},
    ]
    found = outcome(config=saved(shunted_rig()), expect=wanted)
    assert found.status == "passed"
    assert found.checks[0].limit == "at least 1.99 mm, at most 2.01 mm"
    assert found.checks[1].expectation.band == 10
    assert found.checks[2].expectation.max == pytest.approx(5 * 9.80665)
    assert "zero volts" in found.warnings[-1]


@pytest.mark.parametrize(
    ("rig", "keys", "complaint"),
    [
        ("shunted", {"signal": "reading_lazer"}, r"expect\[0\].signal is 'reading_lazer'; did you mean reading_laser"),
        ("shunted", {"signal": "accel_1"}, "did you mean reading_Accel_1"),
        ("shunted", {"signal": "voltage_angle"}, "did you mean voltage_drive"),
        ("shunted", {"signal": "reading_laser", "max": "1 V"}, "cannot be converted to mm"),
        ("plate", {"signal": "shunt_loss"}, "signal is 'shunt_loss'"),
        ("plate", {"signal": "tip_angle"}, "always 0"),
        ("no tip", {}, 'no entry of .* has a tip; measure another column, as in signal = "reading_laser"'),
        ("harvester", {"kind": "voltage"}, 'no actuator; .* signal = "shunt_voltage_load"'),
        ("no actuator", {"kind": "voltage"}, "no actuator"),
    ],
)
def test_an_expectation_that_does_not_fit_the_rig_is_refused_before_the_run(rig, keys, complaint):
    with pytest.raises(hil.InputError, match=complaint):
        load_scenario(write(config=saved(RIGS[rig]()), expect=[{"kind": "peak", "max": 1, **keys}]))


def test_a_reading_without_a_unit_takes_only_plain_numbers():
    config = saved(plate(**{"sensor.laser.gain": 500.0}))
    wanted = {"kind": "peak", "signal": "reading_laser"}
    assert outcome(config=config, expect=[wanted | {"max": 1.001}]).checks[0].measured == pytest.approx(1.0)
    with pytest.raises(hil.InputError, match="the reading has no unit"):
        load_scenario(write(config=config, expect=[wanted | {"max": "1 mm"}]))


def test_a_paper_rig_without_a_controller_is_still_an_error():
    assert "there is no controller" in str(outcome(set={"controller": "none"}).error)


def test_disturbances_and_faults_act_on_the_channels_that_they_name():
    config = saved(eight_by_eight())
    first, second = ({"tick": 5, "command": "disturb", **voltage(f"a{n}", amplitude=f"{n} V")} for n in (2, 7))
    faults = [
        fault("actuator", "weak", 10, channel="a7", value=0.5),
        fault("sensor", "stuck", 10, channel="laser", value="300 µm"),
    ]
    rows = trace(first, second, *faults, config=config)
    assert [rows[f"voltage_a{n}"][8] for n in range(1, 9)] == [0, 2, 0, 0, 0, 0, 7, 0]
    assert [rows[f"voltage_a{n}"][20] for n in range(1, 9)] == [0, 2, 0, 0, 0, 0, 3.5, 0]
    assert set(rows["reading_laser"][10:]) == {0.3}
    assert "would never act" in str(outcome(config=config, timeline=[first, first]).error)


def test_a_shunted_rig_decays_and_its_total_energy_never_rises():
    never_rises = {"kind": "energy-never-rises"}
    wanted = [DECAYS, never_rises, never_rises | {"signal": "beam_energy"}]
    found = outcome(config=saved(harvester(**{"beam.damping_ratio": 0.0})), duration=3, expect=wanted)
    assert [one.passed for one in found.checks] == [True, True, False]  # the inductor gives energy back to the beam
    assert found.warnings == []


def test_energy_that_only_moves_into_a_shunt_is_no_decay():
    time = np.linspace(0, 1, 500)
    rows = {"time": time, "tip_angle": np.sin(90 * time), "tip_deflection": np.sin(90 * time)}
    rows |= {"beam_energy": np.exp(-time), "shunt_energy": 1 - np.exp(-time)}
    assert measure_growth(rows, noisy=False).rate == 0


def test_a_table_without_a_tip_decays_at_the_rate_of_its_slowest_mode():
    found = outcome(config=saved(plate_without_a_tip(disturbances=[KICK])), duration=10, expect=[DECAYS])
    # The second mode's energy has fallen by e^-32 when the fit begins.
    assert found.checks[0].measured == pytest.approx(-0.004 * 2 * math.pi * 8.2, rel=1e-3)


@pytest.mark.parametrize("tips", [(4.9, -4.0), (4.9, 0.0), (0.0, 0.0)])
@pytest.mark.parametrize("seed", range(3))
def test_a_table_that_falls_to_a_noise_floor_decays_whatever_its_tip(tips, seed):
    keys = {"modes[0].tip": tips[0], "modes[1].tip": tips[1], "modes[0].damping_ratio": 0.05, "loop.seed": seed}
    config = plate_without_a_tip(**keys, disturbances=[KICK, voltage("drive", "noise", amplitude=0.1)])
    found = outcome(config=saved(config), duration=20, expect=[DECAYS])
    assert found.status == "passed", found.complaints
    assert "noise floor" in found.checks[0].detail


def test_a_mode_that_rings_on_unseen_by_the_tip_is_no_decay():
    keys = {"modes[0].damping_ratio": 0.05, "modes[1].tip": 0.0, "modes[1].damping_ratio": 0.0}
    shaking = {"target": "tip-force", "kind": "noise", "amplitude": 1e-5}
    config = plate(**keys, disturbances=[KICK | {"amplitude": 0.1}, shaking])
    found = outcome(config=saved(config), duration=20, expect=[DECAYS])
    assert found.status == "failed"
    assert measure_growth(found.test_run.trace, noisy=True).rate < 0  # the tip alone would have passed


@pytest.mark.parametrize(("gain", "status"), [(-600, "passed"), (600, "failed")])
def test_two_modes_of_one_frequency_cannot_hide_a_limit_cycle_from_the_tip(gain, status):
    twin = {"frequency_hz": 10, "damping_ratio": 0.05, "tip": 1}
    modes = [twin | {"actuators": {"drive": 0.01 * sign}, "sensors": {"v": sign}} for sign in (1, -1)]
    shaking = {"target": "tip-force", "kind": "noise", "amplitude": 1e-3}
    keys = {"sensor": {"v": {"kind": "velocity", "noise": 1e-6}}, "actuator.drive.limit": 20}
    config = plate(modes=modes, disturbances=[shaking], **keys)

    class Law:
        protocol = 2

        def __init__(self, plant):
            pass

        def answer(self, tick, readings):
            return [gain * readings[0]]

    assert outcome({"controller": Law}, config=saved(config), duration=8, expect=[DECAYS]).status == status


def test_a_run_without_a_controller_is_not_called_verified_and_its_evidence_has_a_report(command):
    found = outcome(
        config=saved(hil.load_config("patches", {"feedback": None})), expect=[{"kind": "peak", "max": 1e-9}]
    )
    keep_evidence(found.test_run, found.checks, Path(), "a")
    assert hil.read_recording("a.mcap").summary["verified"] is None
    assert hil.replay("a.mcap").summary["identical"]
    command("report", "a.mcap", "--output", "a.html")
    assert "0.2 s simulated" in Path("a.html").read_text(encoding="utf-8")


def test_a_coarse_sensor_of_a_passive_rig_is_no_limit_cycle():
    laser = {"kind": "displacement", "at": 0.5, "adc": {"range": 1e-4}}
    assert outcome(config=saved(harvester(sensor={"laser": laser})), duration=4, expect=[DECAYS]).status == "passed"


def test_the_evidence_of_the_largest_rig_is_legible_and_replays(monkeypatch):
    figures = []
    monkeypatch.setattr(evidence, "save_figure", lambda figure, path: figures.append(figure))
    timeline = [{"tick": 5, "command": "disturb", **voltage("a40", amplitude=1e-3)}]
    wanted = [{"kind": "voltage", "max": 1e-4}, {"kind": "peak", "signal": "reading_s3", "max": "1 um"}]
    found = outcome(config=saved(largest_rig()), timeline=timeline, expect=wanted)
    keep_evidence(found.test_run, found.checks, Path(), "a")
    panels = figures[0].axes
    curves = [[line.get_label() for line in panel.lines if "_" in line.get_label()[1:]] for panel in panels]
    assert [panel.get_ylabel() for panel in panels] == ["V", "m", "m", "m", "V"]
    assert max(map(len, curves)) == 8
    assert "voltage_a40" in curves[0]
    assert hil.replay("a.mcap").summary["identical"]


def test_the_fixture_runs_a_rig_without_a_controller_as_an_offline_run_does(rig):
    rig.start(shunted_rig())
    capture = rig.run("0.1 s")
    offline = hil.simulate(shunted_rig(), 0.099).trace
    assert_same_bits(dict(capture), offline)
    assert capture.expect("peak", signal="reading_laser", max="0.3 cm") == abs(offline["reading_laser"]).max()
    with pytest.raises(hil.InputError, match="did you mean reading_laser"):
        capture.expect("peak", signal="laser", max=1)


@pytest.mark.parametrize(
    ("rig", "grid", "values"),
    [
        ("shunted", "patch.root.start=10 mm..30 mm:3", [0.01, 0.02, 0.03]),
        ("shunted", "shunt.load.resistance=1 kohm,1 Mohm", [1e3, 1e6]),
        ("shunted", "shunt.load.inductance=0,2", [0.0, 2.0]),
        ("shunted", "sensor.laser.noise=1 um,2 um", [1e-3, 2e-3]),
        ("harvester", "shunt.load.patch=root", ["root"]),
        ("plate", "modes[0].frequency_hz=8..9:2", [8.0, 9.0]),
        ("plate", "modes[1].sensors.accel=0,1", [0.0, 1.0]),
    ],
)
def test_the_keys_of_named_parts_can_be_swept(rig, grid, values):
    assert make_cases(RIGS[rig](), [grid], [], None, 0) == [{grid.partition("=")[0]: value} for value in values]


@pytest.mark.parametrize(
    ("grid", "complaint"), [("gain=1,2", "the config has none"), ("shunt.lod.resistance=1,2", "did you mean load")]
)
def test_a_part_that_the_rig_lacks_cannot_be_swept(grid, complaint):
    with pytest.raises(hil.InputError, match=complaint):
        make_cases(harvester(), [grid], [], None, 0)


@pytest.mark.parametrize(("rig", "key"), [("mixed", "sensor.angle.noise"), ("largest", "sensor.s7.noise")])
def test_a_swept_channel_that_no_table_lists_keeps_its_place(rig, key):
    config = RIGS[rig]()
    swept = case_config(config, make_cases(config, [f"{key}=1e-9"], [], None, 0)[0])
    assert channel_names(swept, "sensor") == channel_names(config, "sensor")
    assert swept.sensor[key.split(".")[1]].noise == 1e-9


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        (fault("actuator", "dead"), "the rig has no actuator"),
        (fault("sensor", "swap"), "the rig has no sensor"),
        (
            {"tick": 0, "command": "disturb", **voltage("angle", amplitude=1.0)},
            "disturb: the angle channel is shunted or has no actuator",
        ),
        ({"tick": 0, "command": "move", "tip_deflection": 1e-4}, "cannot be planned for a rig with a shunt"),
    ],
)
def test_a_command_that_could_not_act_on_a_harvester_is_refused(entry, complaint):
    assert complaint in str(outcome(config=saved(harvester()), timeline=[entry]).error)


@pytest.mark.parametrize(
    ("rig", "keys"),
    [
        ("shunted", ["shunt.load.resistance=1e3,1e4,1e6", "patch.root.start=0.02"]),
        ("plate", ["modes[0].frequency_hz=3,9"]),
    ],
)
def test_the_worst_case_of_a_sweep_repeats_with_its_channels_in_order(command, rig, keys):
    config = RIGS[rig]()
    wanted = [{"kind": "rms", "signal": "reading_laser", "max": "1 um"}]
    timeline = [{"tick": 5, "command": "disturb", **voltage("drive", "noise", amplitude="1 V")}]
    scenario = write(config=saved(config), expect=wanted, timeline=timeline)
    found = command("sweep", scenario, *(f"--grid={key}" for key in keys), "--jobs=1", "--json", status=1).json
    assert found["errors"] == found["crashed"] == 0
    assert len({line["rms of reading_laser"] for line in found["table"]}) == found["cases"]
    again = command(*found["rerun"].split()[1:], "--json", status=1).json["scenarios"][0]
    assert again["expectations"][0]["measured"] == found["worst"]["rms of reading_laser"]
    assert hil.load_config("hil-sweep-case/worst.toml").sensor.names == config.sensor.names
