"""Faults of the sensors and actuators. They act on the ADC's reading, and on the command before the DAC."""

from typing import NamedTuple

import numpy as np

from hil.config.controller import CHANNELS
from hil.config.faults import Fault
from hil.config.run import Loop
from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import inner
from hil.plant.noise import gaussian, stream_key

_ORDER = ("offset", "drift", "noise", "flip", "stuck", "swap", "weak", "saturated", "dead")
_OFFSET, _DRIFT, _NOISE, _FLIP, _STUCK, _SWAP, _WEAK, _SATURATED, _DEAD = range(len(_ORDER))
FAULT = np.dtype([("key", "u8"), *((name, "i8") for name in ("kind", "channel", "start", "stop")), ("value", "f8")])
"""They act in the order of `kind`. The `value` of a stuck sensor is NaN until it has taken its reading."""


class LinkFault(NamedTuple):
    key: int
    kind: str
    start: int
    stop: int
    probability: float
    ticks: int
    direction: str


def build_fault(fault: Fault, loop: Loop) -> Records:
    """A record for each channel that it acts on."""
    channels = CHANNELS[:1] if fault.kind == "swap" else [fault.channel] if fault.channel else CHANNELS
    value = np.nan if fault.value is None else fault.value * (loop.time_step if fault.kind == "drift" else 1)
    kind, span = _ORDER.index(fault.kind), fault.span(loop.time_step)
    keys = [stream_key(loop.seed, f"{fault.kind} fault of {name}") for name in channels]
    return np.array(
        [(key, kind, CHANNELS.index(name), *span, value) for key, name in zip(keys, channels, strict=True)], FAULT
    )


def fault_names(faults: Records, tick: int) -> list[str]:
    """Of those that have not ended by `tick`."""
    return [
        f"{'actuator' if kind >= _WEAK else 'sensor'} {_ORDER[kind]}" + f" {CHANNELS[channel]}" * (kind != _SWAP)
        for _, kind, channel, _, stop, _ in faults.tolist()
        if stop > tick
    ]


@inner
def apply_sensor_faults(faults: Records, sensors: Records, tick: int, errors: Floats) -> None:
    """Spoil the readings, which `errors` holds less their planned charges."""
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
    """What is left of a command."""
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
