"""Each of today's ends is played the bytes that the release's other end sent, and must answer as the release did."""

import msgpack
import pytest
import zmq

from tests.release import uses
from tests.release.uses import BOARDS, COUPLINGS, ECHO, HELLO, SENSE, START, STORED, TICKS, framed, payload_of, stored
from tests.support.processes import ANY_PORT

each_coupling = pytest.mark.parametrize("coupling", COUPLINGS)
each_board = pytest.mark.parametrize("kind", BOARDS)


def lines(name):
    return [line.split() for line in (STORED / f"{name}.txt").read_text().splitlines()]


def differences(found, released, place="message"):
    """List where a message departs from the released one. It may have more keys, and more items at its end."""
    if isinstance(released, dict) and isinstance(found, dict) and found.keys() >= released.keys():
        return [line for key in released for line in differences(found[key], released[key], f"{place}.{key}")]
    if isinstance(released, list) and isinstance(found, list) and len(found) >= len(released):
        return [line for n, item in enumerate(released) for line in differences(found[n], item, f"{place}[{n}]")]
    same = found == (pytest.approx(released, rel=1e-9, abs=0) if isinstance(released, float) else released)
    return [] if same else [f"{place} is {found!r}, and was {released!r}"]


def play(coupling, part, send, receive):
    """Send the stored frames of one `part`, and return where the other end departs from the rest."""
    frames = [(sender, bytes.fromhex(text)) for sender, text in lines(f"protocol-{coupling}")]
    then = now = msgpack.packb(msgpack.unpackb(frames[1][1])[1]["session"])
    seen, found = set(), []
    for sender, frame in frames:
        if sender == part:
            send(frame.replace(then, now, 1))
            continue
        while not uses.is_new(heard := receive(), seen):
            pass
        message = msgpack.unpackb(heard)
        if message[0] == "welcome":
            now = msgpack.packb(message[1]["session"])
        if found := differences(message, msgpack.unpackb(frame.replace(then, now, 1)), message[0]):
            break
    return found


@each_coupling
def test_the_plant_sends_the_released_controller_the_same_senses(coupling, start):
    plant = uses.serve(start, COUPLINGS[coupling], TICKS, "--set", "beam.elements=6")
    _, commands, endpoint = plant.sockets()
    with uses.zmq_socket(zmq.DEALER) as link, uses.retuned(commands):
        link.connect(endpoint)
        assert play(coupling, "controller", link.send, link.recv) == []
    summary = plant.finish()
    assert summary["rejected_messages"] == 0
    assert summary["verified"] is True


@each_coupling
def test_the_controller_answers_the_released_plant_with_the_same_voltages(coupling, start):
    with uses.zmq_socket(zmq.ROUTER) as link:
        link.bind(ANY_PORT)
        controller = start("controller", COUPLINGS[coupling], "--endpoint", link.last_endpoint.decode())
        peer = None

        def receive():
            nonlocal peer
            peer, frame = link.recv_multipart()
            return frame

        assert play(coupling, "plant", lambda frame: link.send_multipart([peer, frame]), receive) == []
        assert controller.finish()["rejected_messages"] == 0


def board_frames(kind):
    return [(bytes.fromhex(sent), bytes.fromhex(reply)) for sent, reply in lines(f"board-{kind}")]


def in_session(frame, session):
    payload = payload_of(frame)
    return framed(payload[:1] + bytes([session]) + payload[2:])


def without_session(frames):
    """Return the hello, the start and the senses in session 0. An echo may hold any bytes, so those are left out."""
    kinds = [(frame, payload_of(frame)[0]) for frame, _ in frames]
    return [frame if kind == HELLO else in_session(frame, 0) for frame, kind in kinds if kind in (HELLO, START, SENSE)]


@each_board
@pytest.mark.parametrize("header", ["released", "exported"])
def test_the_core_answers_the_released_bridge_with_the_same_bytes(kind, header, command):
    """The build includes core_user.c, which holds the core's headers to their released declarations."""
    board = uses.build_board(command, kind, STORED / f"coefficients-{kind}.h" if header == "released" else None)
    frames = board_frames(kind)
    assert [(sent, board(sent)) for sent, _ in frames] == frames


@each_board
def test_the_bridge_sends_the_released_board_the_same_senses(kind, start):
    frames, released = board_frames(kind), stored("boards")[kind]
    replies = {(payload[0], payload[2:4]): reply for sent, reply in frames if (payload := payload_of(sent))}

    def board(frame):
        payload = payload_of(frame)
        if payload[0] == ECHO:
            return framed(b"\x84" + payload[1:])
        reply = replies[payload[0], payload[2:4]]
        if payload[0] == HELLO:
            return reply.split(b"\0")[-2] + b"\0"  # without the notice that follows a reset
        return in_session(reply, payload[1])

    passed, plant, bridge = uses.bridge_session(start, kind, board)
    assert [frame for frame, _ in passed if frame != framed(payload_of(frame))] == []
    assert without_session(passed) == without_session(frames)
    assert plant["energy"]["port_work"] == pytest.approx(released["port_work"], rel=1e-9, abs=0)
    assert plant["verified"] is True
    assert uses.keys(bridge) >= set(released["keys"])
