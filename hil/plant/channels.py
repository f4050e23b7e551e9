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
    """One sensor of the rig. Its column in the trace is named `<prefix>_<name>`."""

    name: str
    coordinate: int
    gain: float
    unit: str
    chain: Sensor
    prefix: str = "reading"


@dataclass(frozen=True)
class ActuatorChannel:
    """One actuator of the rig.

    Under implicit coupling, part of the actuator's voltage is proportional to the change in one sensor's reading during
    the same tick. That part is the feedthrough, and `paired_sensor` is the index of that sensor.
    """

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
        """Build channels that have a gain of 1 and no signal chain, from one vector of modal weights for each channel.

        `sensors` gives the rows of C, where the readings are C·x for the modal displacements x. `actuators` gives the
        columns of B, where constant voltages V cause the static displacements x = B·V.
        """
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
        """Return the matrix that converts the modal displacements x to the coordinates, with one row for each.

        A coordinate is a motion that a sensor reads or an actuator loads. The first two are the tip's angle and
        deflection.
        """
        return np.vstack([modes.tip_shapes, *self.shapes])


def channels_of(config: Config) -> Channels:
    """Return the sensors and the actuators of a config.

    As in the paper, there is one sensor and one actuator for the tip's angle, and one of each for its deflection.
    """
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
