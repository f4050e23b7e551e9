"""The subscriber against a publisher that the test plays, so that what is lost can be chosen."""

import msgpack
import pytest
import zmq

import hil
from tests.support.processes import PATIENCE_S


@pytest.fixture
def stream(ipc):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind(ipc)
        with hil.Subscriber(ipc, timeout=PATIENCE_S) as subscriber:
            socket.recv()
            yield subscriber, lambda topic, payload: socket.send_multipart([topic, msgpack.packb(payload)])


def event(number, kind="late", tick=0):
    return {"number": number, "kind": kind, "tick": tick}


def test_ticks_that_never_came_are_counted_and_no_event_comes_twice(stream):
    subscriber, publish = stream
    publish(b"events", event(6))
    for _ in range(2):
        publish(b"info", {"format": 1, "run": "a", "columns": ["tick", "time"], "events": [event(5), event(6)]})
    for ticks in ([10, 11], [12], [20, 21]):
        publish(b"samples", [{"tick": tick, "time": tick / 10} for tick in ticks])
    publish(b"a later topic", 1)
    publish(b"events", event(7, "ended", 25))
    assert [batch["tick"].tolist() for batch in subscriber] == [[10, 11], [12], [20, 21]]
    assert subscriber.dropped == 7 + 4 and [one["number"] for one in subscriber.events] == [5, 6, 7]


def test_a_new_run_ends_the_old_ones_iteration(stream):
    subscriber, publish = stream
    for run, tick in (("a", 0), ("a", 5), ("b", 0)):
        publish(b"info", {"format": 1, "run": run, "columns": ["tick"], "events": []})
        publish(b"samples", [{"tick": tick}])
    assert len(list(subscriber)) == 2 and (subscriber.info["run"], subscriber.dropped) == ("a", 4)


def test_another_publishers_messages_and_silence_are_errors(stream, ipc):
    subscriber, publish = stream
    publish(b"info", "hello")
    with pytest.raises(hil.HilError, match="not telemetry"):
        list(subscriber)
    with hil.Subscriber(f"{ipc}-none", timeout=0.1) as silent, pytest.raises(hil.HilError, match="no telemetry came"):
        list(silent)
