"""The cases of a spread on which a design is checked with all modes, and what a controller does in each.

A grid alone would miss narrow weak places. Those lie where another mode is aliased onto a chosen mode, onto 0 Hz or
onto the Nyquist frequency. The cases therefore include those places, and the worst case is also searched for between
its neighbours.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.stats import qmc

from hil.analysis.classical_margins import classical_margins
from hil.analysis.hardware import hardware_of
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_matrices import as_rates, frame_matrix
from hil.analysis.margins import analysing
from hil.config.controller_model import ControllerModel
from hil.config.spread import GAIN, Case
from hil.tuning.goal import Goal
from hil.tuning.problem import Problem
from hil.tuning.reduction import modes_by_influence, open_loop

_ALONG_A_LINE = np.linspace(0, 1, 9).tolist()
_GRID_OF_TWO, _INNER_POINTS = 5, 16
_ALIASED_MODES, _MOST_CROSSINGS = 4, 48
_AROUND_A_MODE = (0.8, 1.0, 1.25)  # the controller's gain is high over about this band
_POLISHING_STEPS = 7


class Outcome(NamedTuple):
    """What a controller does in one case of the spread, with every mode."""

    growth_rate: float
    modes_growth_rate: float
    modulus_margin: float
    """This is 0 if the loop is unstable."""
    angle: float | None
    """The value of ω·Δt at which the modulus margin is found."""


class RigCase:
    """One case of the spread, with every mode."""

    def __init__(self, problem: Problem, settings: Case) -> None:
        self.settings = settings
        self.gain = settings.get(GAIN, 1.0)
        self.hardware = hardware_of(problem.base.updated({key: settings[key] for key in settings if key != GAIN}))
        self.goal = Goal(open_loop(self.hardware, problem), list(problem.modes), problem.kind == "lqg")
        self.angles: list[float] = []
        """The frequencies, as ω·Δt, at which earlier controllers had their modulus margin in this case."""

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


Outcomes = dict[RigCase, Outcome]
Line = tuple[RigCase, RigCase]
"""The straight path through the spread from one corner to another."""


class Spread:
    """The cases of a problem's spread. `corners` has the config's own values first."""

    def __init__(self, problem: Problem, progress: Callable[[int], None]) -> None:
        self._problem = problem
        self._progress = progress
        self._built: dict[tuple[Any, ...], RigCase] = {}
        self._lines: dict[Line, dict[float, RigCase]] = {}
        self.warnings: list[str] = []
        count = len(problem.spread)
        self.corners = [self._case({})]
        self.corners += [self._at(shares) for shares in itertools.product((0, 1), repeat=count)] * bool(count)
        if count == 1:
            self._follow((self.corners[1], self.corners[2]))
        elif count == 2:
            for shares in itertools.product(np.linspace(0, 1, _GRID_OF_TWO).tolist(), repeat=2):
                self._at(shares)
        elif count:
            for shares in qmc.Halton(count, scramble=False).random(_INNER_POINTS).tolist():
                self._at(shares)
        if count and problem.hardware.loop.integrator == "exponential":  # Crank-Nicolson aliases no mode
            self._add_crossings()
        self.cases = list(self._built.values())

    def outcomes(self, controller: ControllerModel, progress: Callable[[int, int], None]) -> Outcomes:
        """Return what the controller does in every case, and in the worst cases that lie between them."""
        found: Outcomes = {}
        for case in self.cases:
            progress(len(found), len(self.cases))
            found[case] = case.outcome(controller)
        for merit in (lambda one: one.modulus_margin, lambda one: -one.growth_rate, lambda one: -one.modes_growth_rate):
            for line in self._lines:
                self._polish(line, controller, merit, found)
        return found

    def _case(self, settings: Case) -> RigCase:
        key = tuple(settings.values())
        if key not in self._built:
            self._progress(len(self._built))
            self._built[key] = RigCase(self._problem, settings)
        return self._built[key]

    def _at(self, shares: Any) -> RigCase:
        spread = self._problem.spread
        return self._case({key: _between(*spread[key], share) for key, share in zip(spread, shares, strict=True)})

    def _on(self, line: Line, share: float) -> RigCase:
        start, end = (corner.settings for corner in line)
        return self._case({key: _between(start[key], end[key], share) for key in start})

    def _follow(self, line: Line) -> dict[float, RigCase]:
        return self._lines.setdefault(line, {share: self._on(line, share) for share in _ALONG_A_LINE})

    def _add_crossings(self) -> None:
        """Add the cases where one of the modes with the highest peaks is aliased onto a place that matters."""
        problem, added = self._problem, 0
        count = min(len(corner.hardware.frequencies) for corner in self.corners)
        others = [
            mode
            for mode in modes_by_influence(problem.hardware, problem).tolist()
            if mode not in problem.modes and mode < count
        ]
        for mode in others[:_ALIASED_MODES]:
            # Of corners with the same frequency, the last has the highest gain and the longest delay.
            angles = {corner: _angle(corner, mode) for corner in reversed(self.corners[1:])}
            line = min(angles, key=angles.__getitem__), max(angles, key=angles.__getitem__)
            line = line[::-1] if line[::-1] in self._lines else line
            if not self._crossings(mode, dict(zip((0.0, 1.0), line, strict=True))):
                continue
            for share in self._crossings(mode, {share: self._follow(line)[share] for share in _ALONG_A_LINE}):
                if (added := added + 1) > _MOST_CROSSINGS:
                    self.warnings.append(
                        f"over so wide a spread, mode {mode + 1} is aliased to more places than were checked; narrow "
                        "the spread, shorten the tick, or check the result with hil sweep"
                    )
                    return
                self._lines[line][share] = self._on(line, share)

    def _crossings(self, mode: int, samples: dict[float, RigCase]) -> list[float]:
        """Return the places on a line where the mode is aliased onto 0 Hz, the Nyquist frequency or a chosen mode."""
        own = np.array([_angle(case, mode) for case in samples.values()])
        targets = [0 * own, np.pi + 0 * own]
        for chosen, factor, side in itertools.product(self._problem.modes, _AROUND_A_MODE, (1, -1)):
            targets.append(side * factor * np.array([_angle(case, chosen) for case in samples.values()]))
        shares = []
        for target in targets:
            turns = (own - target) / (2 * np.pi)
            curve = CubicSpline(list(samples), turns, extrapolate=False)
            for whole in range(math.ceil(turns.min()), math.floor(turns.max()) + 1)[:_MOST_CROSSINGS]:
                shares += [share for share in curve.solve(whole).tolist() if 0 < share < 1]
        return shares

    def _polish(
        self, line: Line, controller: ControllerModel, merit: Callable[[Outcome], float], found: Outcomes
    ) -> None:
        """If the worst case of a line is not at one of its ends, look for a worse one between its neighbours."""
        points = self._lines[line]
        shares = sorted(points)
        worst = min(range(len(shares)), key=lambda index: merit(found[points[shares[index]]]))

        def at(share: float) -> float:
            if (case := self._on(line, share)) not in found:
                found[case] = case.outcome(controller)
            return merit(found[case])

        if 0 < worst < len(shares) - 1 and found[points[shares[worst]]].modulus_margin:
            for bounds in (shares[worst - 1 : worst + 1], shares[worst : worst + 2]):
                minimize_scalar(at, bounds=bounds, options={"maxiter": _POLISHING_STEPS})


def _angle(case: RigCase, mode: int) -> float:
    return float(case.hardware.frequencies[mode]) * case.hardware.loop.time_step


def _between(start: Any, end: Any, share: float) -> Any:
    value = start + share * (end - start)
    return round(value) if isinstance(start, int) else float(f"{value:.12g}")
