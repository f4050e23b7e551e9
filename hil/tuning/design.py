"""Design a controller: search on a few modes, check the result on all of them, and search again if it falls short."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_proof import prove_loop
from hil.analysis.margins import integrator_warnings
from hil.analysis.verification import verify_config
from hil.config.schema import Config, controller_of
from hil.control.verdict import Verification, objections
from hil.errors import HilError, InputError, NotVerifiedError
from hil.numerics.blas import one_thread
from hil.tuning.cases import Outcomes, RigCase, Spread
from hil.tuning.families import Family, LowPass, StrictlyPositiveReal
from hil.tuning.lqg import LinearQuadraticGaussian
from hil.tuning.problem import Problem
from hil.tuning.search import SearchPlant, search

Progress = Callable[[str, int, int], None]
"""Takes the name of a stage of the work, how much of it is done, and how much there is at most, or 0 if unknown."""

_FAMILIES: dict[str, Callable[[Problem], Family]] = {
    "spr": StrictlyPositiveReal,
    "ppf": LowPass,
    "irc": LowPass,
    "lqg": LinearQuadraticGaussian,
}
_OTHER_MODES = (3, 6, 12, 24, 24, 24)  # in each round of the search
_GENERATIONS, _GENERATIONS_A_PARAMETER = 40, 15
_SPARE_MARGIN = 0.002  # the search's frequencies may miss the very bottom of a dip
_NEAR_MISS = 0.02  # a margin that is missed by less than this is met by asking the search for that much more
_AS_PREDICTED = 0.95
_POOR_GAIN = 2.0  # below this, a low-pass filter is also tried with the opposite sign
_LEAST_GAIN = 1.1  # a controller that does not make the decay this much faster is no design


@dataclass(frozen=True, eq=False)
class Tuned:
    """A controller that meets the margin in every case, with the figures that `hil design` reports."""

    problem: Problem
    overrides: dict[str, Any]
    """The overrides that turn the user's config into `config`."""
    config: Config
    verification: Verification
    report: dict[str, Any] = field(repr=False)


class _Candidate(NamedTuple):
    """A controller, as the overrides that give it to a config, and what it does in each case."""

    tables: dict[str, Any]
    outcomes: Outcomes

    @property
    def growth_rate(self) -> float:
        return self.outcomes[self.slowest_case].modes_growth_rate

    @property
    def slowest_case(self) -> RigCase:
        return max(self.outcomes, key=lambda case: self.outcomes[case].modes_growth_rate)

    @property
    def closest_case(self) -> RigCase:
        """The case with the smallest modulus margin."""
        return min(self.outcomes, key=lambda case: self.outcomes[case].modulus_margin)


def tune(problem: Problem, seed: int, progress: Progress) -> Tuned:
    """Return the best controller that was found. Raise a HilError if none meets the margin and damps the modes."""
    if isinstance(seed, bool) or not (isinstance(seed, int) and 0 <= seed < 2**31):
        raise InputError(f"the seed is {seed!r:.40}; it must be a whole number from 0 to {2**31 - 1}")
    with one_thread():
        family = _FAMILIES[problem.kind](problem)
        spread = Spread(problem, lambda done: progress("building the cases", done, 0))
        warnings = list(spread.warnings)
        alone = max(case.goal.own_modes_growth_rate for case in spread.cases)
        best = _best_controller(problem, family, spread, seed, progress, "searching")
        if isinstance(family, LowPass) and (best is None or best.growth_rate > _POOR_GAIN * alone):
            other = _best_controller(problem, LowPass(problem, -1), spread, seed, progress, "trying the opposite sign")
            if other and other.growth_rate < _LEAST_GAIN * (best.growth_rate if best else 0.0):
                best = other
                warnings.append("the gain has the opposite sign to the usual one, to make up for the loop's lag")
    if best is None or best.growth_rate > _LEAST_GAIN * alone:
        raise HilError(_failure(problem, alone, best))
    progress("verifying", 0, 1)
    config = problem.base.updated(best.tables)
    verification, controller = verify_config(config), controller_of(config)
    with one_thread():
        loop = verification.loop or prove_loop(LinearLoop(problem.hardware, controller))
    if not (verification.passed and loop.stable):
        causes = objections(verification) or [loop.reason]
        raise NotVerifiedError("\n".join(["the best controller that was found could not be proved", *causes]))
    outcomes = best.outcomes
    report = {
        "kind": problem.kind,
        "modes": [mode + 1 for mode in problem.modes],
        **problem.wiring,
        "spread": {key: list(ends) for key, ends in problem.spread.items()},
        "cases": len(outcomes),
        "growth_rate": max(outcome.growth_rate for outcome in outcomes.values()),
        "modes_growth_rate": best.growth_rate,
        "slowest_case": best.slowest_case.settings,
        "modulus_margin": min(outcome.modulus_margin for outcome in outcomes.values()),
        "growth_rate_alone": max(case.goal.own_growth_rate for case in spread.cases),
        "modes_growth_rate_alone": alone,
        "controller": controller.model_dump(mode="json", exclude_none=True),
        "proof": verification.proof,
        "warnings": warnings + integrator_warnings(problem.hardware, controller, True),
    }
    return Tuned(problem, {**problem.overrides, **best.tables}, config, verification, report)


