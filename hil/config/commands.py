"""The arguments of the live commands. docs/steering.md is the reference."""

import difflib
from typing import Annotated, Any

from pydantic import Field

from hil.config.beam import Mass
from hil.config.chain import Duration
from hil.config.run import MAX_TICKS
from hil.config.table import Number, Positive, Table
from hil.config.units import unit
from hil.errors import InputError

COMMANDS = (
    *("status", "pause", "resume", "step", "reset", "tap", "disturb", "calm", "move"),
    *("tip-mass", "gains", "save", "restore", "fault", "mend"),
)


class Bare(Table):
    """A command that takes nothing."""


class Step(Table):
    ticks: Annotated[int, Field(strict=True, ge=1, le=MAX_TICKS)] = 1


class Tap(Table):
    impulse: Annotated[Number, unit("N*s")] | None = None


class MoveCommand(Table):
    tip_angle: Annotated[Number, unit("rad")] | None = None
    tip_deflection: Annotated[Number, unit("m")] | None = None
    duration: Duration | None = None


class TipMass(Table):
    mass: Mass


class Gains(Table):
    set: dict[str, Any] = Field(default_factory=dict)
    scale: Positive = 1.0


class Named(Table):
    name: Annotated[str, Field(strict=True, min_length=1, max_length=80)] = "default"


def split_command(request: Any) -> tuple[str, dict[Any, Any]]:
    """A request's command, and its arguments."""
    if not isinstance(request, dict) or not isinstance(name := request.get("command"), str):
        raise InputError('a request must be one msgpack map, as in {"command": "status"}')
    if name not in COMMANDS:
        close = difflib.get_close_matches(name[:40], COMMANDS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the commands are {', '.join(COMMANDS)}"
        raise InputError(f"{name!r:.40} is not a command; {hint}")
    return name, {key: value for key, value in request.items() if key != "command" and value is not None}
