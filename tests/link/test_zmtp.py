"""The ZMTP parser alone. The bytes are written out from rfc.zeromq.org/spec/37."""

import random

import pytest

from hil.link.transport.zmtp import ProtocolError, Stream

GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"NULL" + bytes(16) + bytes(32)
READY = b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"
OPENING = GREETING + READY


def frame(body, flags=0, long=False):
    long = long or len(body) > 255
    return bytes([flags | 2 * long]) + len(body).to_bytes(8 if long else 1) + body


def messages(stream, *pieces):
    found = []
    for piece in pieces:
        stream.unread += piece
        found += iter(stream.take, None)
    return found


@pytest.mark.parametrize("seed", range(20))
def test_messages_are_the_same_wherever_the_reads_are_split(seed):
    chance, data, expected = random.Random(seed), OPENING, []
    for _ in range(30):
        body, kind = chance.randbytes(chance.choice([0, 1, 40, 255, 256, 5000])), chance.random()
        if kind < 0.2:
            data += frame(b"\x04PING\x00\x00" + body[:16], 4)
        else:
            data += frame(b"part", 1) * (kind < 0.4) + frame(body, long=kind > 0.8)
            expected.append(b"" if kind < 0.4 else body)
    step = chance.choice([1, 7, 300])
    assert messages(Stream(b"ROUTER"), *(data[at : at + step] for at in range(0, len(data), step))) == expected


def test_a_ping_is_answered_with_its_context_and_an_unknown_command_is_ignored():
    stream = Stream(b"ROUTER")
    messages(stream, OPENING)
    stream.unsent.clear()
    assert messages(stream, frame(b"\x04PING\x00\x0aabc", 4), frame(b"\x05OTHER", 4)) == []
    assert stream.unsent == b"\x04\x08\x04PONGabc"


def test_a_message_over_the_limit_is_skipped_without_being_held():
    stream = Stream(b"ROUTER")
    assert messages(stream, OPENING, b"\x02" + (2 << 20).to_bytes(8)) == [b""]
    for _ in range(32):
        assert messages(stream, b"\xff" * (1 << 16)) == [] and not stream.unread
    assert messages(stream, frame(b"next")) == [b"next"]


def test_a_peer_that_never_reads_costs_bounded_memory():
    stream = Stream(b"ROUTER")
    messages(stream, OPENING, frame(b"\x04PING\x00\x00" + bytes(16), 4) * 10_000)
    assert len(stream.unsent) < 70_000


@pytest.mark.parametrize(
    "data",
    [
        b"GET / HTTP/1.1",
        b"\xff" + bytes(8) + b"\x7f\x00\x05",
        b"\xff" + bytes(8) + b"\x7f\x01\x01",
        b"\xff" + bytes(8) + b"\x7f\x01\x05" + frame(bytes(256)),
        GREETING.replace(b"NULL\0", b"CURVE"),
        GREETING + frame(b"too early"),
        GREETING + frame(b"\x05ERROR\x02no", 4),
        GREETING + frame(b"\x05READY\x0bSocket-Type\x00\x00\x00\x03PUB", 4),
        GREETING + frame(b"\x05READY\x0bSocket-Type\xff\xff\xff\xffDEALER", 4),
        OPENING + b"\x02" + b"\xff" * 8,
    ],
)
def test_what_is_not_the_protocol_ends_the_connection(data):
    with pytest.raises(ProtocolError):
        messages(Stream(b"ROUTER"), data)


def test_damaged_bytes_raise_nothing_but_a_protocol_error():
    chance, refused = random.Random(0), 0
    sound = OPENING + frame(b"\x04PING\x00\x00a", 4) + frame(b"a", 1) + frame(bytes(300))
    for _ in range(5000):
        data = bytearray(sound)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(125)
            data[at : at + chance.randint(0, 2)] = chance.randbytes(chance.randint(0, 2))
        try:
            assert sum(map(len, messages(Stream(b"ROUTER"), data))) < len(data)
        except ProtocolError:
            refused += 1
    assert 500 < refused < 4900