def _best_controller(
    problem: Problem, family: Family, spread: Spread, seed: int, progress: Progress, stage: str
) -> _Candidate | None:
    """Return the best controller that meets the margin in every case, or None.

    The first search is on the corners of the spread. If the check on all cases and all modes finds less than the search
    did, the next search has more modes, and also the cases and the frequencies where it fell short.
    """
    searched = list(spread.corners)
    generations = _GENERATIONS + _GENERATIONS_A_PARAMETER * len(family.bounds)
    scale = 4 * float(problem.hardware.frequencies[problem.modes[0]])
    best, population = None, None
    asked = problem.modulus_margin
    margin = asked + min(_SPARE_MARGIN * asked, (1 - asked) / 100)
    for number, others in enumerate(_OTHER_MODES, 1):
        plants = [SearchPlant(case.hardware, case.gain, problem, others, case.angles) for case in searched]
        show = partial(progress, stage if number == 1 else f"{stage}, round {number}")
        found = search(family, plants, margin, scale, generations, population, seed + number, show)
        if found.growth_rate is None or found.growth_rate >= 0:
            break
        population, tables = found.population, family.tables(found.parameters)
        outcomes = spread.outcomes(
            controller_of(problem.base.updated(tables)), partial(progress, "checking on all modes")
        )
        candidate = _Candidate(tables, outcomes)
        slowest, closest = candidate.slowest_case, candidate.closest_case
        shortfall = asked - outcomes[closest].modulus_margin
        if shortfall <= 0 and candidate.growth_rate < (best.growth_rate if best else 0.0):
            best = candidate
        if best and best.growth_rate <= _AS_PREDICTED * found.growth_rate:
            break
        if 0 < shortfall < asked and (closest in searched or shortfall < _NEAR_MISS):
            margin += min(shortfall, (1 - margin) / 10)
        searched += [case for case in dict.fromkeys([slowest, closest]) if case not in searched]
        for case, outcome in outcomes.items():
            case.angles += [outcome.angle] if outcome.angle else []
    return best


def _failure(problem: Problem, alone: float, best: _Candidate | None) -> str:
    where = " over the spread" * bool(problem.spread)
    finding = f"no {problem.kind} controller was found that keeps a modulus margin of {problem.modulus_margin:g}{where}"
    if best:
        rates = f"the best decays at {-best.growth_rate:.4g}/s, and the plant alone at {-alone:.4g}/s"
        finding += f" and damps the modes: {rates}"
    remedies = [
        "a lower margin",
        *["a narrower spread"] * bool(problem.spread),
        "a shorter tick or delay",
        "other channels",
    ]
    return f"{finding}; try {', '.join(remedies)} or another kind"
