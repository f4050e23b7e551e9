"""What a `[feedback.NAME]` block takes from the rest of the config: its channels, its tick and its readings' units."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hil.config.chain import Sensors
from hil.config.controller import CHANNELS
from hil.config.names import unknown_name
from hil.config.readings import in_reading_unit, reading_unit
from hil.config.units import to_si
from hil.config.wiring import ROLES, channel_names

if TYPE_CHECKING:
    from hil.config.schema import Config

# The unit of each gain, where {} is the unit of the reading.
_GAIN_UNITS = {"gain": "V/({})", "kp": "V/({})", "ki": "V/({})/s", "kd": "V*s/({})"}


def feedback_conflicts(config: "Config") -> Iterator[str]:
    """Yield a message for each block that does not fit the rig. A config with no plant has no names to check."""
    for name, block in config.feedback:
        for role in ROLES if config.beam or config.modes else ():
            known = channel_names(config, role)
            for channel in getattr(block, f"{role}s"):
                if channel not in known:
                    yield f"feedback.{name}.{role}s: {unknown_name(channel, role, known)}"
        try:
            block.period(config.loop.time_step if config.loop else block.time_step or 1.0)
        except ValueError as error:
            yield f"feedback.{name}.{error}"


def with_plain_gains(blocks: Any, sensors: Sensors) -> Any:
    """Convert each gain and setpoint that is written with a unit, such as "3 V/mm", for its sensor's reading."""
    if not isinstance(blocks, dict):
        return blocks
    return {
        name: _converted(name, block, sensors) if isinstance(block, dict) else block for name, block in blocks.items()
    }


def _converted(name: str, block: dict[str, Any], sensors: Sensors) -> dict[str, Any]:
    names = block.get("sensors")
    first = names[0] if isinstance(names, list | tuple) and names else names
    if not isinstance(first, str):
        return block
    sensor = sensors.entry(first)
    label = "C" if first in CHANNELS else reading_unit(sensor.kind or "displacement", sensor.gain, sensor.unit)
    if first not in (*CHANNELS, *sensors.names):
        label = ""
    block = dict(block)
    for key in ("setpoint", *_GAIN_UNITS):
        try:
            if isinstance(block.get(key), str):
                block[key] = in_reading_unit(block[key], label) if key == "setpoint" else _gain(block, key, label)
        except ValueError as error:
            raise ValueError(f".{name}.{key} {error}") from None
    return block


def _gain(block: dict[str, Any], key: str, label: str) -> Any:
    """Convert a gain to volts for each unit of the reading. The unit g could be grams, and so needs a plain number."""
    if label in ("", "g", "mg") or block.get("kind") is None:
        raise ValueError(
            f"is {block[key]!r:.60}; here it must be a plain number, in volts for each unit of the reading"
        )
    return to_si(block[key], _GAIN_UNITS[key].format(label))
