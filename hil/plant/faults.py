"""Faults of the sensors and actuators. They act on the ADC's reading, and on the command before the DAC."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hil.config.faults import Fault
from hil.config.run import Loop
from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import inner
from hil.plant.channels import Channels
from hil.plant.noise import gaussian, stream_key

_ORDER = ("offset", "drift", "noise", "flip", "stuck", "swap", "weak", "saturated", "dead")
_OFFSET, _DRIFT, _NOISE, _FLIP, _STUCK, _SWAP, _WEAK, _SATURATED, _DEAD = range(len(_ORDER))
FAULT = np.dtype([("key", "u8"), *((name, "i8") for name in ("kind", "channel", "start", "stop")), ("value", "f8")])
"""One fault of one channel. Faults act in the order of `kind`.

The `value` of a stuck sensor is NaN until it has taken its reading.
"""


class LinkFault(NamedTuple):
    """A fault of the link between the plant and the controller.

    Its times are in ticks. `key` is the seed of its random numbers.
    """

    key: int
    kind: str
    start: int
    stop: int
    probability: float
    ticks: int
    direction: str


def build_fault(fault: Fault, channels: Channels, loop: Loop) -> Records:
    """Return a record for each sensor or actuator that the fault acts on.

    A "swap" fault has only one record, and exchanges the readings of the first two sensors.
    """
    names = [channel.name for channel in (channels.sensors if fault.part == "sensor" else channels.actuators)]
    chosen = names[:1] if fault.kind == "swap" else [fault.channel] if fault.channel else names
    value = np.nan if fault.value is None else fault.value * (loop.time_step if fault.kind == "drift" else 1)
    records = np.zeros(len(chosen), FAULT)
    records["key"] = np.array([stream_key(loop.seed, f"{fault.kind} fault of {name}") for name in chosen], np.uint64)
    records["kind"] = _ORDER.index(fault.kind)
    records["channel"] = [names.index(name) for name in chosen]
    records["start"], records["stop"] = fault.span(loop.time_step)
    records["value"] = value
    return records


def fault_names(faults: Records, channels: Channels, tick: int) -> Iterator[str]:
    """Yield the name of each fault that has not ended by `tick`."""
    for fault in faults[faults["stop"] > tick]:
        part, group = ("actuator", channels.actuators) if fault["kind"] >= _WEAK else ("sensor", channels.sensors)
        name = f"{part} {_ORDER[fault['kind']]}"
        yield name if fault["kind"] == _SWAP else f"{name} {group[fault['channel']].name}"


@inner
def apply_sensor_faults(faults: Records, sensors: Records, tick: int, errors: Floats) -> None:
    """Apply the active sensor faults. `errors` holds each reading minus its planned value, and is changed in place."""
    for index in range(len(faults)):
        fault = faults[index]
        kind, channel = fault["kind"], fault["channel"]
        if kind >= _WEAK or not fault["start"] <= tick < fault["stop"]:
            continue
        plan = sensors[channel]["plan_held"]
        if kind == _OFFSET:
            errors[channel] += fault["value"]
        elif kind == _DRIFT:
            errors[channel] += fault["value"] * (tick - fault["start"])
        elif kind == _NOISE:
            errors[channel] += fault["value"] * gaussian(fault["key"], tick)
        elif kind == _FLIP:
            errors[channel] = -errors[channel] - 2 * plan
        elif kind == _STUCK:
            if np.isnan(fault["value"]):
                fault["value"] = errors[channel] + plan
            errors[channel] = fault["value"] - plan
        else:
            apart = sensors[1]["plan_held"] - plan
            errors[0], errors[1] = errors[1] + apart, errors[0] - apart


@inner
def apply_actuator_faults(faults: Records, channel: int, tick: int, volts: float) -> float:
    """Apply the faults that are active at `tick` to one actuator's command `volts`, and return the new command."""
    for index in range(len(faults)):
        fault = faults[index]
        if fault["channel"] != channel or not fault["start"] <= tick < fault["stop"]:
            continue
        if fault["kind"] == _WEAK:
            volts *= fault["value"]
        elif fault["kind"] == _SATURATED:
            volts = min(max(volts, -fault["value"]), fault["value"])
        elif fault["kind"] == _DEAD:
            volts = 0.0
    return volts
