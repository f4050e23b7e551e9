"""Seeded damage to messages: the parser refuses or understands, and compiled code takes nothing that it would not."""

import random
import socket
import struct

import msgpack
import numpy as np
import pytest

from hil.errors import HilError
from hil.link.client import Client
from hil.link.messages import MalformedError, decode
from hil.link.samples import SampleCodec
from hil.link.transport.compiled_io import EXPECTED, NOTHING, Wire, receive
from hil.link.transport.direct import DirectRouter
from hil.numerics.jit import compiled
from tests.link.test_zmtp import OPENING, frame
from tests.support.fake_link import FakeLink

WELCOME = {"protocol": 1, "session": 7, "time_step": 1e-3, "coupling": "sampled", "delay_ticks": 0, "speed": 1}
SOUND = [
    ["hello", {"protocol": 1, "name": "x", "model": {"angle": {"d": 1.0}}}],
    ["welcome", WELCOME | {"sensor_gain": [1.0, 1.0], "actuator_gain": [1.0, 1.0]}],
    ["ready", 7, {"feedthrough": [0.0, 0.0]}],
    ["sense", 7, 300, 1.5, -2.5],
    ["drive", 7, 300, 1.5, -2.5],
    ["tune", 7, {"angle": {}}],
    ["bye", 7, {"reason": "duration"}],
    ["error", {"code": "busy", "message": "wait", "retry_for": 1.0}],
]


def damaged(chance, data):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        at, marks = chance.randrange(len(data) + 1), [0, 0x7F, 0x80, 0x90, 0xC0, 0xCA, 0xCB, 0xCC, 0xCF, 0xD3, 0xFF]
        data[at : at + chance.choice([0, 1, 1, 1, 8])] = chance.choice(
            [chance.randbytes(1), [chance.choice(marks)], []]
        )
    return bytes(data)


def test_a_damaged_message_is_refused_or_has_the_types_of_its_kind():
    chance, taken = random.Random(0), 0
    for _ in range(20_000):
        try:
            kind, *items = decode(damaged(chance, msgpack.packb(chance.choice(SOUND))))
        except MalformedError:
            continue
        like, taken = next(message for message in SOUND if message[0] == kind)[1:], taken + 1
        assert list(map(type, items)) == list(map(type, like))
        assert all(abs(item) < 3.5e38 for item in items if type(item) is float)
    assert 1000 < taken < 15_000


def test_a_controller_fed_damaged_messages_raises_nothing_but_a_refusal():
    chance, link, events = random.Random(1), FakeLink(), 0
    (client := Client(link, lambda line: None)).seek("fuzzed", None, tunable=True)
    for _ in range(10_000):
        message = msgpack.packb(chance.choice(SOUND))
        link.deliver(0, b"", damaged(chance, message) if chance.random() < 0.8 else message)
        try:
            events += client.next_event() is not None
        except HilError as error:
            assert "refused" in str(error)
    assert events > 100 and client.rejected_messages > 5000


@compiled
def heard(wires, tick):
    return receive(wires, tick, tick + 1)[0]


def test_compiled_code_takes_only_what_the_parser_reads_as_the_same_answer_and_hands_back_the_rest(ipc):
    chance, taken = random.Random(2), 0
    with DirectRouter(ipc) as router, socket.socket(socket.AF_UNIX) as peer:
        peer.connect(ipc.removeprefix("ipc://"))
        peer.sendall(OPENING + frame(b""))
        name, wire = router.receive(router.now() + 10**11)[0], Wire(router, ("sense", 2), ("drive", 2))
        for _ in range(10_000):
            tick = chance.choice([0, 127, 300, 2**32])
            values = [chance.choice([0, 200, -1, 1.5, 3e38, 2**63]) for _ in range(2)]
            sound = msgpack.packb(["drive", 7, tick, *values], use_single_float=chance.random() < 0.3)
            peer.sendall(frame(body := damaged(chance, sound) if chance.random() < 0.9 else sound))
            assert wire.borrow(name, 7)
            found = heard(wire.records, tick)
            wire.give_back()
            assert found != NOTHING
            if found == EXPECTED:
                assert decode(body) == ["drive", 7, tick, *wire.records["values"][0, :2]]
                taken += 1
            else:
                assert router.receive(0) == (name, body)
    assert 500 < taken < 5000


def test_samples_read_the_same_by_the_quick_way_and_as_msgpack():
    chance, codec = random.Random(3), SampleCodec(["tick", "time", "missed"])
    for count in (1, 15, 16, 512):
        rows = np.array([[2**40 + row, struct.unpack("d", chance.randbytes(8))[0], row % 2] for row in range(count)])
        maps = msgpack.unpackb(payload := codec.encode(rows))
        for batch in (codec.decode(payload), codec.decode(msgpack.packb(maps))):
            np.testing.assert_array_equal(np.column_stack(list(batch.values())), rows)
        assert type(maps[0]["tick"]) is int
    with pytest.raises(ValueError):
        codec.decode(payload[:-1])
