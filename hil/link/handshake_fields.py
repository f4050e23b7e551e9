"""Read and build the maps inside the handshake's `hello`, `welcome` and `ready` messages."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from hil.config.schema import Config, require_loop
from hil.control.law import PlantInterface
from hil.link import messages
from hil.link.messages import PROTOCOL, SESSIONS, MalformedError, SlipError, as_text, describe, is_absent
from hil.numerics.arrays import Pair

_LONGEST_NAME = 80
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Hello:
    """What a controller says about itself in its `hello` message."""

    name: str
    model: Any
    """The declared model, not yet checked, or None."""
    resume: int | None
    tunable: bool
    ignored: tuple[SlipError, ...]
    """An error for each optional key of a wrong type. Such a key is ignored, as it always has been in protocol 1."""


def read_hello(details: dict[Any, Any]) -> Hello:
    """Read the map of a `hello`, or raise a SlipError that names the key at fault."""
    protocol = details.get("protocol")
    if type(protocol) not in (int, float) or protocol != PROTOCOL:
        cause = f"this plant speaks protocol {PROTOCOL}, so the hello's protocol must be the number {PROTOCOL}"
        raise SlipError(cause, _found(details, "protocol"), "hello", code="protocol")
    ignored = []

    def optional(key: str, read: Callable[[Any], _Value]) -> _Value:
        try:
            return read(details.get(key))
        except SlipError as slip:
            ignored.append(slip)
            return read(None)

    model = details.get("model")
    return Hello(
        name=optional("name", _name),
        model=None if is_absent(model) else model,
        resume=optional("resume", _resume),
        tunable=optional("tunable", _tunable),
        ignored=tuple(ignored),
    )


def _name(item: Any) -> str:
    if not is_absent(item) and type(as_text(item)) is not str:
        raise SlipError("the hello's name must be text", describe(item), "hello")
    return messages.text(item, "unnamed")[:_LONGEST_NAME]


def _resume(item: Any) -> int | None:
    """Return the number of the session that a `hello` asks to resume, or None if it asks for none.

    Some languages cannot send nil, so false, 0, a negative number, NaN and empty text also mean "no session".
    """
    if not item or (type(item) in (int, float) and not item > 0):
        return None
    try:
        return messages.count(item)
    except MalformedError:
        raise SlipError("the hello's resume must be a session number or nil", describe(item), "hello") from None


def _tunable(item: Any) -> bool:
    if not is_absent(item) and item not in (True, False):  # 1 and 0 are equal to these
        raise SlipError("the hello's tunable must be true or false", describe(item), "hello")
    return bool(item)


def random_session() -> int:
    """Return a random first session number, so that a restarted plant does not reuse the last plant's numbers."""
    return SESSIONS.start + secrets.randbelow(len(SESSIONS) // 2)


def welcome_fields(plant: PlantInterface, config: Config, lockstep: bool) -> dict[str, Any]:
    """Return the map of a `welcome` message, which describes the plant and its timing, without the session number."""
    service = config.service
    return {
        "protocol": PROTOCOL,
        **vars(plant),
        "delay_ticks": require_loop(config).delay_ticks,
        "lockstep": lockstep,
        "speed": service.speed,
        "timeout": service.lockstep_timeout if lockstep else service.timeout,
    }


def read_feedthrough(details: dict[Any, Any]) -> Pair:
    """Read the feedthrough from the map of a `ready`, as implicit coupling needs it."""
    try:
        return messages.pair(details.get("feedthrough"))
    except MalformedError as error:
        cause = f"under implicit coupling, the ready's feedthrough [g1, g2] {error}"
        raise SlipError(cause, _found(details, "feedthrough"), "ready", code="feedthrough") from None


def _found(details: dict[Any, Any], key: str) -> str:
    return describe(details[key]) if key in details else "missing"
