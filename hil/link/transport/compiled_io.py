"""Compiled I/O: sending and receiving `sense` and `drive` on a connection that a link has lent.

It reads only a well-formed message of the present session. Any other message is handed back to the link unread, so
that the Python code alone decides what every other message means.
"""

import ctypes
import select
import socket
import sys
import time
from functools import cache
from typing import Any

import numpy as np
import zmq

from hil.config.names import MAX_CHANNELS
from hil.link.messages import LARGEST_VALUE, MAX_MESSAGE_BYTES, encode
from hil.link.transport.base import (
    PREEMPTED_AGAIN_NS,
    PREEMPTED_NS,
    PREEMPTIONS,
    WARY_NS,
    ConnectionKind,
    Leftover,
    Link,
    Loan,
    Peer,
    Transport,
)
from hil.numerics.arrays import Floats, Records
from hil.numerics.intrinsics import call_c
from hil.numerics.jit import inner

SUPPORTED = sys.platform == "linux" and sys.maxsize > 2**32
NOTHING, EXPECTED, OTHER = range(3)

IN_PROCESS = int(ConnectionKind.IN_PROCESS)
_DIRECT = int(ConnectionKind.DIRECT)
_ROUTER = int(ConnectionKind.ROUTER)
_DONTWAIT = int(zmq.DONTWAIT)
_SNDMORE = int(zmq.SNDMORE)
_RCVMORE = int(zmq.RCVMORE)
_NOSIGNAL, _MONOTONIC = int(getattr(socket, "MSG_NOSIGNAL", 0)), getattr(time, "CLOCK_MONOTONIC", 0)
_FLOAT32, _FLOAT64, _UINT8, _INT8, _INT64, _NEGATIVE = 0xCA, 0xCB, 0xCC, 0xD0, 0xD3, 0xE0  # msgpack's marks
_SHORT_HEAD, _LONG_HEAD = 2, 9  # of a ZMTP frame: its flags, and then its size in one byte or in eight
_LONG, _LONGEST_SHORT = 2, 255  # the flag of a frame with a long head, and the largest size without that flag
_READ_BYTES = 4096
_PREFIX_BYTES, _NUMBER_BYTES = 32, 9
_OUTBOX_BYTES = _LONG_HEAD + _PREFIX_BYTES + (1 + MAX_CHANNELS) * _NUMBER_BYTES
_byte: Any = np.int64  # numba's `int` would keep it eight bits wide, and unsigned

_LIBC, _LIBZMQ = ("clock_gettime", "ppoll", "sched_yield", "send", "recv"), ("zmq_send", "zmq_recv", "zmq_getsockopt")
_BYTES = {"peer": 256, "sender": 256, "prefix": _PREFIX_BYTES, "outbox": _OUTBOX_BYTES, "inbox": MAX_MESSAGE_BYTES + 8}
_SIZES = ("peer_size", "sender_size", "prefix_size", "kind_size", "sent", "written", "read", "received", "holding")
_COUNTS = ("values_sent", "values_received")
_POLLING = ("busy_at", "preempted_at", "preemptions", "wary_until")
_WIRE = np.dtype(
    [
        (name, "i8")
        for name in (*_LIBC, *_LIBZMQ, *_SIZES, "lent", "kind", "handle", *_COUNTS, "spin", "awake", *_POLLING)
    ]
    + [(f"{name}_at", "i8") for name in (*_BYTES, "timespec", "pollfd", "option")]
    + [
        ("timespec", "i8", 2),
        ("pollfd", "i4", 2),
        ("option", "i8", 2),
        ("values", "f8", MAX_CHANNELS),
        ("session", "f8"),
    ]
    + [(name, "u1", size) for name, size in _BYTES.items()]
)
"""A prefix is the part of a message before its tick. The outbox has room for a long head, and then this end's prefix.

`prefix` is the other end's prefix. `values_sent` and `values_received` are the numbers of values in a message.
"""


