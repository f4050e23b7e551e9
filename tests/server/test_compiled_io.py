"""The compiled loop on real links. Lockstep, or waiting for late answers, makes each outcome certain."""

import gc
import sys
import threading
import tracemalloc

import msgpack
import numpy as np
import pytest

import hil
from hil.diagnostics.timing_run import timing_run
from hil.host.realtime import RealtimeSettings
from hil.server.commands.dispatcher import Pause
from hil.simulation.changes import prepare
from tests.support.processes import PATIENCE_S, Foreign, until
from tests.support.rigs import assert_same_bits, small_rig
from tests.support.threads import PATIENT, built_in, plant, served

LINKS = ("libzmq", "direct")


def bimorph(**loop):
    return hil.load_config("bimorph", PATIENT | {f"loop.{key}": value for key, value in loop.items()})


def foreign(answer):
    """`answer` is given the socket and each sense's session and tick, and returns True to hang up."""

    def control(endpoint, stop):
        with Foreign(endpoint) as peer:
            peer.join()
            while (message := peer.receive())[0] != "bye":
                if message[0] == "sense" and answer(peer, *message[1:3]):
                    return

    return control


def numbered(peer, session, tick):
    peer.send("drive", session, tick, tick + 1.0, 0.0)


@pytest.mark.parametrize("lockstep", [True, False])
@pytest.mark.parametrize("loop", [{}, {"delay_ticks": 3}, {"coupling": "implicit"}], ids=str)
@pytest.mark.parametrize(("near", "far"), [(near, far) for near in LINKS for far in LINKS])
def test_every_pair_of_links_gives_the_bits_of_simulate(near, far, loop, lockstep):
    config = bimorph(**loop).updated({"service.speed": 2})
    run = served(config, 300, near, built_in(config, far), lockstep)
    assert_same_bits(run.trace, hil.simulate(config, 0.3).trace, ignoring=["missed"])
    assert run.summary["compiled_ticks"] > 250 * lockstep - 1 and run.returned["answers"] == 300
    assert run.summary["missed_replies"] == run.trace["missed"].sum() and run.summary["model_error"] == {"angle": 0}
    assert run.summary["lateness_us"]["count"] == 300 * (not lockstep) and not run.summary["rejected_messages"]


@pytest.mark.parametrize(("name", "delay"), [("paper", 0), ("laminate", 0), ("bimorph", 2)])
@pytest.mark.parametrize("speed", [50, 1e6])
def test_in_one_process_the_paced_loop_gives_the_bits_of_simulate(name, delay, speed):
    config = hil.load_config(name, {"service.speed": speed, "loop.delay_ticks": delay})
    run = served(config, 1000, "in-process", lockstep=False)
    assert_same_bits(run.trace, hil.simulate(config, 1000 * config.loop.time_step).trace)
    summary, tallies = run.summary, [note["count"] for _, note in run.notes if note.get("kind") == "overrun"]
    assert summary["compiled_ticks"] > 900 and summary["clock_error_s"] >= 0 and summary["overruns"] == sum(tallies)
    assert summary["overruns"] > 900 or speed == 50


@pytest.mark.parametrize(("policy", "ending"), [("trip", "tripped"), ("slip", "duration")])
def test_the_other_overrun_policies_still_act(policy, ending):
    config = bimorph().updated({"service.speed": 1e6, "service.overrun_policy": policy})
    summary = served(config, 100, "in-process", lockstep=False).summary
    assert summary["stop_reason"] == ending and (summary["slipped_s"] > 0) == (policy == "slip")


def test_a_limit_stops_the_compiled_loop_on_the_tick_that_it_stops_simulate():
    config = hil.load_config("paper", {"loop.coupling": "sampled", "service.speed": 1e4})
    run, offline = served(config, 100_000, "in-process", lockstep=False), hil.simulate(config, 1000)
    assert run.summary["trip_cause"] == offline.summary["trip_cause"] is not None
    assert_same_bits(run.trace, offline.trace)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("first", [1, 250, 65_530, 2**32 - 5])
