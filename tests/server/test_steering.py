"""Live commands, on the fake clock. Expected traces come from offline runs whose configs say the same thing."""

import numpy as np
import pytest

import hil
from hil.simulation.changes import prepare
from hil.simulation.live_rig import RigStatus, StaleError
from tests.support.rigs import assert_same_bits, ledger_error, small_rig, tip
from tests.support.steered import Steered

MOTION = ("tip_angle", "tip_deflection", "charge_angle", "charge_deflection", "beam_energy")
ROUNDING = {"rel": 1e-10, "abs": 1e-12}  # the test's controller sums in another order than ours
COUPLINGS = pytest.mark.parametrize("coupling", ["sampled", "implicit"])
CHAIN = {
    "sensor.angle": {"noise": 1e-3, "leakage_time": 0.1},
    "actuator.angle": {"bandwidth_hz": 50.0},
    "disturbances": [{"target": "tip-force", "kind": "noise", "amplitude": 1.0, "start": 0.01}],
}


def motion(trace, first, count):
    return np.column_stack([trace[name][first : first + count] for name in MOTION])


def offline(config, ticks, **overrides):
    return hil.simulate(config.updated(overrides), ticks / 1000).trace


@COUPLINGS
def test_a_tap_and_a_disturbance_land_on_their_ticks_as_the_configs_would(coupling):
    config, sine = small_rig({"loop.coupling": coupling}), {"amplitude": 2.0, "frequency_hz": 30.0}
    plant = Steered(config).at(20, "tap", impulse="3 mN s").at(50, "disturb", target="tip-moment", kind="sine", **sine)
    run = plant.at(90, "calm").run(120)
    same = [
        {"target": "tip-force", "kind": "impulse", "amplitude": 3e-3, "start": 0.02},
        {"target": "tip-moment", "kind": "sine", "start": 0.05, "duration": 0.04, **sine},
    ]
    assert_same_bits(run.trace, offline(config, 120, disturbances=same))
    assert [reply.result()["tick"] for reply in plant.replies] == [20, 50, 90]
    assert [event["tick"] for event in run.events if event["kind"] == "changed"] == [20, 50, 90]


def test_a_disturbance_replaces_the_live_one_of_its_target_and_leaves_the_rest():
    push = {"target": "tip-force", "kind": "step"}
    plant = Steered(small_rig({"disturbances": [{**push, "amplitude": 100.0}]}))
    plant.at(2, "disturb", **push, amplitude=1).at(4, "disturb", **push, amplitude=2)
    run = plant.at(5, "tap", impulse=0.01).at(5, "tap", impulse=0.01).run(7)
    assert run.trace["disturbance_force"].tolist() == [0, 100, 100, 101, 101, 102, 122, 102]


def test_the_default_tap_swings_the_tip_about_as_far_as_the_initial_bend():
    config = hil.load_config("bimorph")
    change = prepare(config, rig_status(config), {"command": "tap"})
    tap = {"target": "tip-force", "kind": "impulse", "amplitude": change.command["impulse"]}
    swing = offline(config, 30, disturbances=[tap], initial=None, controller=None)["tip_deflection"].max()
    assert swing == pytest.approx(2e-4, rel=0.1)


def rig_status(config):
    return RigStatus(config.tip.mass, (0.0,) * 4, config.controller.model_dump(mode="json", exclude_none=True))


@COUPLINGS
def test_setpoints_are_waypoints_and_one_given_in_mid_move_waits_its_turn(coupling):
    config = small_rig({"loop.coupling": coupling, "beam.flexural_rigidity": 1e4, "initial": None})
    up, over = {"tip_deflection": 0.1, "duration": 0.2}, {"tip_angle": 0.3, "duration": 0.25}
    plant = Steered(config).at(10, "move", **up).at(50, "move", tip_angle=9.0, duration=0.2).at(60, "move", **over)
    run = plant.run(500)
    expected = offline(config, 500, **{"trajectory.waypoints": [{**up, "start": 0.01}, over]})
    assert tip(run.trace) == pytest.approx(tip(expected), abs=1e-9)
    assert (plant.replies[2].result()["starts"], plant.replies[2].result()["arrives"]) == pytest.approx((0.21, 0.46))
    assert run.summary["final_tracking_error"]["angle"] == pytest.approx(0, abs=1e-4)


def test_a_setpoint_planned_from_a_place_that_the_beam_has_left_is_not_applied():
    config = small_rig({"trajectory.waypoints": [{"start": 0.005, "duration": 5.0, "tip_deflection": 0.1}]})
    plant = Steered(config)
    early = prepare(config, rig_status(config), {"command": "move", "tip_deflection": 0.2})
    plant.link.at(10, lambda: plant.replies.append(plant.link.service.executor.queue.post(early)))
    assert plant.run(20).summary["changes"] == 0 and isinstance(plant.replies[0].exception(), StaleError)