@cache
def _functions() -> dict[str, int]:
    """Return the addresses of the C functions. An address in libzmq is 0 if this build of pyzmq hides it."""
    libc, libzmq = ctypes.CDLL(None), ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
    found = {name: getattr(libc, name) for name in _LIBC} | {name: getattr(libzmq, name, 0) for name in _LIBZMQ}
    return {name: ctypes.cast(function, ctypes.c_void_p).value or 0 for name, function in found.items()}


class Wire:
    """The buffers with which compiled code sends and receives messages on a link's connection.

    `sends` and `receives` each give a kind of message and the number of values in that message, as in ("drive", 2).
    `resize` changes those numbers for a new session.
    """

    def __init__(self, link: Transport, sends: tuple[str, int] = ("", 0), receives: tuple[str, int] = ("", 0)) -> None:
        self.records: Records = np.zeros(1, _WIRE)
        self.can_borrow = SUPPORTED and isinstance(link, Link)
        self._link: Any = link
        self._messages = sends, receives
        self._record = self.records[0]
        self._session: tuple[Peer, int, Loan] | None = None
        for name, address in _functions().items() if SUPPORTED else ():
            self._record[name] = address
        for name in (*_BYTES, "timespec", "pollfd", "option"):
            self._record[f"{name}_at"] = self.records[name].ctypes.data

    def resize(self, sent: int, received: int) -> None:
        """Set the number of values in this end's messages and in the other end's, from the next `borrow` on."""
        resized = (self._messages[0][0], sent), (self._messages[1][0], received)
        if resized != self._messages:
            self._messages = resized
            self._session = None

    def borrow(self, peer: Peer, session: int) -> bool:
        """Take the connection to `peer` from the link, until `give_back`. Return False if the link cannot lend it."""
        wire = self._record
        (_, sent), (_, received) = self._messages
        loan = self._link.lend(peer) if self.can_borrow and max(sent, received) <= MAX_CHANNELS else None
        if loan is None or (loan.kind > ConnectionKind.DIRECT and not wire["zmq_send"]):
            return False
        if self._session != (peer, session, loan):
            self._session = peer, session, loan
            # The tick and each value take one byte here, because they are 0.
            mine, theirs = (encode(kind, session, 0, *[0] * count)[: -1 - count] for kind, count in self._messages)
            outbox = bytes(_LONG_HEAD) + mine
            for name, data in (("peer", peer), ("sender", peer), ("prefix", theirs), ("outbox", outbox)):
                wire[name][: len(data)] = list(data)
            wire["values_sent"], wire["values_received"] = sent, received
            wire["peer_size"] = len(peer)
            wire["prefix_size"] = len(mine)
            wire["kind_size"] = len(theirs) - len(encode(session)) + 1
            wire["pollfd"] = loan.descriptor, select.POLLIN
            wire["session"] = session
            wire["kind"], wire["handle"] = loan.kind, loan.handle
            wire["spin"], wire["awake"] = self._link.spin_ns, self._link.awake_ns
        wire["lent"] = True
        return True

    def give_back(self) -> bool:
        """Return the connection to the link, with any bytes that are left. Say whether a message was partly sent."""
        wire = self._record
        partly_sent = bool(wire["sent"] < wire["written"])
        wire["lent"] = False
        if self._session and (wire["holding"] or partly_sent):
            left = Leftover(
                unsent=wire["outbox"][wire["sent"] : wire["written"]].tobytes(),
                unread=wire["inbox"][wire["read"] : wire["received"]].tobytes() if wire["holding"] else None,
                sender=wire["sender"][: wire["sender_size"]].tobytes(),
            )
            self._link.take_back(self._session[0], left)
            wire["holding"] = wire["sent"] = wire["written"] = 0
        return partly_sent


@inner
def clock(wires: Records) -> int:
    """Return the same time as time.monotonic_ns."""
    wire = wires[0]
    call_c(wire["clock_gettime"], (_MONOTONIC, wire["timespec_at"]))
    now: int = wire["timespec"][0] * 1_000_000_000 + wire["timespec"][1]
    return now


