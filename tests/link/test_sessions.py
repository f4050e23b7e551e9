"""The plant's side of protocol 1, on a fake clock."""

import math
from concurrent.futures import Future

import msgpack
import numpy as np
import pytest

from hil.control.admission import Admission
from tests.support.fake_link import MS, AdmitAll, FakeLink, Script, serve
from tests.support.rigs import small_rig

RIG = small_rig({"piezo.actuator_gain.angle": 1e-6, "service.timeout": 0.01})
IMPLICIT = RIG.updated({"loop.coupling": "implicit"})


@pytest.fixture
def link():
    return FakeLink()


def test_the_welcome_describes_the_port_and_the_first_sense_is_tick_0(link):
    script = Script(link)
    serve(link, RIG.updated({"piezo.sensor_gain.angle": 2}), 1)
    [[welcome]] = script.got("welcome")
    fixed = {
        "protocol": 1,
        "time_step": 0.001,
        "coupling": "sampled",
        "sensor_gain": [2, 1],
        "actuator_gain": [1e-6, 1],
    }
    assert welcome.items() >= fixed.items()
    assert script.got("sense") == [[welcome["session"], 0, pytest.approx(3), pytest.approx(1)]]


MALFORMED = {
    "empty": lambda session: b"",
    "not msgpack": lambda session: b"\xc1",
    "cut short": lambda session: msgpack.packb(["drive", session, 2, 9.0, 0.0])[:-3],
    "two values": lambda session: msgpack.packb(["drive", session, 2, 9.0, 0.0]) * 2,
    "huge length": lambda session: b"\xdd\xff\xff\xff\xff",
    "deep": lambda session: b"\x91" * 100_000,
    "bad text": lambda session: b"\x91\xa1\xff",
    "array as a key": lambda session: b"\x92\xa5hello\x81\x90\x01",
    "not an array": lambda session: {"drive": 1},
    "unknown kind": lambda session: ["steer", session],
    "wrong direction": lambda session: ["sense", session, 2, 9.0, 0.0],
    "too few items": lambda session: ["drive", session, 2, 9.0],
    "NaN": lambda session: ["drive", session, 2, math.nan, 0.0],
    "infinity": lambda session: ["drive", session, 2, 0.0, -math.inf],
    "overflowing": lambda session: ["drive", session, 2, 1e300, 0.0],
    "text for a number": lambda session: ["drive", session, 2, "9", 0.0],
    "boolean for a number": lambda session: ["drive", session, 2, True, 0.0],
    "future tick": lambda session: ["drive", session, 3, 9.0, 0.0],
    "negative tick": lambda session: ["drive", session, -1, 9.0, 0.0],
    "another session": lambda session: ["drive", session + 1, 2, 9.0, 0.0],
    "another session's bye": lambda session: ["bye", session + 1, {}],
    "stray ready": lambda session: ["ready", session + 1, {}],
    "another protocol": lambda session: ["hello", {"protocol": 3}],
}


@pytest.mark.parametrize("kind", MALFORMED)
def test_a_malformed_message_is_counted_and_changes_nothing(link, kind):
    script = Script(link)
    link.at(2.01, lambda: link.deliver(2.02, script.peer, MALFORMED[kind](script.session)))
    run = serve(link, RIG, 5)
    assert run.acted == [1, 2, 3, 4, 5]
    assert (run.summary["rejected_messages"], run.summary["missed_replies"], run.summary["sessions"]) == (1, 0, 1)


def test_random_damage_to_a_hello_never_disturbs_the_run(link):
    Script(link)
    random = np.random.default_rng(1)
    for time in np.linspace(0.5, 49, 3000):
        frame = bytearray(msgpack.packb(["hello", {"protocol": 1, "name": "x", "resume": [1], "model": {"a": 1.0}}]))
        frame[random.integers(len(frame))] = random.integers(256)
        link.deliver(time, b"noise", bytes(frame))
    run = serve(link, RIG, 50)
    assert run.acted == list(range(1, 51)) and run.summary["rejected_messages"] > 1000
    assert len(run.log) < 3000 / 2


def test_another_peer_cannot_drive_with_the_sessions_number(link):
    script = Script(link)
    link.at(2.01, lambda: link.deliver(2.02, b"other", ["drive", script.session, 2, 9.0, 0.0]))
    run = serve(link, RIG, 4)
    assert run.acted == [1, 2, 3, 4] and run.summary["rejected_messages"] == 1


def test_float32_trailing_items_and_unknown_keys_are_taken(link):
    script = Script(link, delays={1: None}, hello={"colour": "red", 7: 8}, ready={"colour": "red"})

    def answer():
        link.deliver(1.2, script.peer, msgpack.packb(["drive", script.session, 1, 0.5, 0, {}], use_single_float=True))

    link.at(1.1, answer)
    run = serve(link, RIG, 3)
    assert run.acted == [1, 0.5, 3] and run.summary["rejected_messages"] == 0


def test_the_first_of_two_answers_counts(link):
    script = Script(link)
    link.at(1.15, lambda: script.say("drive", script.session, 1, 9.0, 0.0))
    run = serve(link, RIG.updated({"loop.delay_ticks": 1}), 4)
    assert run.acted == [0, 1, 2, 3] and run.summary["duplicate_replies"] == 1