def test_a_new_tip_mass_keeps_the_motion_and_books_its_kinetic_energy():
    config = small_rig({"controller.angle": {"d": 1e-12}, "controller.deflection": None, "beam.elements": 2})
    before, run = Steered(config).run(301).trace, Steered(config).at(300, "tip-mass", mass="600 g").run(2000)
    assert tip(run.trace)[:301] == pytest.approx(tip(before)[:301], abs=1e-13)
    speed = (before["tip_deflection"][301] - before["tip_deflection"][299]) / 2e-3  # good to (ω·Δt)²
    assert run.trace["disturbance_work"][300] == pytest.approx(0.5 * 0.5 * speed**2, rel=1e-3)
    assert ledger_error(run.trace) < 1e-13


@COUPLINGS
def test_a_reset_repeats_the_run_with_its_noise_and_its_controllers_state(coupling):
    run = Steered(small_rig({"loop.coupling": coupling, **CHAIN})).at(30, "tap").at(100, "reset").run(200)
    expected = offline(small_rig({"loop.coupling": coupling, **CHAIN}), 100)
    assert motion(run.trace, 100, 101) == pytest.approx(motion(expected, 0, 101), **ROUNDING)
    assert ledger_error(run.trace) < 1e-13 and run.summary["model_mismatch"] is False


@COUPLINGS
def test_a_reset_keeps_the_tip_mass_and_the_gains(coupling):
    config = small_rig({"loop.coupling": coupling})
    plant = Steered(config).at(10, "tip-mass", mass=0.7).at(20, "gains", set={"angle.d": 0.5, "deflection": None})
    run = plant.at(50, "reset").run(150)
    expected = offline(config, 100, **{"tip.mass": 0.7, "controller.angle.d": 0.5, "controller.deflection": None})
    assert motion(run.trace, 50, 101) == pytest.approx(motion(expected, 0, 101), **ROUNDING)
    assert run.trace["total_energy"][50:] == pytest.approx(expected["total_energy"], **ROUNDING)


@COUPLINGS
def test_a_snapshot_brings_back_everything_that_was_changed_since(coupling):
    plant = Steered(small_rig({"loop.coupling": coupling, **CHAIN})).at(40, "save", name="a")
    plant.at(80, "tip-mass", mass=1.0).at(85, "gains", scale=3).at(90, "calm").at(95, "move", tip_angle=0.1)
    run = plant.at(100, "restore", name="a").at(150, "restore", name="a").run(200)
    for first in (100, 150):
        assert motion(run.trace, first, 40) == pytest.approx(motion(run.trace, 40, 40), **ROUNDING)
    assert ledger_error(run.trace) < 1e-13 and run.summary["verified"]


def test_a_controller_that_cannot_be_tuned_is_left_running_through_a_reset():
    plant = Steered(small_rig(), tunable=False).at(5, "gains", scale=2).at(50, "reset")
    run = plant.run(200)
    assert "only a connected software controller" in str(plant.replies[0]) and not plant.script.got("tune")
    assert run.trace["tip_deflection"][50] == run.trace["tip_deflection"][0] and run.summary["verified"]


def test_scaled_gains_act_from_their_tick_and_keep_the_laws_state():
    config = small_rig()
    plain, scaled = Steered(config).run(51).acted, Steered(config).at(50, "gains", scale=2).run(51).acted
    assert scaled[:50] == plain[:50] and scaled[50] == pytest.approx(2 * plain[50], rel=1e-12)


@pytest.mark.parametrize("keys", [{"angle.d": -0.1}, {"angle.k": -1.0}, {"angle.A": [[1.0]]}])
def test_gains_that_are_not_spr_are_refused_and_change_nothing(keys):
    plant = Steered(small_rig()).at(10, "gains", set=keys)
    assert_same_bits(plant.run(30).trace, offline(small_rig(), 30))
    assert isinstance(plant.replies[0], hil.NotVerifiedError)


def test_gains_that_are_spr_but_unstable_as_sampled_draw_a_warning():
    config = hil.load_config("bimorph")
    assert "unstable" in prepare(config, rig_status(config), {"command": "gains", "scale": 1000}).warnings[0]