@inner
def idle(wires: Records, now: int, deadline: int, listening: bool) -> None:
    """Wait once, either by sleeping or by briefly yielding the core. The caller repeats this while it waits.

    A sleep ends shortly before `deadline`. If `listening` is true, it also ends when a message may have come. There is
    no sleep if the deadline is near, or normally if a message was sent a short time ago.
    """
    wire = wires[0]
    sleep = deadline - now - wire["spin"]
    if sleep > 0 and (now - wire["busy_at"] > wire["awake"] or now < wire["wary_until"]):
        wire["timespec"][0], wire["timespec"][1] = divmod(sleep, 1_000_000_000)
        call_c(wire["ppoll"], (wire["pollfd_at"], listening, wire["timespec_at"], 0))
    elif wire["kind"] != IN_PROCESS:
        call_c(wire["sched_yield"], (0,))
        after = clock(wires)
        if after - now > PREEMPTED_NS:
            wire["preemptions"] = wire["preemptions"] + 1 if now - wire["preempted_at"] < PREEMPTED_AGAIN_NS else 1
            wire["preempted_at"], wire["wary_until"] = after, after + WARY_NS * (wire["preemptions"] >= PREEMPTIONS)


@inner
def send(wires: Records, now: int, tick: int, values: Floats) -> bool:
    """Send a message with a tick's values, and return whether all of it was sent. Zeros fill any further slots.

    After False, the caller must return the connection to the link with `Wire.give_back`.
    """
    wire = wires[0]
    outbox, at = wire["outbox"], _LONG_HEAD + wire["prefix_size"]
    if tick < 128:
        outbox[at] = tick
        at += 1
    else:
        power = 0 if tick < 1 << 8 else 1 if tick < 1 << 16 else 2 if tick < 1 << 32 else 3
        at = _write(wires, at, _UINT8 + power, tick, 1 << power)
    for index in range(wire["values_sent"]):
        value = values[index] if index < len(values) else 0.0
        at = _write(wires, at, _FLOAT64, int(np.float64(value).view(np.int64)), 8)
    size = at - _LONG_HEAD
    wire["busy_at"] = now
    handle = wire["handle"]
    if wire["kind"] == _DIRECT:
        if size > _LONGEST_SHORT:
            start = 0
            _write(wires, start, _LONG, size, 8)
        else:
            start = _LONG_HEAD - _SHORT_HEAD
            outbox[start], outbox[start + 1] = 0, size
        sent: int = call_c(wire["send"], (handle, wire["outbox_at"] + start, at - start, _NOSIGNAL))
        if 0 < sent < at - start:
            wire["sent"], wire["written"] = start + sent, at
        return bool(sent == at - start)
    if wire["kind"] == _ROUTER:  # noqa: SIM102 - one test for the kind, one for the call
        if call_c(wire["zmq_send"], (handle, wire["peer_at"], wire["peer_size"], _DONTWAIT | _SNDMORE)) < 0:
            return False
    return bool(call_c(wire["zmq_send"], (handle, wire["outbox_at"] + _LONG_HEAD, size, _DONTWAIT)) >= 0)


@inner
def receive(wires: Records, first_tick: int, end_tick: int) -> tuple[int, int]:
    """Read one message without waiting. Return a result code and the message's tick.

    EXPECTED means a valid message with `first_tick` ≤ tick < `end_tick`. Its numbers are then in the field `values`.
    NOTHING means that no message has come. OTHER means anything else, and the caller must then return the connection to
    the link with `Wire.give_back`.
    """
    wire = wires[0]
    found, start, end = _next_frame(wires) if wire["kind"] == _DIRECT else _next_message(wires)
    if found != EXPECTED:
        return found, 0
    for index in range(wire["kind_size"]):
        if wire["inbox"][start + index] != wire["prefix"][index]:
            return OTHER, 0
    session, at = _read(wires, start + wire["kind_size"])
    tick, at = _read(wires, at)
    if session != wire["session"] or not first_tick <= tick < end_tick or tick != int(tick):
        return OTHER, 0
    for index in range(wire["values_received"]):
        value, at = _read(wires, at)
        if not abs(value) <= LARGEST_VALUE:
            return OTHER, 0
        wire["values"][index] = value
    if at != end:
        return OTHER, 0
    wire["read"], wire["holding"] = end, end < wire["received"]
    return EXPECTED, int(tick)