def test_a_second_controller_is_refused_while_the_first_is_alive(link):
    Script(link, name="first")
    second = Script(link, start=2.5, name="second")
    run = serve(link, RIG, 6)
    [[error]] = second.got("error")
    assert error["code"] == "busy" and "first" in error["message"] and len(second.received) == 1
    assert run.acted == [1, 2, 3, 4, 5, 6] and run.summary["refused_controllers"] == 1


def test_a_killed_controller_is_replaced_in_a_new_session_at_the_present_tick(link):
    first = Script(link, name="first")
    first.die(2.5)
    second = Script(link, start=5.5, name="second")
    run = serve(link, RIG, 8)
    assert run.acted == [1, 2, 3, 0, 0, 0, 7, 8]
    assert second.session != first.session
    assert (run.summary["missed_replies"], run.summary["unattended_ticks"]) == (3, 3)


def test_a_bye_frees_the_port_and_zeroes_the_voltage(link):
    first = Script(link, name="first")
    link.at(2.5, lambda: first.say("bye", first.session, {"reason": "done"}))
    Script(link, start=3.5, name="second")
    assert serve(link, RIG, 6).acted == [1, 2, 3, 0, 5, 6]


def test_a_hello_from_the_holder_starts_a_new_session_unless_it_resumes(link):
    script = Script(link)
    link.at(1.5, lambda: script.say("hello", {"protocol": 1, "resume": script.session}))
    link.at(3.5, lambda: script.say("hello", {"protocol": 1}))
    run = serve(link, RIG, 6)
    assert len({welcome["session"] for [welcome] in script.got("welcome")}) == run.summary["sessions"] == 2
    assert run.acted == [1, 2, 3, 4, 5, 6]


def test_hellos_queued_by_a_controller_that_started_first_give_one_session(link):
    script = Script(link)
    for _ in range(20):
        script.say("hello", {"protocol": 1})
    run = serve(link, RIG, 3)
    assert run.acted == [1, 2, 3]
    assert (len(script.got("welcome")), run.summary["sessions"], run.summary["rejected_messages"]) == (1, 1, 0)


def test_a_hello_that_crosses_its_welcome_gets_a_new_one_and_the_first_ready_is_void(link):
    script = Script(link)
    script.say("hello", {"protocol": 1}, after=1)
    script.say = lambda *message, after=0: Script.say(script, *message, after=after or 2)
    run = serve(link, RIG, 3)
    assert run.acted == [1, 2, 3]
    assert (len(script.got("welcome")), run.summary["sessions"], run.summary["rejected_messages"]) == (2, 1, 0)


def test_a_controller_that_never_gets_ready_does_not_keep_the_port(link):
    stuck = Script(link, name="stuck")
    stuck.receive = stuck.received.append
    Script(link, start=2500, name="second")
    assert serve(link, RIG, 2).summary["controller"] == "second"


@pytest.mark.parametrize("ready", [{}, {"feedthrough": [1.0]}, {"feedthrough": [math.nan, 0]}])
def test_implicit_coupling_refuses_a_ready_without_a_feedthrough(link, ready):
    script = Script(link, ready=ready)
    link.at(10, link.stop.set)
    assert serve(link, IMPLICIT, 2).summary["ticks"] == 0
    assert script.got("error")[0][0]["code"] == "feedthrough"


def test_implicit_coupling_applies_the_feedthrough_within_the_tick(link):
    Script(link, ready={"feedthrough": [-3e6, -5.0]})
    trace = serve(link, IMPLICIT, 50).trace
    assert trace["voltage_angle"][1:] == pytest.approx(trace["tick"][1:] - 3e6 * np.diff(trace["charge_angle"]))
    assert trace["voltage_deflection"][1:] == pytest.approx(-5 * np.diff(trace["charge_deflection"]))


def test_a_controllers_name_cannot_write_to_the_terminal(link):
    Script(link, hello={"name": "a\x1b[2J\nb"})
    assert serve(link, RIG, 1).summary["controller"] == "a [2J b"


def test_between_slow_ticks_a_killed_controller_is_replaced_at_once(link):
    Script(link, name="first").die(1000)
    second = Script(link, start=2000, name="second")
    run = serve(link, RIG.updated({"service.speed": 1e-4}), 2)
    assert not second.got("error") and run.acted == [1, 2]


def test_it_is_the_last_model_declared_that_is_judged(link, monkeypatch):
    def review(policy, model):
        verdict = Future()
        admission = Admission(refusal=("not-spr", "") if model == "active" else None)
        link.at(link.clock / MS + 5, lambda: None if verdict.cancelled() else verdict.set_result(admission))
        return verdict

    monkeypatch.setattr(AdmitAll, "review", review)
    script = Script(link, hello={"model": "passive"})
    script.say("hello", {"protocol": 1, "model": "active"}, after=1)
    link.at(20, link.stop.set)
    serve(link, RIG, 2)
    assert [message[0] for message in script.received] == ["error"]
