"""A slip in the handshake gets an error that its sender receives. A message that is only stale gets none."""

import json
import math
from types import SimpleNamespace

import msgpack
import pytest
import zmq

from tests.support.fake_link import FakeLink, Script, serve
from tests.support.processes import PATIENCE_S, Foreign
from tests.support.rigs import small_rig
from tests.support.threads import PATIENT, served

RIG = small_rig({"piezo.actuator_gain.angle": 1e-6, "service.timeout": 0.01})
HELLO = ["hello", {"protocol": 1}]
OLD_SESSION = 987_654_321  # as an earlier plant may have given


def listener(link, name=b"peer"):
    """Return the list of what a new peer receives."""
    received = []
    link.peers[name] = SimpleNamespace(receive=received.append)
    return received


def replies_to(*messages):
    """Send the messages a millisecond apart. A function among them is given the session of the welcome."""
    link = FakeLink()
    received = listener(link)
    for time, message in enumerate(messages):
        if callable(message):
            link.at(time, lambda at=time, make=message: link.deliver(at, b"peer", make(received[0][1]["session"])))
        else:
            link.deliver(time, b"peer", message)
    link.at(len(messages), link.stop.set)
    serve(link, RIG, 100)
    return received


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (b"\xc1\xff", "not one msgpack value"),
        (json.dumps(HELLO).encode(), "JSON text"),
        (b"hello", "plain text"),
        (msgpack.packb(HELLO)[:-2], "cut short"),
        (msgpack.packb("hello") + msgpack.packb(HELLO[1]), "more bytes follow"),
        (b"\x92\xa5hello\xd4r@\x91\xa8protocol\x01", "useRecords"),
        ({"hello": {"protocol": 1}}, "must be an array that starts with its kind"),
        (["Hello\x1b", {}], "but it is the text 'Hello\\x1b'"),
        (["hello", 1], "the hello's second item must be a map, but it is 1"),
        (["hello"], "the hello's protocol must be the number 1 or 2, but it is missing"),
        (["hello", {"protocol": "1"}], "the hello's protocol must be the number 1 or 2, but it is the text '1'"),
        (["hello", {"protocol": 1.5}], "the hello's protocol"),
        (["welcome", {}], "a controller does not send welcome"),
        (["ready", 0, {}], "say hello and wait for the welcome: the ready's session"),
        (["drive", 1, 0, 0.0, 0.0], "say hello and wait for the welcome: the drive's session"),
        (["drive", None, 0, 0.0, 0.0], "the drive's session must be a whole number"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_slip_in_a_first_message_is_answered(message, words):
    [[kind, details]] = replies_to(message)
    assert kind == "error"
    assert words in details["message"]


@pytest.mark.parametrize("key", [{"name": 7}, {"resume": "70000"}, {"tunable": "yes"}])
def test_an_optional_key_of_the_wrong_type_is_ignored_as_it_always_was(key):
    [[kind, _]] = replies_to(["hello", {"protocol": 1, **key}])
    assert kind == "welcome"


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda session: ["ready", {}], "the ready's session must be a whole number"),
        (lambda session: ["ready", str(session), {}], "the ready's session must be a whole number"),
        (lambda session: ["ready", session + 1, {}], "the ready's session must be the session of the welcome"),
        (lambda session: ["ready", session, [0.0, 0.0]], "the ready's third item must be a map"),
        (lambda session: ["drive", session, 0, 0.0, 0.0], "a drive came before the ready"),
    ],
)
def test_a_slip_after_the_welcome_is_answered_and_a_sound_ready_still_counts(slip, words):
    _, error, sense, *_ = replies_to(HELLO, slip, lambda session: ["ready", session, {}])
    assert error[1]["code"] == "bad-message"
    assert words in error[1]["message"]
    assert sense[0] == "sense"


@pytest.mark.parametrize(
    "stale",
    [
        ["ready", OLD_SESSION, {}],
        ["drive", OLD_SESSION, 0, 1.0, 0.0],
        ["drive", OLD_SESSION, 500, math.nan, 0.0],
        ["bye", OLD_SESSION, {}],
        b"",
    ],
)
def test_what_is_left_from_an_earlier_plant_gets_no_error(stale):
    assert [message[0] for message in replies_to(stale, HELLO)] == ["welcome"]


@pytest.mark.parametrize("time", [2.5, 30])
def test_a_controller_gets_no_error_in_its_session_or_after_a_timeout(time):
    link = FakeLink()
    script = Script(link, delays=dict.fromkeys(range(4, 50)))

    def send():
        script.say("drive", script.session, 2, math.inf, 0.0)
        script.say("drive", script.session, 1, 0.0, 0.0)
        script.say("ready", script.session, {})
        script.say("log", "text")

    link.at(time, send)
    assert serve(link, RIG, 40).summary["rejected_messages"] >= 2
    assert script.got("bye")[0][1] == {"reason": "timeout"}
    assert not script.got("error")


def test_a_flood_of_garbage_gets_few_replies_and_leaves_some_for_another_peer():
    link = FakeLink()
    Script(link)
    flood, other = listener(link, b"flood"), listener(link, b"other")
    for index in range(5000):
        link.deliver(index / 100, b"flood", [f"kind {index}"])
    link.deliver(55, b"other", b"hello")
    link.deliver(1100, b"flood", b"hello")
    run = serve(link, RIG, 1200)
    assert run.acted == list(range(1, 1201))
    assert (len(flood), len(other)) == (32 + 1, 1)
    assert len([line for line in run.log if line.startswith("rejected")]) == 2


def ask(endpoint, kind, frames, **options):
    with zmq.Context() as context, context.socket(kind) as peer:
        for name, value in {"linger": 0, "rcvtimeo": 1000 * PATIENCE_S, **options}.items():
            setattr(peer, name, value)
        peer.connect(endpoint)
        peer.send_multipart(frames)
        *envelope, reply = peer.recv_multipart()
    return envelope, msgpack.unpackb(reply)[1]["message"]


@pytest.mark.parametrize("link", ["libzmq", "direct"])
def test_each_kind_of_socket_receives_its_error_before_and_during_a_run(link):
    hello = msgpack.packb(HELLO)
    cases = [
        (zmq.REQ, [hello], {}, [], "use a DEALER socket"),
        (zmq.REQ, [hello], {"req_correlate": 1}, [], "use a DEALER socket"),
        (zmq.DEALER, [b"", hello], {}, [b""], "empty delimiter frame"),
        (zmq.DEALER, [b"hello", hello], {}, [], "several frames"),
        (zmq.DEALER, [bytes(2 << 20)], {}, [], "larger than 1 MiB"),
        (zmq.DEALER, [b'["hello"]'], {}, [], "JSON"),
    ]

    def try_case(endpoint, kind, frames, options, envelope, words):
        found, message = ask(endpoint, kind, frames, **options)
        assert found == envelope
        assert words in message

    def control(endpoint, stop):
        for case in cases:
            try_case(endpoint, *case)
        waiting = dict(zip(range(20, 200, 20), cases, strict=False))
        with Foreign(endpoint) as peer:
            peer.join()
            while (message := peer.receive())[0] == "sense":
                if case := waiting.pop(message[2], None):
                    try_case(endpoint, *case)
                peer.send("drive", *message[1:3], message[2] + 1, 0)

    run = served(small_rig(PATIENT), 200, link, control)
    assert run.trace["voltage_angle"].tolist() == list(range(201))
    assert run.summary["rejected_messages"] == 2 * len(cases)
    assert run.summary["compiled_ticks"] > 100