@inner
def _next_frame(wires: Records) -> tuple[int, int, int]:
    """Read from the direct link. If the next frame is a whole message, return EXPECTED and its bounds."""
    wire = wires[0]
    if not wire["holding"]:
        size = call_c(wire["recv"], (wire["handle"], wire["inbox_at"], _READ_BYTES, 0))
        if size <= 0:  # a connection that has failed reads as closed the next time
            return NOTHING if size else OTHER, 0, 0
        wire["read"] = 0
        wire["received"] = size
        wire["holding"] = True
    flags = wire["inbox"][wire["read"]]
    start = wire["read"] + (_LONG_HEAD if flags == _LONG else _SHORT_HEAD)
    size = 0
    for at in range(wire["read"] + 1, start):
        size = size << 8 | _byte(wire["inbox"][at])
    is_whole = flags in (0, _LONG) and 0 <= size <= wire["received"] - start
    return EXPECTED if is_whole else OTHER, start, start + size


@inner
def _next_message(wires: Records) -> tuple[int, int, int]:
    """Read from libzmq. If the next message is from the peer, return EXPECTED and its bounds.

    A message of several frames counts as empty. Another peer's message is left in the socket, because the link
    must see its envelope to answer it.
    """
    wire, handle = wires[0], wires[0]["handle"]
    if wire["kind"] == _ROUTER:
        size = call_c(wire["zmq_recv"], (handle, wire["sender_at"], len(wire["sender"]), _DONTWAIT))
        if size < 0:
            return NOTHING, 0, 0
        wire["sender_size"], stranger = size, size != wire["peer_size"]
        for index in range(wire["peer_size"]):
            stranger |= wire["sender"][index] != wire["peer"][index]
        if stranger:
            wire["read"] = 0
            wire["received"] = 0
            wire["holding"] = True
            return OTHER, 0, 0
    frames, more = 0, True
    while more:
        size = call_c(wire["zmq_recv"], (handle, wire["inbox_at"], len(wire["inbox"]), _DONTWAIT))
        if size < 0 and not frames and wire["kind"] != _ROUTER:
            return NOTHING, 0, 0
        if size >= 0:  # else a signal came between two frames
            wire["option"][0] = 0
            wire["option"][1] = 4
            frames = frames + 1
            call_c(wire["zmq_getsockopt"], (handle, _RCVMORE, wire["option_at"], wire["option_at"] + 8))
            more = wire["option"][0] != 0
    size = min(size, len(wire["inbox"])) if frames == 1 else 0
    wire["read"] = 0
    wire["received"] = size
    wire["holding"] = True
    return EXPECTED, 0, size


@inner
def _write(wires: Records, at: int, mark: int, bits: int, size: int) -> int:
    outbox = wires[0]["outbox"]
    outbox[at] = mark
    for index in range(size):
        outbox[at + size - index] = bits >> 8 * index & 255
    return at + size + 1


@inner
def _read(wires: Records, at: int) -> tuple[float, int]:
    """Read the msgpack number at the offset `at` of the inbox. Return its value and the offset after it.

    The value is NaN if the item is not a number, or is an integer of 2⁶³ or more.
    """
    inbox = wires[0]["inbox"]
    mark = _byte(inbox[at])
    if mark < 128:
        return float(mark), at + 1
    if mark >= _NEGATIVE:
        return float(mark - 256), at + 1
    if not _FLOAT32 <= mark <= _INT64:
        return np.nan, at
    size = 4 if mark == _FLOAT32 else 8 if mark == _FLOAT64 else 1 << (mark & 3)
    bits = -1 if mark >= _INT8 and inbox[at + 1] >= 128 else 0  # a negative integer is extended with ones
    for index in range(size):
        bits = bits << 8 | _byte(inbox[at + 1 + index])
    end = at + 1 + size
    if mark == _FLOAT64:
        return float(np.int64(bits).view(np.float64)), end
    if mark == _FLOAT32:
        return float(np.uint32(bits).view(np.float32)), end
    if mark < _INT8 and bits < 0:  # it is 2⁶³ or more, and the session reads it
        return np.nan, at
    return float(bits), end
