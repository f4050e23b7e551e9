"""A plant with only a few modes, which is quick enough to search on."""

from dataclasses import replace

import numpy as np

from hil.analysis.hardware import Hardware
from hil.analysis.linear_loop import LinearLoop
from hil.config.controller_model import ControllerModel
from hil.numerics.arrays import Integers
from hil.tuning.problem import Problem

# A critically damped mode with this ω·Δt has settled after one or two ticks.
_SETTLED_ANGLE = {"exponential": 100.0, "crank-nicolson": 2.0}


def open_loop(hardware: Hardware, problem: Problem) -> LinearLoop:
    """Return the loop through the problem's channels, with a controller whose gain is 0."""
    return LinearLoop(hardware, ControllerModel.parse({"feedback": {"open": problem.silent_block}}, "the design"))


def modes_by_influence(hardware: Hardware, problem: Problem) -> Integers:
    """Return the indices of the modes in order of their resonance peaks in the problem's loop, the highest first."""
    omega = hardware.frequencies / hardware.frequencies[problem.modes[0]]
    sizes = []
    for group in (problem.sensors, problem.actuators):
        rows = np.abs(hardware.coordinates[[one.coordinate for one in group]])
        rows /= np.maximum(rows.max(axis=1, keepdims=True), 1e-300)
        sizes.append(
            np.max(
                [row * omega ** min(getattr(one, "derivative", 0), 1) for row, one in zip(rows, group, strict=True)],
                axis=0,
            )
        )
    return np.argsort(-sizes[0] * sizes[1] / hardware.damping * (hardware.damping < 1), kind="stable")


def reduced(hardware: Hardware, problem: Problem, others: int) -> tuple[Hardware, list[int]]:
    """Return the hardware with the problem's modes, the modes below them, and the `others` that have the highest peaks.

    Also return the index of each mode that is kept. The static deflection of the rest stays, in a few added modes that
    settle at once.
    """
    lowest = list(range(problem.modes[-1] + 1))
    kept = sorted(
        lowest + [mode for mode in modes_by_influence(hardware, problem).tolist() if mode not in lowest][:others]
    )
    groups = problem.sensors, problem.actuators, hardware.channels.shunts
    used = sorted({part.coordinate for group in groups for part in group})
    rest = np.delete(hardware.coordinates, kept, axis=1)
    sizes = np.linalg.norm(rest[used], axis=1, keepdims=True)
    _, strengths, directions = np.linalg.svd(rest[used] / np.maximum(sizes, 1e-300), full_matrices=False)
    residual = rest @ directions[strengths > 1e-6].T
    added = np.ones(residual.shape[1])
    settled = _SETTLED_ANGLE[hardware.loop.integrator] / hardware.loop.time_step
    smaller = replace(
        hardware,
        frequencies=np.append(hardware.frequencies[kept], settled * added),
        damping=np.append(hardware.damping[kept], added),
        coordinates=np.hstack([hardware.coordinates[:, kept], residual]),
    )
    return smaller, kept
