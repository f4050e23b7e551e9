"""The messages of protocols 1 and 2: one msgpack array in one frame. docs/protocol.md is the reference.

Libraries in other languages encode the same value in different ways. The functions here accept every encoding whose
meaning is unambiguous.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgpack

from hil.link.transport.envelope import Unusable
from hil.text import counted

PROTOCOLS = (1, 2)
"""Protocol 1 carries two readings and two voltages. Protocol 2 carries as many as the rig has."""
MAX_MESSAGE_BYTES = 1 << 20
MAX_FRAME_BYTES = 16 * MAX_MESSAGE_BYTES
"""A message over MAX_MESSAGE_BYTES is counted and dropped. A frame over this size closes its connection unread."""
LARGEST_VALUE = 3.4028234663852886e38  # of a float32; more could overflow the beam's state in one tick
SESSIONS = range(1 << 16, 1 << 24)
"""The numbers that a plant gives to sessions. A float32 holds each exactly. A lower number cannot come from a plant."""
TOO_LARGE = "the message is larger than 1 MiB"

_LARGEST_WHOLE_FLOAT = 2.0**53
_BEFORE_VALUES = 3  # the kind, the session and the tick
_LONGEST_QUOTE = 40
_MSGPACKR_RECORD = b"\xd4r"

Message = list[Any]
_Fields = dict[str, Callable[[Any], Any]]


class MalformedError(ValueError):
    """A frame that is not a message of the protocol, or that belongs to no present session."""


class SlipError(MalformedError):
    """A protocol mistake by the sender (a "slip"), which an `error` reply can explain.

    A correct message that only belongs to an earlier session is not a slip.
    """

    def __init__(
        self, cause: str, found: str = "", kind: str | None = None, session: int | None = None, code: str = ""
    ) -> None:
        super().__init__(f"{cause}, but it is {found}" if found else cause)
        self.cause = cause
        """The text without the sender's value. There are only a few different causes."""
        self.kind = kind
        self.session = session
        """The session that the message names, if that much could be read."""
        self.code = code or "bad-message"


@dataclass(frozen=True)
class Slots:
    """The names of the values that a session's `sense` and `drive` messages carry, in order."""

    protocol: int
    sensors: tuple[str, ...]
    actuators: tuple[str, ...]

    @cached_property
    def fields(self) -> dict[str, _Fields]:
        """For each kind of message, the names of its items and the functions that read them."""
        head: _Fields = {"session": count, "tick": count}
        reading = "charge" if self.protocol == 1 else "reading"
        return _FIELDS | {
            "sense": head | {f"{name} {reading}": number for name in self.sensors},
            "drive": head | {f"{name} voltage": number for name in self.actuators},
        }

    def misplacement(self, driven: Iterable[str]) -> str | None:
        """Describe the first of the `driven` channels that is not in its place in the pair (angle, deflection).

        Return None if all are in their places. A controller that does not know the rig's names relies on that order.
        """
        for name in driven:
            place = PAIRS.sensors.index(name)
            for part, names in (("sensor", self.sensors), ("actuator", self.actuators)):
                if name in names and names.index(name) != place:
                    return (
                        f"the law for {name} uses the {('first', 'second')[place]} {part}, "
                        f"but this rig's {part}s are in the order {', '.join(names)}"
                    )
        return None


PAIRS = Slots(1, ("angle", "deflection"), ("angle", "deflection"))
"""The slots of protocol 1. On a rig with other channels, they hold the rig's values in order."""


def encode(*items: Any) -> bytes:
    frame: bytes = msgpack.packb(items)
    return frame


def decode(frame: bytes, slots: Slots = PAIRS) -> Message:
    """Return a list of the message's kind and its items, after checking their types. Extra items are ignored.

    A `sense` and a `drive` must have a value for each of their `slots`. In protocol 2, a drive must have no more.
    """
    items = unpack(frame)
    if type(items) is not list or not items:
        raise SlipError('the message must be an array that starts with its kind, as ["hello", {...}]', describe(items))
    kind = as_text(items[0])
    if type(kind) is not str or kind not in slots.fields:
        raise SlipError("the message's first item must be its kind, such as hello, ready or drive", describe(kind))
    message: Message = [kind]
    if kind == "drive" and slots.protocol > 1:
        _count_voltages(items, len(slots.actuators))
    for index, (field, read) in enumerate(slots.fields[kind].items(), 1):
        item = items[index] if index < len(items) else None
        try:
            message.append(read(item))
        except MalformedError as error:
            session = message[1] if index > 1 else None
            found = describe(item) if index < len(items) else "missing"
            raise SlipError(f"the {kind}'s {field} {error}", found, kind, session) from None
    return message


def _count_voltages(drive: list[Any], expected: int) -> None:
    """Raise a SlipError if a drive has too few voltages, or too many. A trailing item that is no number is allowed."""
    end = _BEFORE_VALUES + expected
    if len(drive) < end or (len(drive) > end and type(drive[end]) in (float, int)):
        session = None
        with suppress(MalformedError, IndexError):
            session = count(drive[1])
        cause = (
            f"the drive must be a flat array with {counted(expected, 'voltage')} after its tick, one for each actuator"
        )
        raise SlipError(cause, f"an array with {max(len(drive) - _BEFORE_VALUES, 0)}", "drive", session)


