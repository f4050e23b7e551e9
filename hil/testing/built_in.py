"""The config's own controller, as a test runs it in the plant's process."""

from typing import Any

from hil.config.controller import Controller
from hil.control.law import Law, PlantInterface
from hil.numerics.arrays import Pair


class BuiltIn:
    """The config's law, for a LocalLink. It takes new gains and states from the plant."""

    def __init__(self, controller: Controller) -> None:
        self.hello = {"name": "piezo-hil", "model": controller.model_dump(exclude_none=True), "tunable": True}
        self._controller = controller

    def start(self, welcome: dict[str, Any]) -> Pair:
        self._port = PlantInterface(
            welcome["time_step"], welcome["coupling"], welcome["sensor_gain"], welcome["actuator_gain"]
        )
        self._law = Law(self._controller, self._port)
        return self._law.feedthrough

    def answer(self, tick: int, charges: Pair, elapsed: int) -> Pair:
        return self._law.answer_tick(tick, charges, elapsed)

    def tune(self, tuning: dict[str, Any]) -> None:
        self._law.tune(tuning, self._port)