@pytest.mark.parametrize(("delay", "lockstep"), [(0, False), (3, False), (0, True)])
def test_a_pause_and_single_steps_cost_no_deadline_and_change_no_bit(delay, lockstep):
    config = small_rig({"loop.delay_ticks": delay})
    plant = Steered(config).pause(0.95 if lockstep else 9.05, 0).pause(2000, 3).pause(3000, 1).pause(5000, None)
    run = plant.run(100, lockstep)
    assert_same_bits(run.trace, offline(config, 100))
    first = plant.replies[0].result()["tick"]
    assert [reply.result()["tick"] - first for reply in plant.replies] == [0, 3, 4, 4]
    assert [plant.script.sensed_at[first + n] // 1000 for n in range(-1, 5)] == [0, 2, 2, 2, 3, 5]
    assert (run.summary["overruns"], run.summary["missed_replies"]) == (0, 0)
    assert run.summary["paused_s"] + run.summary["wall_s"] == pytest.approx(plant.link.clock / 1e9)
    assert lockstep or run.summary["clock_error_s"] == pytest.approx(0, abs=1e-9)


def test_a_stop_during_a_pause_ends_the_run_with_its_last_row():
    plant = Steered(small_rig()).pause(9.05, 0)
    plant.link.at(500, plant.link.stop.set)
    run = plant.run(100)
    assert (run.summary["stop_reason"], run.trace["tick"][-1]) == ("interrupted", 10)


def test_events_tell_of_late_answers_the_controller_and_a_trip():
    plant = Steered(small_rig({"limits.beam_energy": 9.0}), delays={7: 1.5, 9: 1.5}).at(3000, "tap", impulse=100.0)
    plant.script.die(2000.5)
    events = [event for event in plant.run(5000).events if event["kind"] != "overrun"]
    kinds = ["connected", "started", "late", "disconnected", "changed", "warning", "tripped", "ended"]
    assert [event["kind"] for event in events] == kinds
    assert "had no controller" in events.pop(kinds.index("warning"))["message"]
    assert (events[2]["tick"], events[2]["count"], events[3]["tick"] // 100) == (7, 2, 20)
    assert "limits.beam_energy" in events[5]["message"]


def test_the_shape_is_the_beams():
    shape = next(
        payload for topic, payload in Steered(small_rig()).pause(0, 0).pause(9, None).run(0).notes if topic == "shape"
    )
    x = np.linspace(0, 1, 33)
    assert shape["deflection"] == pytest.approx(x**2 * (3 - x) / 2, abs=1e-13)  # a tip force's cubic


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (["tap"], "one msgpack map"),
        ({"command": "tapp"}, "did you mean tap"),
        ({"command": "tap", "impulse": float("nan")}, "finite"),
        ({"command": "tap", "impuls": 1}, "did you mean impulse"),
        ({"command": "reset", "hard": True}, "hard is not a known key"),
        ({"command": "disturb", "target": "tip-force", "kind": "sine", "amplitude": 1}, "needs frequency_hz"),
        ({"command": "disturb", "target": "tip-force", "kind": "sine", "amplitude": 1, "frequency_hz": 600}, "500 Hz"),
        ({"command": "disturb", "target": "tip-force", "file": "a.csv"}, "cannot be sent live"),
        ({"command": "move"}, "give a tip_angle"),
        ({"command": "move", "tip_deflection": "1 m"}, "would trip the run"),
        ({"command": "move", "tip_angle": 1e-3, "duration": 0.001}, "the move's duration is 0.001 s"),
        ({"command": "tip-mass", "mass": -1}, "at least 0"),
        ({"command": "gains"}, "give keys"),
        ({"command": "gains", "set": {"angel.d": 1}}, "did you mean angle"),
        ({"command": "gains", "set": {"angle": None}}, "no channel would be left"),
        ({"command": "gains", "set": {"deflection.d": 1}}, "no such channel"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(request_, message):
    config = hil.load_config("bimorph")
    with pytest.raises(hil.InputError, match=message):
        prepare(config, rig_status(config), request_)


@pytest.mark.parametrize(
    ("request_", "key", "slip", "meant", "warning"),
    [
        ({"command": "tip-mass"}, "mass", 20, "20 g", 'write "20 g"'),
        ({"command": "move"}, "tip_angle", 3, "0.03 deg", "the move's tip_angle is 3 rad"),
        ({"command": "disturb", "target": "tip-force", "kind": "step"}, "amplitude", 1e6, 0.01, "the amplitude is"),
    ],
)
def test_a_live_value_far_outside_physical_sense_draws_a_warning(request_, key, slip, meant, warning):
    config = hil.load_config("bimorph", {"limits.tip_deflection": 1})  # itself doubtful, and not to be told again
    slipped, sound = (prepare(config, rig_status(config), {**request_, key: value}) for value in (slip, meant))
    assert warning in slipped.warnings[0] and not sound.warnings


def test_snapshots_are_limited_and_a_missing_one_is_named():
    plant = Steered(small_rig()).at(1, "restore")
    for number in range(33):
        plant.at(2, "save", name=str(number))
    plant.at(3, "save", name="0").run(5)
    errors = [str(error) for reply in plant.replies if (error := reply.exception())]
    assert len(errors) == 2 and "no snapshot named 'default'" in errors[0] and "32 snapshots" in errors[1]


def test_an_answer_that_is_held_across_new_gains_keeps_its_own_feedthrough():
    plant = Steered(small_rig({"loop.coupling": "implicit"}), delays={10: None, 11: None}).at(10, "gains", scale=4)
    feedthrough = plant.run(20).trace["feedthrough_angle"]
    assert feedthrough[11:13].tolist() == [feedthrough[10]] * 2
    assert feedthrough[13] == pytest.approx(4 * feedthrough[10])
