"""The config's own controller, as a Responder."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hil.config.controller_model import ControllerModel
from hil.control.interface import PlantInterface
from hil.control.law import Law
from hil.link.welcome import Welcome


def interface_of(plant: Welcome) -> PlantInterface:
    """Return what a law must know of the plant that sent this welcome."""
    sensors = dict(zip(plant.slots.sensors, plant.sensor_gain, strict=True))
    actuators = dict(zip(plant.slots.actuators, plant.actuator_gain, strict=True))
    interface = PlantInterface.from_gains(plant.time_step, plant.coupling, sensors, actuators)
    return replace(interface, paired_sensors=plant.paired_sensors, output_ranges=plant.output_ranges)


class LawResponder:
    """Runs the config's control law. A `tune` message from the plant replaces the law's gains and internal state."""

    name = "piezo-hil"
    tunable = True

    def __init__(self, controller: ControllerModel) -> None:
        self.model = controller.model_dump(exclude_none=True)
        self._controller = controller
        self._plant = PlantInterface(1.0, "sampled", (1.0, 1.0), (1.0, 1.0))
        self.law = Law(ControllerModel(), self._plant)

    def start(self, plant: Welcome) -> tuple[float, ...]:
        self._plant = interface_of(plant)
        self.law = Law(self._controller, self._plant)
        return self.law.feedthrough

    def answer(self, tick: int, readings: tuple[float, ...], elapsed: int) -> tuple[float, ...]:
        return self.law.answer_tick(tick, readings, elapsed)

    def tune(self, tuning: dict[str, Any]) -> None:
        self.law.tune(tuning, self._plant)


class RigLawResponder(LawResponder):
    """The Responder for `--link in-process`, which computes nothing itself.

    The rig runs the control law at each tick, and the function `answers` returns that law's latest voltages.
    """

    def __init__(self, controller: ControllerModel, answers: Callable[[], Any]) -> None:
        super().__init__(controller)
        self._answers = answers

    def answer(self, tick: int, readings: tuple[float, ...], elapsed: int) -> Any:
        return self._answers()
