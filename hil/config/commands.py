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
ALIASES = {"clear-disturbances": "calm", "clear-faults": "mend"}
"""Other names that a user may give a command. Events and recordings always hold the name in COMMANDS."""


class Bare(Table):
    """The arguments of a command that takes no arguments."""


class Step(Table):
    """The arguments of `step`: how many ticks to run before the plant pauses."""

    ticks: Annotated[int, Field(strict=True, ge=1, le=MAX_TICKS)] = 1


class Tap(Table):
    """The arguments of `tap`: the impulse on the tip, or None for the default."""

    impulse: Annotated[Number, unit("N*s")] | None = None


class MoveCommand(Table):
    """The arguments of `move`: where the tip must go, and how long the move takes."""

    tip_angle: Annotated[Number, unit("rad")] | None = None
    tip_deflection: Annotated[Number, unit("m")] | None = None
    duration: Duration | None = None


class TipMass(Table):
    """The arguments of `tip-mass`: the new mass at the tip."""

    mass: Mass


class Gains(Table):
    """The arguments of the `gains` command.

    `set` gives new values for keys of `[controller]`. After those are applied, the whole control law is multiplied by
    `scale`.
    """

    set: dict[str, Any] = Field(default_factory=dict)
    scale: Positive = 1.0


class Named(Table):
    """The arguments of `save` and `restore`: the snapshot's name."""

    name: Annotated[str, Field(strict=True, min_length=1, max_length=80)] = "default"


def split_command(request: Any) -> tuple[str, dict[Any, Any]]:
    """Return a request's command name and its arguments, or raise an InputError.

    An alias is translated to its name in COMMANDS. Arguments whose value is None are left out.
    """
    if not isinstance(request, dict) or not isinstance(name := request.get("command"), str):
        raise InputError('a request must be one msgpack map, as in {"command": "status"}')
    name = ALIASES.get(name, name)
    if name not in COMMANDS:
        close = difflib.get_close_matches(name[:40], [*COMMANDS, *ALIASES], n=1)
        hint = f"did you mean {close[0]}?" if close else f"the commands are {', '.join(COMMANDS)}"
        raise InputError(f"{name!r:.40} is not a command; {hint}")
    return name, {key: value for key, value in request.items() if key != "command" and value is not None}
