"""Protocol 1's messages: one msgpack array in one frame. docs/protocol.md is the reference."""

from typing import Any

import msgpack

PROTOCOL = 1
MAX_MESSAGE_BYTES = 1 << 20
MAX_FRAME_BYTES = 16 * MAX_MESSAGE_BYTES
"""A message a little too large is counted. One beyond this is never allocated: its connection closes."""
LARGEST_VALUE = 3.4028234663852886e38  # of a float32; more could overflow the beam's state in one tick

Message = list[Any]


class MalformedError(ValueError):
    """A frame that is not a protocol 1 message."""


def encode(*items: Any) -> bytes:
    frame: bytes = msgpack.packb(items)
    return frame


def decode(frame: bytes) -> Message:
    """The message's kind and then its items, checked for type. Trailing items are dropped."""
    if len(frame) > MAX_MESSAGE_BYTES:
        raise MalformedError("the message is larger than 1 MiB")
    try:
        items = msgpack.unpackb(frame, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MalformedError("the frame is not one msgpack value") from None
    if type(items) is not list or not items or type(items[0]) is not str or items[0] not in _ITEMS:
        raise MalformedError("the frame is not an array that starts with a known kind")
    kind, readers = items[0], _ITEMS[items[0]]
    if len(items) <= len(readers):
        raise MalformedError(f"a {kind} has too few items")
    return [kind, *[read(item) for read, item in zip(readers, items[1:], strict=False)]]


def number(item: Any) -> float:
    if type(item) not in (float, int) or not -LARGEST_VALUE <= item <= LARGEST_VALUE:
        raise MalformedError("a value is not a finite number")
    return float(item)


def pair(item: Any) -> tuple[float, float]:
    if type(item) is not list or len(item) < 2:
        raise MalformedError("a pair is not an array of two numbers")
    return number(item[0]), number(item[1])


def count(item: Any) -> int:
    if type(item) is not int or item < 0:
        raise MalformedError("a session or tick is not a whole number")
    return item


def text(item: Any, default: str) -> str:
    """A peer's words, made safe to print."""
    if type(item) is not str or not item:
        return default
    return "".join(letter if letter.isprintable() else " " for letter in item[:1000])


def _map(item: Any) -> dict[Any, Any]:
    if type(item) is not dict:
        raise MalformedError("an item is not a map")
    return item


_ITEMS: dict[str, tuple[Any, ...]] = {
    "hello": (_map,),
    "welcome": (_map,),
    "ready": (count, _map),
    "sense": (count, count, number, number),
    "drive": (count, count, number, number),
    "tune": (count, _map),
    "bye": (count, _map),
    "error": (_map,),
}
