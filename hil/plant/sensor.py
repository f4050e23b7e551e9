"""A sensor's signal chain, from the electrode's charge to the reading that the controller is sent.

charge → leaky charge amplifier → + offset + noise → ADC → − the planned charge

The amplifier's leakage is also applied to the planned charge, so that a beam that follows its plan reads as no error.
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
    """Return the factors (kept, passed) that model the leakage of the charge amplifier over one tick.

    If the electrode's charge changes by Δq in a tick, the amplifier's new charge is kept·(its old charge) + passed·Δq.
    This is exact if the electrode's charge changes at a constant rate during the tick.
    """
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
    """Return three values of a sensor's charge amplifier at `tick`, without changing the sensor's state.

    They are the `charge` after leakage, the planned charge `plan` after leakage, and the sum of offset and noise.
    """
    sensor = sensors[index]
    error = sensor["offset"] + (sensor["noise"] * gaussian(sensor["key"], tick) if sensor["noise"] else 0.0)
    if tick == 0 or sensor["kept"] == 1:
        return charge, plan, error
    held = sensor["kept"] * sensor["held"] + sensor["passed"] * (charge - sensor["charge"])
    return held, sensor["kept"] * sensor["plan_held"] + sensor["passed"] * (plan - sensor["plan"]), error


@inner
def read(sensors: Records, index: int, tick: int, charge: float, plan: float) -> float:
    """Advance the sensor `index` to `tick`, and return its reading.

    `charge` is the electrode's charge, and `plan` is the charge that the planned motion would cause. The reading is the
    ADC's output minus the planned charge. The amplifier's leakage is applied to both charges.
    """
    sensor = sensors[index]
    held, plan_held, error = _amplified(sensors, index, tick, charge, plan)
    sensor["charge"], sensor["held"] = charge, held
    sensor["plan"], sensor["plan_held"] = plan, plan_held
    reading, clipped = convert(held + error, sensor["low"], sensor["high"], sensor["step"])
    sensor["clipped"] += clipped
    return reading - plan_held


@inner
def reading_at_rest(sensors: Records, index: int | np.intp, tick: int, plan: float) -> float:
    """Predict the reading at `tick` if the beam does not move before then. The sensor must have no ADC.

    `plan` is the charge that the planned motion would cause. As in `read`, it is subtracted after leakage.
    """
    held, plan_held, error = _amplified(sensors, index, tick, sensors[index]["charge"], plan)
    return held + error - plan_held
