"""The poles, the trace and the loop gain of a sampled loop, from the plain data of its config."""

import math
from collections import deque

import control
import numpy as np

from tests.loops.exact_blocks import Stepper, block_of, from_polynomials, in_parallel, in_series
from tests.loops.exact_plant import Plant

MARGINAL = 1e-11
"""A pole is on the unit circle if it grows or decays by less than this in a tick. docs/analyses.md allows as much."""


class Loop:
    """A rig under its feedback blocks."""

    def __init__(self, data, plant=None):
        self.plant = plant or Plant(data)
        self.blocks = [block_of(keys, self.plant) for keys in data["feedback"].values()]
        self.delay = data["loop"].get("delay_ticks", 0)
        self.periods = {block.period for block in self.blocks}
        self.frame = math.lcm(*self.periods)

    @property
    def is_single(self):
        """Whether the loop has one actuator and one period, so that it has one loop gain."""
        return len(self.plant.actuators) == len(self.periods) == 1

    def frame_matrix(self, gain=1.0, delay=None):
        """Return the matrix that advances the loop by one frame, with its volts multiplied by `gain`.

        Every block samples at the start of a frame, so the held volts are not a part of the state.
        """
        plant, delay = self.plant, self.delay if delay is None else delay
        sizes = [len(plant.A), *[len(plant.actuators)] * delay, *(len(block.A) for block in self.blocks)]
        state, *rest = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        waiting = deque(rest[:delay])
        stepper = Stepper([block._replace(setpoint=0.0) for block in self.blocks], rest[delay:])
        for _ in range(self.frame):
            waiting.append(gain * stepper.step(plant.C @ state))
            state = plant.A @ state + plant.B @ waiting.popleft()
        return np.vstack([state, *waiting, *stepper.states])

    def growth_rate(self, gain=1.0, delay=None):
        """Return the growth rate of the worst pole, in 1/s."""
        radius = abs(np.linalg.eigvals(self.frame_matrix(gain, delay))).max()
        return math.log(radius) / (self.frame * self.plant.time_step)

    def max_delay_ticks(self, most):
        """Return the largest stable delay, counting up from the configured delay and stopping at `most`."""
        unstable = (delay for delay in range(self.delay, most + 1) if self.growth_rate(delay=delay) > 0)
        return next(unstable, most + 1) - 1

    def trace(self, ticks):
        """Return the columns of a run. A row has a tick's readings, and the voltages of the tick before it.

        An amplifier's limit acts here, but a PID law has no anti-windup.
        """
        plant, stepper = self.plant, Stepper(self.blocks)
        state, at_rest = plant.start, np.zeros((len(plant.actuators), 1))
        waiting = deque([at_rest] * self.delay)
        rows = [np.vstack([plant.C @ state, at_rest])]
        for _ in range(ticks):
            waiting.append(stepper.step(plant.C @ state))
            volts = np.clip(waiting.popleft(), -plant.limits[:, None], plant.limits[:, None])
            voltages = plant.E @ state + plant.F @ volts
            state = plant.A @ state + plant.B @ volts
            rows.append(np.vstack([plant.C @ state, voltages]))
        names = [f"reading_{name}" for name in plant.sensors] + [f"voltage_{name}" for name in plant.actuators]
        return dict(zip(names, np.hstack(rows), strict=True))

    def loop_gain(self):
        """Return L = −K·P of a single loop, with its delay, as a python-control system at the blocks' rate."""
        assert self.is_single
        plant, period = self.plant, self.frame
        delay = from_polynomials([1], [1] + [0] * self.delay)
        A, B, C, D = in_series(delay, (plant.A, plant.B, plant.C, np.zeros((len(plant.C), 1))))
        held = sum(np.linalg.matrix_power(A, power) for power in range(period)) @ B
        P = control.ss(np.linalg.matrix_power(A, period), held, C, D, period * plant.time_step)
        return -control.ss(*in_parallel([block[:4] for block in self.blocks]), P.dt) * P
