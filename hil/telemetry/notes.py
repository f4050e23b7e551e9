"""What is said of a run beside its rows: its description, and its events. docs/telemetry.md is the reference."""

import json
import math
import secrets
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hil.telemetry.columns import RowLayout

if TYPE_CHECKING:
    from hil.config.schema import Config

FORMAT = 1
PLACES = tuple(index / 32 for index in range(33))
"""Where the beam's shape is given, as shares of its length."""

Note = dict[str, Any]
Notify = Callable[[str, Note], None]
"""Takes a topic and its payload."""


def run_info(config: "Config", name: str, layout: RowLayout) -> Note:
    """The config has every default filled in, so that it means the same to a release with other defaults."""
    from importlib.metadata import version

    assert config.loop
    return {
        "format": FORMAT,
        "version": version("piezo-hil"),
        "run": secrets.token_hex(8),
        "name": name.encode(errors="replace").decode(),
        "created_ns": time.time_ns(),
        "time_step": config.loop.time_step,
        "columns": list(layout.columns),
        "units": layout.units,
        "config": config.model_dump(mode="json", exclude_none=True),
    }


def event(kind: str, tick: int, time_step: float, message: str, **details: Any) -> Note:
    return {"kind": kind, "tick": tick, "time": tick * time_step, "message": message, **details}


def ending(summary: Note, time_step: float) -> list[Note]:
    """The last events of a run."""
    tick, cause = summary["ticks"], summary["trip_cause"]
    last = event("ended", tick, time_step, f"the run ended ({summary['stop_reason']})", summary=summary)
    return [event("tripped", tick, time_step, cause), last] if cause else [last]


def as_json(value: Any) -> str:
    """JSON has no NaN or infinity; they become null."""
    return json.dumps(_finite(value))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
