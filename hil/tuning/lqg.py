"""LQG: a regulator on the estimate of a Kalman filter, for the sampled plant with its delay."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from hil.analysis.loop_matrices import plant_matrices
from hil.control.state_space import StateSpace
from hil.numerics.arrays import Floats
from hil.plant.channels import Channels
from hil.tuning.families import Bounds, rounded
from hil.tuning.problem import Problem
from hil.tuning.reduction import open_loop, reduced

_OTHER_MODES = 2
_DIGITS = 10
_DEAD = 1e-14


class LinearQuadraticGaussian:
    """The filter's model has the chosen modes, the modes below them, and the two others with the highest peaks.

    Each chosen mode has two parameters: the damping ratios that its weight and its noise would give the regulator and
    the filter if the mode were alone. All the other modes share one more such pair.
    """

    def __init__(self, problem: Problem) -> None:
        hardware, kept = reduced(problem.hardware, problem, _OTHER_MODES)
        loop = open_loop(replace(hardware, channels=_without_slow_parts(hardware.channels)), problem)
        plant, owners = plant_matrices(loop)
        alive = (np.abs(plant.A).max(axis=1) > _DEAD) | (np.abs(plant.B).max(axis=1) > _DEAD * np.abs(plant.B).max())
        self._A, B, C = plant.A[np.ix_(alive, alive)], plant.B[alive], plant.C[:, alive]
        self._wiring = {
            "sensors": [one.name for one in loop.sensors],
            "actuators": [one.name for one in loop.actuators],
        }
        self._time_step, self._delay = hardware.loop.time_step, hardware.loop.delay_ticks

        # An amplifier's lag or an accelerometer can put a state between a channel and the modes.
        moved, seen = np.abs(B) + np.abs(self._A @ B), np.abs(C) + np.abs(C @ self._A)
        states = np.array([[owner == place for owner in owners] for place in range(len(kept))])[:, alive]
        chosen = states[[kept.index(mode) for mode in problem.modes]].any(axis=0)
        self._volts = 1 / np.maximum(
            np.linalg.norm(moved[chosen], axis=0), 1e-3 * np.linalg.norm(moved[states.any(axis=0)], axis=0)
        )
        self._readings = 1 / np.maximum(
            np.linalg.norm(seen[:, chosen], axis=1), 1e-3 * np.linalg.norm(seen[:, states.any(axis=0)], axis=1)
        )
        self._B, self._C = B * self._volts, C * self._readings[:, None]
        angles = np.minimum(hardware.frequencies[: len(kept)] * self._time_step, np.pi)
        self._unit_weights = [
            states * (8 * angles**2 / np.maximum(states @ np.sum(reach**2, axis=1), 1e-6))[:, None]
            for reach in (moved * self._volts, seen.T * self._readings)
        ]
        self._pair_of = [problem.modes.index(mode) if mode in problem.modes else len(problem.modes) for mode in kept]
        self.bounds: Bounds = [(2e-3, 5.0)] * 2 * len(problem.modes) + [(1e-5, 1.0)] * 2

    def system(self, parameters: Floats) -> StateSpace:
        """Return the controller. Its state is the predicted state of the plant, and then each command under way."""
        A, B, C, delay = self._A, self._B, self._C, self._delay
        ratios = parameters.reshape(-1, 2)[self._pair_of].T
        Q, W = (np.diag(ratio**2 @ weights) for ratio, weights in zip(ratios, self._unit_weights, strict=True))
        regulator, filtering = _optimal_gain(A, B, Q) @ A, _optimal_gain(A.T, C.T, W).T
        order, (outputs, inputs) = len(A), (B.shape[1], len(C))
        # Each matrix below acts on the controller's state followed by the readings.
        predicted, *queued, readings = np.split(
            np.eye(order + delay * outputs + inputs), order + outputs * np.arange(delay + 1)
        )
        estimate = ahead = predicted + filtering @ (readings - C @ predicted)
        for earlier in reversed(queued):
            ahead = A @ ahead + B @ earlier
        commands = [-regulator @ ahead, *queued]
        step = np.vstack([A @ estimate + B @ commands[-1], *commands[:-1]])
        system = StateSpace(*np.hsplit(step, [len(step)]), *np.hsplit(commands[0], [len(step)]))
        return system.between(np.diag(self._readings), np.diag(self._volts))

    def tables(self, parameters: Floats) -> dict[str, Any]:
        matrices = {
            name: rounded(np.where(np.abs(matrix) < 1e-30 * np.abs(matrix).max(), 0.0, matrix), _DIGITS)
            for name, matrix in vars(self.system(parameters)).items()
        }
        return {"feedback": {"lqg": {**self._wiring, "time_step": self._time_step, **matrices}}}


def _without_slow_parts(channels: Channels) -> Channels:
    """Leave out creep and leakage. They are far slower than the modes, and would give the filter poles as slow."""
    sensors = [replace(one, chain=one.chain.model_copy(update={"leakage_time": None})) for one in channels.sensors]
    actuators = [replace(one, chain=one.chain.model_copy(update={"creep": None})) for one in channels.actuators]
    return replace(channels, sensors=tuple(sensors), actuators=tuple(actuators))


def _optimal_gain(A: Floats, B: Floats, Q: Floats) -> Floats:
    """Return (I + BᵀPB)⁻¹BᵀP, where P solves the discrete Riccati equation with the weights Q and R = I."""
    identity = np.eye(B.shape[1])
    P = scipy.linalg.solve_discrete_are(A, B, Q, identity, balanced=False)
    return np.asarray(np.linalg.solve(identity + B.T @ P @ B, B.T @ P), float)
