"""Search a family of controllers, by differential evolution on a few modes of each case of the spread."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution

from hil.analysis.hardware import Hardware
from hil.analysis.loop_matrices import closed, delay_line, plant_matrices
from hil.analysis.nyquist import angles_around
from hil.analysis.sampled_laws import QuickResponse
from hil.numerics.arrays import Complexes, Flags, Floats
from hil.tuning.families import Family
from hil.tuning.goal import Goal
from hil.tuning.problem import Problem
from hil.tuning.reduction import modes_by_influence, open_loop, reduced

_MEMBERS_A_PARAMETER, _FEWEST_MEMBERS, _MOST_MEMBERS = 10, 30, 80
_AGREEMENT = 2e-3  # the search ends when the members' growth rates agree to this share
_PATIENCE, _STALLED = 12, 0.01  # it also ends if the best gains less than this share in so many generations
_RESOLVED_MODES = 24
_INFEASIBLE = 2.0  # the cost of any candidate that meets the constraints is below this


class SearchPlant:
    """One case of the spread: a model with few modes for the poles, and the response of all modes for the margin."""

    def __init__(self, hardware: Hardware, gain: float, problem: Problem, others: int, angles: Sequence[float]) -> None:
        """`gain` multiplies the controller. `angles` are values of ω·Δt that the response must include."""
        few, kept = reduced(hardware, problem, others)
        loop, delay = open_loop(few, problem), hardware.loop.delay_ticks
        count = len(problem.actuators)
        self.system = (
            delay_line(delay, count)
            .then(plant_matrices(loop).system)
            .between(gain * np.eye(count), np.eye(len(problem.sensors)))
        )
        self.goal = Goal(loop, [kept.index(mode) for mode in problem.modes], problem.kind == "lqg")

        whole = open_loop(hardware, problem)
        resolved = 1 + whole.modes.shifted_poles[0][modes_by_influence(hardware, problem)[:_RESOLVED_MODES]]
        poles = np.concatenate([resolved, loop.resonances()])
        chosen = hardware.frequencies[list(problem.modes)] * loop.time_step
        grids = [
            angles_around(poles, np.minimum(0.3 * np.abs(np.angle(poles)), 0.1), 100 + 8 * delay, spread=1.7)[1:],
            np.geomspace(chosen[0] / 1000, np.pi, 150),
            *(np.minimum(angle * np.geomspace(0.4, 2.5, 120), np.pi) for angle in chosen),
        ]
        self.log_z = 1j * np.unique(np.round(np.concatenate([*grids, angles]), 13))
        self.response = gain * whole.plant(self.log_z) * np.exp(-delay * self.log_z)[:, None, None]


class Found(NamedTuple):
    """The best candidate of a search, and its last population, from which another search can go on."""

    parameters: Floats
    growth_rate: float | None
    """The growth rate that the candidate has on the search's models, or None if it fails a constraint there."""
    population: Floats


def search(
    family: Family,
    plants: list[SearchPlant],
    margin: float,
    scale: float,
    generations: int,
    start: Floats | None,
    seed: int,
    progress: Callable[[int, int], None],
) -> Found:
    """Minimise the worst growth rate over the plants, with a controller that is stable alone and has the `margin`.

    `margin` is the least modulus margin, and `scale` is a typical rate in 1/s. `start` is the population of an earlier
    search. `progress` gets the number of generations so far, and their limit.
    """
    changes = np.expm1(np.concatenate([plant.log_z for plant in plants]))
    response = np.concatenate([plant.response for plant in plants])
    joined = np.concatenate([np.arange(len(plant.log_z))[::-1] > 0 for plant in plants])
    no_feedthrough = np.zeros(0)

    def cost(logarithms: Floats) -> float:
        try:
            controller = family.system(np.exp(logarithms))
            law = QuickResponse(controller)
            if (radius := np.abs(law.poles()).max()) >= 1:
                return 2 * _INFEASIBLE + float(np.tanh(radius - 1))
            if (shortfall := margin - _modulus_margin(law.at(changes), response, joined)) > 0:
                return _INFEASIBLE + shortfall
            growth = max(
                plant.goal.growth_rate(
                    np.linalg.eigvals(closed(plant.system, controller, no_feedthrough)).astype(complex)
                )
                for plant in plants
            )
        except (np.linalg.LinAlgError, ValueError):
            return 3 * _INFEASIBLE
        return float(np.tanh(growth / scale)) if np.isfinite(growth) else 3 * _INFEASIBLE

    history: list[float] = []

    def after_a_generation(intermediate_result: Any) -> bool:
        """Report the progress, and say whether the search has stopped making any."""
        history.append(best := intermediate_result.fun)
        progress(len(history), generations)
        return len(history) > patience and best < 0 and history[-patience] - best < _STALLED * -best

    bounds = np.log(family.bounds)
    members = int(np.clip(_MEMBERS_A_PARAMETER * len(bounds), _FEWEST_MEMBERS, _MOST_MEMBERS))
    patience = _PATIENCE + len(bounds)
    random = np.random.default_rng(seed)
    population = random.uniform(bounds[:, 0], bounds[:, 1], (members, len(bounds)))
    if start is not None:  # half of the members are new, because the earlier ones may have drawn close together
        population[: members // 2] = start[: members // 2]
    with np.errstate(all="ignore"):
        result = differential_evolution(
            cost,
            bounds,
            strategy="currenttobest1bin",
            maxiter=generations,
            tol=_AGREEMENT,
            recombination=0.9,
            mutation=(0.4, 0.9),
            seed=seed,
            callback=after_a_generation,
            polish=False,
            init=population,
        )
    growth = float(np.arctanh(result.fun)) * scale if abs(result.fun) < 1 else None
    return Found(np.exp(result.x), growth, result.population[np.argsort(result.population_energies)])


def _modulus_margin(controller: Complexes, plant: Complexes, joined: Flags) -> float:
    """Return the least |1 + L| over the frequencies and the actuators, each with the other actuators' loops closed.

    A lightly damped pole of the closed loop makes a narrow dip, in which 1 + L is almost a straight line. The distance
    is therefore taken to the line between each two neighbours that are `joined`.
    """
    if controller.shape[1] == 1:
        difference = 1 - np.sum(controller[:, 0] * plant[:, :, 0], axis=1, keepdims=True)
    elif controller.shape[1] == 2:  # NumPy is slow on many small matrices
        (a, b), (c, d) = np.eye(2)[..., None] - np.einsum("fas,fsb->abf", controller, plant)
        difference = (a * d - b * c)[:, None] / np.column_stack([d, a])
    else:
        difference = 1 / np.diagonal(np.linalg.inv(np.eye(controller.shape[1]) - controller @ plant), axis1=1, axis2=2)
    steps = np.diff(difference, axis=0, append=difference[-1:])
    along = np.clip(np.nan_to_num(-(difference / steps).real), 0, 1) * joined[:, None]
    return float(np.abs(difference + along * steps).min())
