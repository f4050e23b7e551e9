"""Design a controller: search on a few modes, check the result on all of them, and search again if it falls short."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import scipy.linalg

from hil.analysis.classical_margins import classical_margins
from hil.analysis.hardware import hardware_of
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_matrices import as_rates, frame_matrix
from hil.analysis.loop_proof import prove_loop
from hil.analysis.margins import analysing, integrator_warnings
from hil.analysis.verification import verify_config
from hil.config.controller_model import ControllerModel
from hil.config.schema import Config, controller_of
from hil.config.spread import GAIN, Case
from hil.control.verdict import Verification, objections
from hil.errors import HilError, InputError, NotVerifiedError
from hil.numerics.blas import one_thread
from hil.tuning.families import Family, LowPass, StrictlyPositiveReal
from hil.tuning.goal import Goal
from hil.tuning.lqg import LinearQuadraticGaussian
from hil.tuning.problem import Problem
from hil.tuning.reduction import open_loop
from hil.tuning.search import SearchPlant, search

Progress = Callable[[str, int, int], None]
"""Takes the name of a stage of the work, how much of it is done, and how much there is at most."""

_FAMILIES: dict[str, Callable[[Problem], Family]] = {
    "spr": StrictlyPositiveReal,
    "ppf": LowPass,
    "irc": LowPass,
    "lqg": LinearQuadraticGaussian,
}
_OTHER_MODES = (3, 6, 12, 24)  # in each round of the search
_GENERATIONS, _GENERATIONS_A_PARAMETER = 40, 15
_SPARE_MARGIN = 0.002  # the search's frequencies may miss the very bottom of a dip
_AS_PREDICTED = 0.95
_LEAST_GAIN = 1.1  # a controller that does not make the decay this much faster is no design


class Outcome(NamedTuple):
    """What a controller does in one case of the spread, with every mode."""

    growth_rate: float
    modes_growth_rate: float
    modulus_margin: float
    """This is 0 if the loop is unstable."""
    angle: float | None
    """The value of ω·Δt at which the modulus margin is found."""


@dataclass(frozen=True, eq=False)
class Tuned:
    """A controller that meets the margin in every case, with the figures that `hil design` reports."""

    problem: Problem
    overrides: dict[str, Any]
    """The overrides that turn the user's config into `config`."""
    config: Config
    verification: Verification
    report: dict[str, Any] = field(repr=False)


class _Case:
    """One case of the spread, with every mode."""

    def __init__(self, problem: Problem, settings: Case) -> None:
        self.gain = settings.get(GAIN, 1.0)
        self.hardware = hardware_of(problem.base.updated({key: settings[key] for key in settings if key != GAIN}))
        self.goal = Goal(open_loop(self.hardware, problem), list(problem.modes), problem.kind == "lqg")
        self.settings = settings
        self.angles: list[float] = []
        """The frequencies, as ω·Δt, at which an earlier search missed the margin in this case."""

    def outcome(self, controller: ControllerModel) -> Outcome:
        with analysing():
            loop = LinearLoop(self.hardware, ControllerModel.parse(controller.scaled(self.gain), "the design"))
            delay = self.hardware.loop.delay_ticks
            poles = scipy.linalg.eigvals(frame_matrix(loop, delay)[0])
            growth = float(as_rates(poles, loop.time_step).real.max())
            if growth >= 0:
                return Outcome(growth, growth, 0.0, None)
            least = min(classical_margins(loop, delay).values(), key=lambda one: one.modulus_margin)
        angle = 2 * math.pi * least.modulus_margin_hz * loop.time_step
        return Outcome(growth, self.goal.growth_rate(poles), least.modulus_margin, angle)