def unpack(frame: bytes) -> Any:
    """Return the one msgpack value in the frame, whatever its shape."""
    if isinstance(frame, Unusable):
        raise SlipError(frame.cause)
    if not frame:  # ZMQ_PROBE_ROUTER sends this when it connects, so it is no slip
        raise MalformedError("the frame is empty")
    if len(frame) > MAX_MESSAGE_BYTES:
        raise SlipError(TOO_LARGE)
    try:
        return msgpack.unpackb(frame, strict_map_key=False, unicode_errors="replace", ext_hook=_extension)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise SlipError(f"the frame is not one msgpack value{_likely_cause(frame, error)}") from None


def _extension(code: int, data: bytes) -> Any:
    """Read JavaScript's `undefined`, as msgpackr and notepack.io write it, as nil."""
    if code == 0 and data in (b"", b"\0"):
        return None
    return msgpack.ExtType(code, data)


def _likely_cause(frame: bytes, error: Exception) -> str:
    start = frame[:_LONGEST_QUOTE]
    if start.lstrip().startswith((b"[", b"{")):
        return "; it looks like JSON text, so pack the message with a msgpack library"
    if start.isascii():
        return "; it looks like plain text, so pack the message with a msgpack library"
    if not isinstance(error, msgpack.ExtraData):
        return "; it is damaged or cut short"
    if _MSGPACKR_RECORD in start:
        return "; it looks like a record of msgpackr, so set useRecords to false"
    return "; more bytes follow the first value, so check the lengths of its arrays and maps"


def describe(item: Any) -> str:
    """Say in a few printable words what a peer sent. The cost does not grow with the size of the item."""
    if item is None:
        return "nil"
    if isinstance(item, bool):
        return str(item).lower()
    if isinstance(item, int | float):
        return repr(item)
    if isinstance(item, str):
        return f"the text {item[:_LONGEST_QUOTE]!r}"
    if isinstance(item, bytes):
        return f"binary data of length {len(item)}"
    if isinstance(item, list):
        return f"an array of length {len(item)}"
    return "a map" if isinstance(item, dict) else "a msgpack extension"


def is_absent(item: Any) -> bool:
    """Say whether the item means "no value": nil, an empty array or an empty map.

    Both empty forms count, because Lua cannot tell an empty array from an empty map.
    """
    return item is None or (type(item) in (list, dict) and not item)


def as_text(item: Any) -> Any:
    """Return binary data as text, and any other item as it is."""
    return item.decode(errors="replace") if type(item) is bytes else item


def number(item: Any) -> float:
    if type(item) not in (float, int) or not -LARGEST_VALUE <= item <= LARGEST_VALUE:
        raise MalformedError("must be a finite number within the range of a float32")
    return float(item)


def vector(item: Any, length: int, protocol: int) -> tuple[float, ...]:
    """Read `length` numbers, which may come as a matrix of one row or of one column.

    Protocol 1 ignores any further items. In protocol 2, a lone number is a vector of one, and nil is an empty vector.
    """
    if type(item) is list and len(item) == 1:
        item = item[0]
    if protocol > 1 and type(item) is not list:
        item = [] if is_absent(item) else [item]
    if type(item) is not list or len(item) < length or (protocol > 1 and len(item) > length):
        raise MalformedError(f"must be an array of {'two numbers' if length == 2 else counted(length, 'number')}")
    try:
        return tuple(number(entry[0] if type(entry) is list and len(entry) == 1 else entry) for entry in item[:length])
    except MalformedError:
        raise MalformedError(
            f"must hold {'two' if length == 2 else 'only'} finite numbers within the range of a float32"
        ) from None


def count(item: Any) -> int:
    """Read a session number or a tick number. A whole float is accepted, because MATLAB sends only floats."""
    if type(item) is int and item >= 0:
        return item
    if type(item) is float and 0 <= item <= _LARGEST_WHOLE_FLOAT and item.is_integer():
        return int(item)
    raise MalformedError("must be a whole number that is not negative")


def text(item: Any, default: str) -> str:
    """Return the text that a peer sent, made safe to print. Return `default` if the item is empty or is not text."""
    item = as_text(item)
    if type(item) is not str or not item:
        return default
    return "".join(letter if letter.isprintable() else " " for letter in item[:1000])


def _map(item: Any) -> dict[Any, Any]:
    if type(item) is not dict:
        raise MalformedError("must be a map")
    return {as_text(key): value for key, value in item.items()}


def _optional_map(item: Any) -> dict[Any, Any]:
    return {} if is_absent(item) else _map(item)


_FIELDS: dict[str, _Fields] = {
    "hello": {"second item": _optional_map},
    "welcome": {"second item": _map},
    "ready": {"session": count, "third item": _optional_map},
    "tune": {"session": count, "third item": _map},
    "bye": {"session": count, "third item": _optional_map},
    "error": {"second item": _map},
}
