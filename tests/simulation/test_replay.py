"""Recordings of real-time runs on the fake clock, run again."""

from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support.fake_link import Script
from tests.support.rigs import assert_same_bits, small_rig
from tests.support.steered import Steered, Tunable, record

NOISE = {"target": "base-acceleration", "kind": "noise", "amplitude": 1.0}


def eventful(config):
    """Late answers, a stall, every kind of change, and three controllers, of which one declares no model."""
    plant = Steered(config, delays={5: 1.5, 60: 9, 61: 9, 62: None})
    plant.at(10, "tap").at(20, "disturb", **NOISE).at(30, "save").at(40, "tip-mass", mass=0.3).at(50, "gains", scale=2)
    plant.at(80, "move", tip_angle=0.2).at(100, "restore").at(120, "reset").at(120, "tap").at(160, "reset")
    plant.at(230, "restore").at(300, "restore").at(310, "gains", set={"angle.k": 0.2}).at(320, "calm")
    plant.link.stall(130.5, 4)
    plant.script.die(150.5)
    Script(plant.link, start=170.3, name="foreign", ready={"feedthrough": [-1, -2]}).die(250.5)
    Tunable(plant.link, config, start=260.3, name="third")
    return plant.run(400)


@pytest.mark.parametrize(
    "loop", [{"loop.coupling": "implicit"}, {}, {"loop.delay_ticks": 2, "actuator.angle.limit": 0.5}]
)
def test_late_answers_live_changes_and_new_controllers_replay_bit_for_bit(command, loop):
    config = small_rig({"sensor.angle.noise": 1e-4, **loop})
    run = eventful(config)
    assert (run.summary["changes"], run.summary["sessions"]) == (14, 3) and run.summary["late_replies"] > 0
    summary = command("replay", record(run, config), "--output=again.npz", "--json").json
    assert (summary["identical"], summary["ticks"], summary["changes"]) == (True, 400, 14)
    assert_same_bits(dict(np.load("again.npz")), run.trace)


def test_the_first_difference_is_named_down_to_the_last_bit(command):
    run = Steered(small_rig()).run(3000)
    was = run.trace["beam_energy"][2345]
    run.trace["beam_energy"][2345] = np.nextafter(was, 9)
    result = command("replay", record(run, small_rig()), "--json", status=1)
    found = result.json["first_difference"]
    assert (found["tick"], found["column"], found["replayed"]) == (2345, "beam_energy", was)
    assert "first differs at tick 2345" in result.err and not result.json["identical"]


def test_a_change_that_is_missing_from_the_recording_shows_at_the_tick_after_it():
    run = Steered(small_rig()).at(10, "tap").run(50)
    run.events[:] = [event for event in run.events if event["kind"] != "changed"]
    assert hil.replay(record(run, small_rig())).summary["first_difference"]["tick"] == 11


def test_another_controller_meets_the_same_disturbances_and_no_late_answer(command):
    config = small_rig({"disturbances": [NOISE]})
    run = Steered(config, delays={5: 1.5}).at(10, "tap", impulse=0.1).at(20, "gains", scale=9).run(2500)
    Path("other.toml").write_text("[controller.deflection]\nd = 2.0\n")
    words = ("--controller=other.toml", "--output=other.npz", "--plot", "--json")
    summary = command("replay", record(run, config), *words).json
    tap = {"target": "tip-force", "kind": "impulse", "amplitude": 0.1, "start": 0.01}
    expected = hil.simulate(
        config.updated({"disturbances": [NOISE, tap], "controller": {"deflection": {"d": 2.0}}}), 2.5
    )
    assert_same_bits(dict(np.load("other.npz")), expected.trace)
    assert summary["replayed"]["rms_error"] == pytest.approx(np.sqrt(np.mean(expected.trace["tip_deflection"] ** 2)))
    assert summary["recorded"]["peak_voltage"] == max(
        np.abs(run.trace[f"voltage_{name}"]).max() for name in ("angle", "deflection")
    )


def test_a_controller_that_is_not_spr_and_another_time_step_are_refused(command):
    name = record(Steered(small_rig()).run(5), small_rig())
    Path("active.toml").write_text("[controller.angle]\nd = -1.0\n")
    assert "not passive" in command("replay", name, "--controller=active.toml", status=1).err
    assert "cannot change loop.time_step" in command("replay", name, "--set=loop.time_step=1", status=2).err
    assert "give --controller" in command("replay", name, "--set=loop.delay_ticks=5", status=2).err
    assert command("replay", name, "--set=tip.mass=1", "--json").json["largest_tip_difference"] > 1e-6


def test_a_replay_needs_tick_0_and_stops_at_a_gap(command):
    run = Steered(small_rig()).at(70, "tap").run(100)
    assert "begins at tick 3" in command("replay", record(run, small_rig(), "late.mcap", np.s_[3:]), status=2).err
    result = command("replay", record(run, small_rig(), "gap.mcap", np.r_[:40, 50:101]), "--json")
    assert (result.json["ticks"], result.json["identical"]) == (39, True) and "lacks 10 ticks" in result.err


TABLES = {
    "beam.mass_per_length": {"table": [[0, 1.0], [1, 0.7]]},
    "beam.flexural_rigidity": {"steps": [[0, 1.0], [0.5, 2.0]]},
    "initial": {"velocity": {"polynomial": [0, 0, 1.0]}},
    "disturbances": [{"target": "tip-force", "table": [[0, 0.1], [0.01, 0.3]]}],
    "service.timeout": float("inf"),
}


@pytest.mark.parametrize("config", ["paper", "bimorph", "laminate"])
def test_an_offline_recording_replays(command, config):
    command("simulate", config, "--duration=2", "--output=a.mcap")
    assert "identical, bit for bit" in command("replay", "a.mcap").out


def test_a_config_with_tables_is_recorded_whole():
    config = small_rig(TABLES)
    assert hil.replay(record(Steered(config).run(30), config)).summary["identical"]


def test_a_tripped_run_replays(command):
    command(
        "simulate",
        "paper",
        "--duration=9",
        "--set=initial={velocity={polynomial=[0,0,1]}}",
        "--set=limits.tip_deflection=0.1",
        "--output=a.mcap",
        status=1,
    )
    assert command("replay", "a.mcap", "--json").json["stop_reason"] == "tripped"