def tune(problem: Problem, seed: int, progress: Progress) -> Tuned:
    """Return the best controller that was found. Raise a HilError if none meets the margin and damps the modes."""
    if isinstance(seed, bool) or not (isinstance(seed, int) and 0 <= seed < 2**31):
        raise InputError(f"the seed is {seed!r:.40}; it must be a whole number from 0 to {2**31 - 1}")
    with one_thread():
        family = _FAMILIES[problem.kind](problem)
        settings = problem.cases()
        cases: list[_Case] = []
        for one in settings:
            progress("building the cases", len(cases), len(settings))
            cases.append(_Case(problem, one))
        best = _best_controller(problem, family, cases, seed, progress)
    alone = max(case.goal.own_modes_growth_rate for case in cases)
    if best is None or max(outcome.modes_growth_rate for outcome in best[1]) > _LEAST_GAIN * alone:
        raise HilError(_failure(problem, alone, best and best[1]))
    tables, outcomes = best
    progress("verifying", 0, 1)
    config = problem.base.updated(tables)
    verification, controller = verify_config(config), controller_of(config)
    with one_thread():
        loop = verification.loop or prove_loop(LinearLoop(problem.hardware, controller))
    if not (verification.passed and loop.stable):
        causes = objections(verification) or [loop.reason]
        raise NotVerifiedError("\n".join(["the best controller that was found could not be proved", *causes]))
    slowest, closest = (
        max(zip(outcomes, settings, strict=True), key=lambda pair: pair[0].modes_growth_rate),
        min(outcome.modulus_margin for outcome in outcomes),
    )
    report = {
        "kind": problem.kind,
        "modes": [mode + 1 for mode in problem.modes],
        **problem.wiring,
        "spread": {key: list(ends) for key, ends in problem.spread.items()},
        "cases": len(cases),
        "growth_rate": max(outcome.growth_rate for outcome in outcomes),
        "modes_growth_rate": slowest[0].modes_growth_rate,
        "slowest_case": slowest[1],
        "modulus_margin": closest,
        "growth_rate_alone": max(case.goal.own_growth_rate for case in cases),
        "modes_growth_rate_alone": alone,
        "controller": controller.model_dump(mode="json", exclude_none=True),
        "proof": verification.proof,
        "warnings": integrator_warnings(problem.hardware, controller, True),
    }
    return Tuned(problem, {**problem.overrides, **tables}, config, verification, report)


def _best_controller(
    problem: Problem, family: Family, cases: list[_Case], seed: int, progress: Progress
) -> tuple[dict[str, Any], list[Outcome]] | None:
    """Return the tables and the outcomes of the best controller that meets the margin in every case, or None.

    The first search is on the corners of the spread. If the check on all cases and all modes finds less than the search
    did, the next search has more modes, and also the cases and the frequencies where it fell short.
    """
    searched = cases[: len(problem.corners())]
    generations = _GENERATIONS + _GENERATIONS_A_PARAMETER * len(family.bounds)
    scale = 4 * float(problem.hardware.frequencies[problem.modes[0]])
    best, best_growth, population = None, 0.0, None
    asked = problem.modulus_margin
    margin = asked + min(_SPARE_MARGIN * asked, (1 - asked) / 100)
    for number, others in enumerate(_OTHER_MODES, 1):
        stage = "searching" if number == 1 else f"searching again, round {number}"
        plants = [SearchPlant(case.hardware, case.gain, problem, others, case.angles) for case in searched]
        found = search(family, plants, margin, scale, generations, population, seed + number, partial(progress, stage))
        if found.growth_rate is None or found.growth_rate >= 0:
            break
        population, tables = found.population, family.tables(found.parameters)
        controller = controller_of(problem.base.updated(tables))
        outcomes: list[Outcome] = []
        for case in cases:
            progress("checking on all modes", len(outcomes), len(cases))
            outcomes.append(case.outcome(controller))
        slowest = max(range(len(cases)), key=lambda index: outcomes[index].modes_growth_rate)
        closest = min(range(len(cases)), key=lambda index: outcomes[index].modulus_margin)
        growth, meets = outcomes[slowest].modes_growth_rate, outcomes[closest].modulus_margin >= problem.modulus_margin
        if meets and growth < best_growth:
            best, best_growth = (tables, outcomes), growth
        if best_growth <= _AS_PREDICTED * found.growth_rate:
            break
        if 0 < (found_margin := outcomes[closest].modulus_margin) < asked and cases[closest] in searched:
            margin += min(asked - found_margin, (1 - margin) / 10)
        searched += [cases[index] for index in sorted({slowest, closest}) if cases[index] not in searched]
        for case, outcome in zip(cases, outcomes, strict=True):
            case.angles += [outcome.angle] if outcome.angle else []
    return best


def _failure(problem: Problem, alone: float, outcomes: list[Outcome] | None) -> str:
    where = " over the spread" * bool(problem.spread)
    finding = f"no {problem.kind} controller was found that keeps a modulus margin of {problem.modulus_margin:g}{where}"
    if outcomes:
        rate = -max(outcome.modes_growth_rate for outcome in outcomes)
        finding += f" and damps the modes: the best decays at {rate:.4g}/s, and the plant alone at {-alone:.4g}/s"
    remedies = [
        "a lower margin",
        *["a narrower spread"] * bool(problem.spread),
        "a shorter tick or delay",
        "other channels",
    ]
    return f"{finding}; try {', '.join(remedies)} or another kind"
