"""What a control law must know of the plant."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from hil.config.controller import CHANNELS
from hil.config.run import Coupling, Loop
from hil.numerics.arrays import Pair
from hil.plant.actuator import output_range
from hil.plant.channels import Channels

UNLIMITED = (-math.inf, math.inf)


@dataclass(frozen=True)
class PlantInterface:
    """The values of the plant that a law depends on. A controller learns them from the plant's `welcome`.

    The gains are those of the channels "angle" and "deflection", wherever these are among the rig's channels. If the
    rig does not have one of them, that channel's gain is 0.
    """

    time_step: float
    coupling: Coupling
    sensor_gain: Pair
    actuator_gain: Pair
    sensor_names: tuple[str, ...] = CHANNELS
    """All the rig's sensors, in the order of the readings."""
    actuator_names: tuple[str, ...] = CHANNELS
    """All the rig's actuators, in the order of the voltages."""
    paired_sensors: tuple[int | None, ...] = (0, 1)
    """For each actuator, the index of the sensor whose reading its feedthrough acts on, or None."""
    output_ranges: tuple[Pair, ...] = (UNLIMITED, UNLIMITED)
    """For each actuator, the lowest and the highest voltage that its DAC and its amplifier can give."""

    @classmethod
    def of(cls, loop: Loop, channels: Channels) -> Self:
        """Return the interface of a rig."""
        sensors = {sensor.name: sensor.gain for sensor in channels.sensors}
        actuators = {actuator.name: actuator.gain for actuator in channels.actuators}
        return replace(
            cls.from_gains(loop.time_step, loop.coupling, sensors, actuators),
            paired_sensors=tuple(actuator.paired_sensor for actuator in channels.actuators),
            output_ranges=tuple(output_range(actuator.chain) for actuator in channels.actuators),
        )

    @classmethod
    def from_gains(
        cls, time_step: float, coupling: Coupling, sensors: Mapping[str, float], actuators: Mapping[str, float]
    ) -> Self:
        """Return the interface of a rig, from the gain of each sensor and of each actuator, by name and in order."""

        def pair(gains: Mapping[str, float]) -> Pair:
            return gains.get(CHANNELS[0], 0.0), gains.get(CHANNELS[1], 0.0)

        return cls(time_step, coupling, pair(sensors), pair(actuators), tuple(sensors), tuple(actuators))

    def positions(self, name: str) -> tuple[int, int]:
        """Return the indices of the sensor and of the actuator that have this name."""
        return self.sensor_names.index(name), self.actuator_names.index(name)
