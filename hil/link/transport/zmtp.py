"""Encode and decode one connection in ZMTP 3.1 with the NULL mechanism (rfc.zeromq.org/spec/37), without any I/O.

A peer that greets in ZMTP 2.0 (rfc.zeromq.org/spec/15), as JeroMQ 0.3 does, is answered in that version. Its greeting
ends with a socket type, its first frame is its identity, and it has no commands. The frames are otherwise the same.
"""

from typing import TypeVar

from hil.link.messages import MAX_FRAME_BYTES, MAX_MESSAGE_BYTES, TOO_LARGE
from hil.link.transport.envelope import MOST_ENVELOPE_FRAMES, Enveloped, Unusable, several_frames

Bytes = TypeVar("Bytes", bytes, memoryview)

_MORE = 1
_LONG = 2
_COMMAND = 4
_MECHANISM = b"NULL".ljust(20, b"\0")
# The 1 in the padding is what libzmq sends.
_GREETING = (b"\xff" + (1).to_bytes(8) + b"\x7f\x03\x01" + _MECHANISM).ljust(64, b"\0")
# The greeting after this byte is sent only once the peer's version has arrived. Otherwise libzmq may hang up before it
# has named its security mechanism.
_VERSION_END = 11
_PARTNERS = {b"ROUTER": (b"DEALER", b"REQ", b"ROUTER"), b"DEALER": (b"DEALER", b"REP", b"ROUTER")}
_ZMTP_2 = 1  # the revision byte of version 2.0
_ZMTP_2_TYPES = {b"REQ": 3, b"REP": 4, b"DEALER": 5, b"ROUTER": 6}
_MOST_UNSENT_BYTES = 1 << 16
_LONGEST_IDENTITY = 255
_LONGEST_CONTEXT = 16
_MOST_PROPERTIES = 64  # far more than any peer has, and little work for a tick


class ProtocolError(ValueError):
    """The peer does not speak this protocol, and its connection must close."""


class MechanismError(ProtocolError):
    """The peer asks for a security mechanism other than NULL, such as CURVE keys."""


