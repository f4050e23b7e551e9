"""The rig's named sensors and actuators. Everything that needs their number or their names takes it from here.

A *coordinate* is one weighted sum of the modal displacements x. The first two coordinates are always the tip's angle
and deflection, because limits, taps and plans use them. A sensor reads its gain times a coordinate. An actuator loads
a coordinate with its gain times its voltage.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from hil.config.chain import Actuator, Sensor
from hil.config.controller import CHANNELS
from hil.config.schema import Config
from hil.numerics.arrays import Floats
from hil.plant.piezo import gains

if TYPE_CHECKING:
    from hil.plant.modes import Modes

TIP_ANGLE, TIP_DEFLECTION, TIP_COORDINATES = range(3)
TIP_NAMES = ("angle", "deflection")


@dataclass(frozen=True)
class SensorChannel:
    """One sensor. Its trace column is `prefix`, an underscore and its name."""

    name: str
    coordinate: int
    gain: float
    unit: str
    chain: Sensor
    prefix: str = "reading"


@dataclass(frozen=True)
class ActuatorChannel:
    """One actuator. Under implicit coupling, its feedthrough acts on the sensor with the index `paired_sensor`."""

    name: str
    coordinate: int
    gain: float
    chain: Actuator
    paired_sensor: int


@dataclass(frozen=True, eq=False)
class Channels:
    """The sensors and the actuators, in the order of their values in messages and in the trace."""

    sensors: tuple[SensorChannel, ...]
    actuators: tuple[ActuatorChannel, ...]
    shapes: tuple[Floats, ...] = ()
    """The weights of each coordinate after the tip's two."""

    @classmethod
    def from_matrices(cls, sensors: Mapping[str, Floats], actuators: Mapping[str, Floats], unit: str) -> Self:
        """Build ideal channels from the rows of C and Bᵀ, where readings = C·x and a steady V gives x = B·V."""
        first_actuator = TIP_COORDINATES + len(sensors)
        return cls(
            sensors=tuple(
                SensorChannel(name, TIP_COORDINATES + index, 1.0, unit, Sensor()) for index, name in enumerate(sensors)
            ),
            actuators=tuple(
                ActuatorChannel(name, first_actuator + index, 1.0, Actuator(), min(index, len(sensors) - 1))
                for index, name in enumerate(actuators)
            ),
            shapes=(*sensors.values(), *actuators.values()),
        )

    def coordinates(self, modes: "Modes") -> Floats:
        """Return the matrix that takes x to every coordinate."""
        return np.vstack([modes.tip_shapes, *self.shapes])


def channels_of(config: Config) -> Channels:
    """Return the channels that a config describes. They are the paper's two, each on one coordinate of the tip."""
    sensor_gains, actuator_gains = gains(config)
    return Channels(
        sensors=tuple(
            SensorChannel(name, index, sensor_gains[index], "C", getattr(config.sensor, name), prefix="charge")
            for index, name in enumerate(CHANNELS)
        ),
        actuators=tuple(
            ActuatorChannel(name, index, actuator_gains[index], getattr(config.actuator, name), paired_sensor=index)
            for index, name in enumerate(CHANNELS)
        ),
    )
