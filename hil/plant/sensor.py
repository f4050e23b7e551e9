"""A sensor's signal chain, from the electrode's charge to the reading that the controller is sent.

charge → leaky charge amplifier → + offset + noise → ADC → − the planned charge

The planned charge goes through a leak of its own, so that a beam on its plan reads as no error.
"""

import math

import numpy as np

from hil.config.chain import Sensor
from hil.numerics.arrays import Records
from hil.numerics.jit import inner
from hil.plant.channels import Channels
from hil.plant.converter import convert, span
from hil.plant.noise import gaussian, stream_key

_CHAIN = ("kept", "passed", "offset", "noise", "low", "high", "step", "charge", "held", "plan", "plan_held")
_SENSOR = np.dtype(
    [("key", "u8"), ("clipped", "i8"), ("coordinate", "u8"), ("gain", "f8")] + [(name, "f8") for name in _CHAIN]
)


def leak(sensor: Sensor, time_step: float) -> tuple[float, float]:
    """Return (kept, passed) in heldⁿ⁺¹ = kept·heldⁿ + passed·Δq, which is exact for a charge that changes evenly."""
    if sensor.leakage_time is None:
        return 1.0, 1.0
    share = time_step / sensor.leakage_time
    return math.exp(-share), -math.expm1(-share) / share


def build_sensors(channels: Channels, time_step: float, seed: int) -> Records:
    """Return a record for each sensor, with its constants and its initial state."""
    records = np.zeros(len(channels.sensors), _SENSOR)
    for record, channel in zip(records, channels.sensors, strict=True):
        sensor = channel.chain
        record["coordinate"] = channel.coordinate
        record["gain"] = channel.gain
        record["kept"], record["passed"] = leak(sensor, time_step)
        record["offset"] = sensor.offset
        record["noise"] = sensor.noise
        record["key"] = stream_key(seed, f"sensor.{channel.name}")
        record["low"], record["high"], record["step"] = span(sensor.adc)
    return records


@inner
def _amplified(
    sensors: Records, index: int | np.intp, tick: int, charge: float, plan: float
) -> tuple[float, float, float]:
    """Return the charge and the planned charge that the amplifier would hold at `tick`, and its offset and noise."""
    sensor = sensors[index]
    error = sensor["offset"] + (sensor["noise"] * gaussian(sensor["key"], tick) if sensor["noise"] else 0.0)
    if tick == 0 or sensor["kept"] == 1:
        return charge, plan, error
    held = sensor["kept"] * sensor["held"] + sensor["passed"] * (charge - sensor["charge"])
    return held, sensor["kept"] * sensor["plan_held"] + sensor["passed"] * (plan - sensor["plan"]), error


@inner
def read(sensors: Records, index: int, tick: int, charge: float, plan: float) -> float:
    """Take in a tick's charge and planned charge, and return the reading."""
    sensor = sensors[index]
    held, plan_held, error = _amplified(sensors, index, tick, charge, plan)
    sensor["charge"], sensor["held"] = charge, held
    sensor["plan"], sensor["plan_held"] = plan, plan_held
    reading, clipped = convert(held + error, sensor["low"], sensor["high"], sensor["step"])
    sensor["clipped"] += clipped
    return reading - plan_held


@inner
def reading_at_rest(sensors: Records, index: int | np.intp, tick: int, plan: float) -> float:
    """Predict the reading at `tick` if the beam does not move before then. The sensor must have no ADC."""
    held, plan_held, error = _amplified(sensors, index, tick, sensors[index]["charge"], plan)
    return held + error - plan_held