class Stream:
    """The ZMTP state of one connection. It turns received bytes into messages, and messages into bytes to send."""

    def __init__(self, socket_type: bytes) -> None:
        self.unread = bytearray()
        """The caller appends the bytes that it receives."""
        self.unsent = bytearray(_GREETING[:_VERSION_END])
        """The caller sends these bytes, and removes those that it has sent."""
        self.identity: bytes | None = None
        """The peer's identity. It is None until the handshake is over, and empty if the peer gives none."""
        self._to_greet = _GREETING[_VERSION_END:]
        self._type = socket_type
        self._greeted = False
        self._zmtp_2 = False
        self._leading: list[bytes] = []  # the first frames of a message that has more to come
        self._to_skip = 0

    @property
    def between_messages(self) -> bool:
        """Return whether the handshake is over and no message is partly sent or partly received."""
        return self.identity is not None and not (self.unread or self.unsent or self._leading or self._to_skip)

    def put(self, body: bytes, flags: int = 0) -> None:
        """Queue a message in `unsent`.

        If too many bytes are waiting because the peer does not read them, drop the message, as libzmq does.
        """
        if len(self.unsent) < _MOST_UNSENT_BYTES:
            if isinstance(body, Enveloped):
                for part in body.envelope:
                    self._put_frame(part, _MORE)
            self._put_frame(body, flags)

    def _put_frame(self, body: bytes, flags: int) -> None:
        long = len(body) > 255
        self.unsent += bytes([flags | _LONG if long else flags]) + len(body).to_bytes(8 if long else 1) + body

    def take(self) -> bytes | None:
        """Return the next whole message, or None.

        If the message is too large or has several frames, return an Unusable instead.
        """
        while (self._greeted or self._take_greeting()) and (frame := self._take_frame()):
            flags, body = frame
            if self._zmtp_2 and self.identity is None:
                self._take_identity(flags, body)
            elif flags & _COMMAND:
                self._obey(body)
            elif self.identity is None:
                raise ProtocolError("a message came before READY")
            elif flags & _MORE:
                if len(self._leading) < MOST_ENVELOPE_FRAMES:
                    self._leading.append(body)
            elif self._leading:
                message = several_frames(self._leading)
                self._leading = []
                return message
            else:
                return body
        return None

    def _take_greeting(self) -> bool:
        given = self.unread
        has_version = len(given) >= _VERSION_END
        if given[:1] not in b"\xff" or (has_version and not (given[9] & 1 and given[10] not in (0, 2))):
            raise ProtocolError("the greeting is not that of ZMTP 2.0 or 3")
        if has_version and given[10] == _ZMTP_2:
            return self._take_zmtp_2_greeting()
        if has_version:
            self.unsent += self._to_greet
            self._to_greet = b""
        if len(given) < len(_GREETING):
            return False
        if given[12:32] != _MECHANISM:
            raise MechanismError("the peer wants another security mechanism")
        del given[: len(_GREETING)]
        self._greeted = True
        self.put(b"\x05READY" + _property(b"Socket-Type", self._type) + _property(b"Identity", b""), _COMMAND)
        return True

    def _take_zmtp_2_greeting(self) -> bool:
        if self._to_greet:
            self._to_greet = b""
            self.unsent.append(_ZMTP_2_TYPES[self._type])
            self._put_frame(b"", 0)  # this end has no identity
        if len(self.unread) <= _VERSION_END:
            return False
        if self.unread[_VERSION_END] not in [_ZMTP_2_TYPES[partner] for partner in _PARTNERS[self._type]]:
            raise ProtocolError("the peer's ZeroMQ socket type is not compatible with this socket")
        del self.unread[: _VERSION_END + 1]
        self._greeted = True
        self._zmtp_2 = True
        return True

    def _take_identity(self, flags: int, body: bytes) -> None:
        if flags & (_MORE | _COMMAND) or self._to_skip or len(body) > _LONGEST_IDENTITY:
            raise ProtocolError("the first frame is not an identity")
        self.identity = body

    def _take_frame(self) -> tuple[int, bytes] | None:
        given = self.unread
        if self._to_skip:
            skipped = min(self._to_skip, len(given))
            del given[:skipped]
            self._to_skip -= skipped
        head = 9 if given and given[0] & _LONG else 2
        if len(given) < head:
            return None
        flags = given[0]
        size = int.from_bytes(given[1:head])
        if size > MAX_FRAME_BYTES:
            raise ProtocolError("a frame is far too large")
        if size > MAX_MESSAGE_BYTES:
            del given[:head]
            self._to_skip = size
            return flags, Unusable(TOO_LARGE)
        if len(given) < head + size:
            return None
        body = bytes(given[head : head + size])
        del given[: head + size]
        return flags, body

    def _obey(self, command: bytes) -> None:
        name, data = _field(command, 1)
        if self.identity is None:
            if name != b"READY":
                raise ProtocolError("the first command is not READY")
            self._ready(data)
        elif name == b"PING":
            self.put(b"\x04PONG" + data[2 : 2 + _LONGEST_CONTEXT], _COMMAND)

    def _ready(self, data: bytes) -> None:
        properties = {}
        rest = memoryview(data)
        for _ in range(_MOST_PROPERTIES):
            if rest:
                name, rest = _field(rest, 1)
                value, rest = _field(rest, 4)
                properties[bytes(name).lower()] = bytes(value)
        identity = properties.get(b"identity", b"")
        if rest or properties.get(b"socket-type") not in _PARTNERS[self._type] or len(identity) > _LONGEST_IDENTITY:
            raise ProtocolError("the peer's handshake is malformed, or its socket type is not compatible")
        self.identity = identity


def _property(name: bytes, value: bytes) -> bytes:
    return len(name).to_bytes(1) + name + len(value).to_bytes(4) + value


def _field(data: Bytes, width: int) -> tuple[Bytes, Bytes]:
    """Split off a field that starts with its length in `width` bytes. Return its value and the rest of `data`."""
    end = width + int.from_bytes(data[:width])
    if len(data) < end:
        raise ProtocolError("a command is cut short")
    return data[width:end], data[end:]