def test_every_width_of_tick_number_is_written_and_read(link, first):
    with plant(small_rig(PATIENT), None, link, foreign(numbered)) as run:
        service = run.service
        service.executor.process_commands()
        service.rig.kernel.states["tick"] = first
        service.rig.kernel.states["max_deflection"] = service.rig.kernel.states["max_energy"] = np.inf
        service.advance(first + 140)
        assert service.finish()["compiled_ticks"] > 100
    assert run.trace["voltage_angle"][1:].tolist() == list(range(first + 1, first + 141))


@pytest.mark.parametrize("link", LINKS)
def test_whatever_else_comes_is_left_to_the_session_and_counted_once(link):
    def answer(peer, session, tick):
        right, first_time = ["drive", session, tick, tick + 1, 0], tick not in seen
        seen.add(tick)
        if first_time and tick % 10 == 5 and tick < 10 * len(wrong):
            message = wrong[tick // 10](session, tick)
            peer.send_frames(*message) if isinstance(message[0], bytes) else peer.send(*message)
        if first_time:
            forms = [right, [*right, "extra"], [*right[:3], tick + 1.0, -0]]
            peer.send_frames(msgpack.packb(forms[(tick % 7 == 0) + 2 * (tick % 7 > 2)], use_single_float=tick % 2))

    seen = set()
    wrong = [
        lambda session, tick: ["drive", session, tick, float("nan"), 0.0],
        lambda session, tick: ["drive", session, tick, 0.0, 1e39],
        lambda session, tick: ["drive", session + 1, tick, 9.0, 9.0],
        lambda session, tick: ["drive", session, tick + 1, 9.0, 9.0],
        lambda session, tick: ["drive", session, tick + 0.5, 9.0, 9.0],
        lambda session, tick: ["drive", session, tick, True, 9.0],
        lambda session, tick: [msgpack.packb(["drive", session, tick, 9.0, 9.0])[:-1]],
        lambda session, tick: [msgpack.packb(["drive", session, tick, 9.0, 9.0]) + b"\0"],
        lambda session, tick: [msgpack.packb(["drive", session, tick, 9.0, 9.0])] * 2,
        lambda session, tick: [b""],
        lambda session, tick: [bytes(2 << 20)],
        lambda session, tick: ["drive", session, tick - 1, 9.0, 9.0],
    ]
    run = served(small_rig(PATIENT), 150, link, foreign(answer))
    assert run.trace["voltage_angle"].tolist() == list(range(151)) and not run.trace["voltage_deflection"].any()
    assert (run.summary["rejected_messages"], run.summary["duplicate_replies"]) == (len(wrong) - 1, 1)
    assert run.summary["compiled_ticks"] > 50 and run.summary["round_trip_us"]["count"] == 150


@pytest.mark.parametrize("link", LINKS)
def test_a_second_peer_is_refused_and_cannot_drive_even_with_the_sessions_number(link):
    def answer(peer, session, tick):
        if tick == 50 and not refusals:
            with Foreign(peer.endpoint) as second:
                second.send("drive", session, tick, 9.0, 9.0)
                second.send("hello", {"protocol": 1})
                refusals.append(second.receive()[1]["code"])
        numbered(peer, session, tick)

    refusals = []
    run = served(small_rig(PATIENT), 100, link, foreign(answer))
    assert run.trace["voltage_angle"].tolist() == list(range(101))
    assert refusals == ["busy"] and run.summary["rejected_messages"] == 1


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("delay", [0, 2])
def test_an_answer_that_never_comes_is_missed_and_the_last_that_came_is_held(link, delay):
    config = small_rig({"service.timeout": float("inf"), "loop.delay_ticks": delay, "piezo.actuator_gain.angle": 1e-6})
    run = served(config, 400, link, foreign(lambda *sense: sense[2] % 50 != 49 and numbered(*sense)), False)
    missed, acted = run.trace["missed"][1 + delay :] > 0, run.trace["voltage_angle"][1 + delay :]
    assert missed[49::50].all() and run.summary["missed_replies"] == missed.sum()
    assert acted.tolist() == np.maximum.accumulate(np.arange(1, len(acted) + 1) * ~missed).tolist()
    assert run.summary["lateness_us"]["count"] == 400 and not run.summary["duplicate_replies"]


@pytest.mark.parametrize("link", LINKS)
def test_a_controller_that_hangs_up_in_mid_run_is_followed_by_another(link):
    def control(endpoint, stop):
        foreign(lambda *sense: sense[2] == 60 or numbered(*sense))(endpoint, stop)
        until(lambda: run.service.end.session is None)
        foreign(numbered)(endpoint, stop)

    with plant(small_rig(PATIENT), 120, link, control) as run:
        summary = run.service.run()
    assert run.trace["voltage_angle"].tolist() == list(range(121)) and summary["sessions"] == 2


@pytest.mark.parametrize("link", [*LINKS, "in-process"])
def test_commands_reach_the_compiled_loop_and_land_on_the_tick_that_they_report(link):
    def steer():
        try:
            until(lambda: service.pacer.state["compiled_ticks"])
            change = prepare(
                config, service.live_rig.rig_status(), {"command": "gains", "set": {"angle": {"d": 1e-30, "k": 1e-3}}}
            )
            replies.append(service.executor.queue.post(change).result(PATIENCE_S))
            replies.append(service.executor.queue.post(Pause(500)).result(PATIENCE_S))
        finally:
            service.end.stop.set()

    tap = {"target": "tip-force", "kind": "noise", "amplitude": 0.01}
    config, replies = bimorph().updated({"disturbances": [tap]}), []
    with plant(config, None, link, built_in(config, link), lockstep=False) as run:
        service = run.service
        (steering := threading.Thread(target=steer)).start()
        summary = service.run()
        steering.join()
    volts, landed = run.trace["voltage_angle"], replies[0]["tick"]
    spring = -1e-3 * run.trace["tip_angle"][:-1] / service.rig.interface.actuator_gain[0]
    assert np.isclose(volts[1:], spring, rtol=1e-9, atol=0).tolist() == [tick >= landed for tick in range(len(spring))]
    assert summary["ticks"] == replies[1]["tick"] == len(volts) - 1 >= landed + 500


def test_a_long_run_makes_no_garbage_and_keeps_no_memory():
    config = bimorph().updated({"service.speed": 1e6})
    with plant(config, None, "in-process", lockstep=False) as run:
        run.service.executor.process_commands()
        tracemalloc.start()
        sizes = []
        gc.collect()
        gc.disable()
        for end in range(500, 200_001, 500):
            run.service.advance(end)
            run.notes.clear()
            sys._clear_type_cache()  # it keeps a few thousand names that numba has looked up
            sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        gc.enable()
        assert gc.collect() == 0
    assert sizes[-1] - sizes[100] < 50 * 300  # this test's own list takes 40 bytes a turn


def test_a_motion_that_dies_away_never_holds_a_denormal_and_python_keeps_its_own():
    trace = hil.simulate(hil.load_config("bimorph", {"initial.tip_deflection": 1e-290}), 5).trace
    for name in ("tip_deflection", "charge_angle", "voltage_angle", "beam_energy"):
        values = np.abs(trace[name][1:])
        assert ((values == 0) | (values >= np.finfo(float).tiny)).all(), name
    assert abs(trace["tip_deflection"][-1]) < 1e-300 and np.finfo(float).tiny / 4 > 0


def test_a_period_beyond_the_clocks_range_can_still_be_stopped():
    config = hil.load_config("paper", {"loop.time_step": 1e4, "service.speed": 1e-6})
    with plant(config, None, "in-process", lockstep=False) as run:
        threading.Thread(target=lambda: until(lambda: run.service.rig.tick) and run.service.end.stop.set()).start()
        assert run.service.run()["ticks"] == 1


def test_a_plant_whose_rows_nobody_takes_ends_with_the_summary_of_simulate():
    config = hil.load_config("bimorph", {"service.speed": 1e6})
    served = hil.serve(config, 3, link="in-process").summary
    with timing_run(config, "in-process", (RealtimeSettings(),) * 2, threading.Event()) as service:
        service.pacer.retime(0, 1e9)
        service.advance(3000)
        assert service.finish()["energy"] == served["energy"] == hil.simulate(config, 3).summary["energy"]
