"""The software controller's side of protocol 1, against a scripted plant on a fake clock."""

import math
from types import SimpleNamespace

import pytest

import hil
from hil.clients.controller import SoftwareController
from hil.config.schema import controller_of
from hil.control.interface import PlantInterface
from hil.control.law import Law
from tests.support.fake_link import FakeLink
from tests.support.rigs import small_rig

CONTROLLER = controller_of(small_rig())
PORT = PlantInterface(0.001, "sampled", (1.0, 1.0), (1.0, 1.0))


def welcome(session, **changes):
    return ["welcome", {"protocol": 1, "session": session, **vars(PORT), **changes}]


def bye(session, reason="duration"):
    return ["bye", session, {"reason": reason}]


def converse(*messages, gap=1, stay=False):
    """Feed the controller a message every `gap` ms. Returns its summary, and what it sent by kind."""
    link, sent = FakeLink(), {}
    link.peers[b""] = SimpleNamespace(receive=lambda message: sent.setdefault(message[0], []).append(message[1:]))
    for index, message in enumerate(messages, 1):
        link.deliver(index * gap, b"", message)
    link.at((len(messages) + 1) * gap, link.stop.set)
    return SoftwareController(link, CONTROLLER, link.stop, lambda line: None).run(stay), sent


def test_a_repeated_sense_gets_the_same_answer_and_does_not_step():
    first, second, third = (["sense", 7, tick, tick**2, 1.0] for tick in range(3))
    _, once = converse(welcome(7), first, second, third)
    summary, twice = converse(welcome(7), first, second, second, third, first)
    assert twice["drive"] == [once["drive"][index] for index in (0, 1, 1, 2)]
    assert (summary["answers"], summary["rejected_messages"]) == (3, 1)


def test_a_gap_in_the_ticks_is_elapsed_time_even_across_32_bits():
    start = 2**32 - 2
    summary, sent = converse(welcome(7), ["sense", 7, start, 0, 0], ["sense", 7, start + 4, 4, 8])
    law = Law(CONTROLLER, PORT)
    expected = [law.answer((float(tick), 2.0 * tick)) for tick in range(5)][-1]
    assert sent["drive"][1][:2] == [7, start + 4] and sent["drive"][1][2:] == pytest.approx(expected, rel=1e-12)
    assert summary["skipped_ticks"] == 3


def test_a_restarted_plant_meets_a_fresh_controller():
    run = [["sense", session, tick, tick + 1.0, 0.0] for session in (7, 8) for tick in range(2)]
    summary, sent = converse(welcome(7), *run[:2], welcome(8), *run[2:], bye(8))
    assert [drive[1:] for drive in sent["drive"][:2]] == [drive[1:] for drive in sent["drive"][2:]]
    assert (summary["sessions"], summary["stop_reason"]) == (2, "duration")


def test_silence_brings_a_hello_that_offers_to_resume():
    _, sent = converse(welcome(7), gap=700)
    assert sent["hello"][0][0]["model"]["angle"]["d"] == 0.02 and "resume" not in sent["hello"][0][0]
    assert sent["hello"][-1][0]["resume"] == 7
    assert sent["bye"] == [[7, {"reason": "interrupted"}]]


@pytest.mark.parametrize(
    ("reason", "stay", "sessions"),
    [
        ("duration", False, 1),
        ("tripped", False, 1),
        ("duration", True, 2),
        ("timeout", False, 2),
        ("interrupted", False, 2),
    ],
)
def test_the_controller_leaves_only_when_the_run_is_complete(reason, stay, sessions):
    assert converse(welcome(7), bye(7, reason), welcome(8), stay=stay)[0]["sessions"] == sessions


def test_malformed_messages_are_counted_and_get_no_answer():
    bad = [b"\xc1", ["sense", 7, 0, math.nan, 0], ["sense", 8, 0, 1, 1], welcome(9, time_step=0), bye(8), ["hello", {}]]
    summary, sent = converse(welcome(7), *bad)
    assert (summary["rejected_messages"], summary["sessions"]) == (len(bad), 1) and "drive" not in sent


def test_a_busy_plant_is_asked_again_for_as_long_as_a_dead_holder_could_last():
    busy = ["error", {"code": "busy", "message": "taken", "retry_for": 0.5}]
    assert converse(*[busy] * 25, welcome(7), gap=100)[0]["sessions"] == 1
    with pytest.raises(hil.HilError, match=r"refused this controller \(busy\): taken"):
        converse(*[busy] * 35, gap=100)


def test_a_plant_without_the_controllers_channel_is_an_error():
    with pytest.raises(hil.InputError, match="the plant has no such channel"):
        converse(welcome(7, sensor_gain=[1, 0]))


def test_a_failed_check_is_tried_again_but_not_for_ever():
    failed = ["error", {"code": "check-failed", "message": "gone"}]
    assert converse(failed, failed, welcome(7))[0]["sessions"] == 1
    with pytest.raises(hil.HilError, match="check-failed"):
        converse(failed, failed, failed)


def test_a_dismissed_controller_learns_that_the_run_is_over():
    assert converse(welcome(7), bye(7, "timeout"), bye(7))[0]["stop_reason"] == "duration"
