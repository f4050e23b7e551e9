"""A sensor's signal chain, from the measured quantity to the reading that the controller is sent.

The names here are those of a charge sensor. Any other kind of sensor passes through the same chain.

charge → leaky charge amplifier → + offset + noise → ADC → − the planned charge

The amplifier's leakage is also applied to the planned charge, so that a beam that follows its plan reads as no error.
"""

import math

import numpy as np

from hil.config.chain import Sensor
from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import inner
from hil.plant.channels import ACCELERATION, Channels
from hil.plant.converter import convert, span
from hil.plant.noise import gaussian, stream_key

_CHAIN = ("kept", "passed", "offset", "noise", "low", "high", "step", "charge", "held", "plan", "plan_held")
_SENSOR = np.dtype(
    [("key", "u8"), ("clipped", "i8"), ("crossed", "i8"), ("coordinate", "u8"), ("gain", "f8"), ("per_tick", "f8")]
    + [(name, "f8") for name in _CHAIN]
)
"""One sensor. `per_tick` is 1/Δt for an accelerometer, and 0 for any other sensor."""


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
        record["per_tick"] = 1 / time_step if channel.derivative == ACCELERATION else 0.0
        record["crossed"] = bool(channel.cross_terms)
        record["kept"], record["passed"] = leak(sensor, time_step)
        record["offset"] = sensor.offset
        record["noise"] = sensor.noise
        record["key"] = stream_key(seed, f"sensor.{channel.name}")
        record["low"], record["high"], record["step"] = span(sensor.adc)
    return records


@inner
def measured(sensors: Records, index: int, coordinates: Records, cross_terms: Floats, base: float) -> float:
    """Return the quantity that a sensor measures, before its gain.

    An acceleration is the mean over the last tick, in which the base's was `base`. `cross_terms` has a row for each
    sensor and a column for each loaded coordinate. Those terms act with the voltages of the last tick.
    """
    sensor = sensors[index]
    coordinate = coordinates[sensor["coordinate"]]
    value: float = coordinate["motion"] * sensor["per_tick"] + base if sensor["per_tick"] else coordinate["position"]
    if sensor["crossed"]:
        for loaded in range(cross_terms.shape[1]):
            value += cross_terms[index, loaded] * coordinates[loaded]["load"]
    return value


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
