"""A controller as a Python class: Θ = G(s)·ẏ on the angle channel, G(s) = d + c/(s + p), under sampled coupling.

hil test configs/scenarios/01-ring-down.toml --controller examples/controller_class.py:Damper
"""

from typing import Any, ClassVar

D, C, P = 1e-4, 0.3, 1000.0  # tuned for the bimorph


class Damper:
    model: ClassVar = {"angle": {"d": D, "A": [[-P]], "b": [1.0], "c": [C]}}  # optional; the plant verifies it

    def __init__(self, plant: Any) -> None:
        self.dt, self.sensor, self.actuator = plant.time_step, plant.sensor_gain[0], plant.actuator_gain[0]
        self.last: tuple[int, float] | None = None
        self.state = 0.0

    def answer(self, tick: int, charges: tuple[float, float]) -> tuple[float, float]:
        angle = charges[0] / self.sensor
        last_tick, last_angle = self.last or (tick, angle)
        self.last, motion = (tick, angle), (angle - last_angle) / max(tick - last_tick, 1)
        for _ in range(tick - last_tick):  # more than once if the link lost some ticks
            self.state = (self.state * (1 - P * self.dt / 2) + motion) / (1 + P * self.dt / 2)
        return -(C * self.state + D * motion / self.dt) / self.actuator, 0.0
