"""Find the sensor that a law reads and the actuator that the law drives."""

from hil.errors import InputError
from hil.plant.channels import ActuatorChannel, Channels, SensorChannel


def channel_pair(channels: Channels, name: str) -> tuple[SensorChannel, ActuatorChannel]:
    """Return the sensor and the actuator of the law `name`. Both have the same name as the law."""
    sensors = {sensor.name: sensor for sensor in channels.sensors}
    actuators = {actuator.name: actuator for actuator in channels.actuators}
    if name not in sensors or name not in actuators:
        raise InputError(f"controller.{name} needs a sensor and an actuator that are both named {name}")
    return sensors[name], actuators[name]
