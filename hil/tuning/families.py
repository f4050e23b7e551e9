"""The kinds of controller that a design can tune. Each turns a few numbers into a law, and into a config's tables."""

import math
from typing import Any, Protocol

import numpy as np

from hil.analysis.block_properties import collocation
from hil.analysis.sampled_laws import papers_system
from hil.config.controller import CHANNELS
from hil.config.feedback import Block
from hil.control.block_forms import realise_kind
from hil.control.state_space import StateSpace, tustin
from hil.control.system import System
from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.plant.channels import ACCELERATION, POSITION
from hil.tuning.problem import Problem

Bounds = list[tuple[float, float]]
_DIGITS = 6


class Family(Protocol):
    """Controllers of one kind. Each parameter is positive, and is scaled so that the same bounds suit every rig."""

    bounds: Bounds

    def system(self, parameters: Floats) -> StateSpace:
        """Return one tick of the controller, from the readings to the volts, with the channels in the rig's order."""

    def tables(self, parameters: Floats) -> dict[str, Any]:
        """Return the overrides that give a config this controller."""


def rounded(values: Any, digits: int = _DIGITS) -> Any:
    """Round a number or an array to a few significant digits, and return plain Python values."""
    return [rounded(value, digits) for value in values] if np.ndim(values) else float(f"{values:.{digits}g}") + 0.0


def _warped(problem: Problem, mode: int) -> float:
    """Return the continuous frequency, in rad/s, that Tustin's rule puts where the samples show this mode."""
    omega, loop = float(problem.hardware.frequencies[mode]), problem.hardware.loop
    return omega if loop.integrator == "crank-nicolson" else 2 / loop.time_step * math.tan(omega * loop.time_step / 2)


def _modal_gain(problem: Problem, mode: int) -> float:
    """Return the reading that one mode adds for each volt: its static gain, times ω for each time derivative."""
    (sensor,), (actuator,), rows = problem.sensors, problem.actuators, problem.hardware.coordinates[:, mode]
    static = sensor.gain * rows[sensor.coordinate] * actuator.gain * rows[actuator.coordinate]
    return float(static * problem.hardware.frequencies[mode] ** sensor.derivative)


class LowPass:
    """PPF, with one filter for each mode, or IRC, with one filter for all.

    A filter's parameters are its loop gain through its mode, its frequency over the mode's, and its damping ratio.
    """

    def __init__(self, problem: Problem, sign: int = 1) -> None:
        """With a `sign` of −1, every filter has the opposite gain to the usual one."""
        self._problem = problem
        self._sign = (
            sign if problem.sensors[0].derivative == POSITION else -sign
        )  # a rate or an acceleration is opposed
        self._modes = problem.modes if problem.kind == "ppf" else problem.modes[:1]
        self.bounds: Bounds = [(1e-4, 2.0), (0.3, 6.0), (0.02, 2.0)] * len(self._modes)
        if problem.kind == "irc":
            self.bounds = [
                (1e-3, 10.0),
                (0.05, 20 * _warped(problem, problem.modes[-1]) / _warped(problem, self._modes[0])),
            ]

    def system(self, parameters: Floats) -> StateSpace:
        parts = [realise_kind(Block.model_construct(**block)) for block in self._blocks(parameters).values()]
        return tustin(StateSpace.summed(parts), self._problem.hardware.loop.time_step)

    def tables(self, parameters: Floats) -> dict[str, Any]:
        return {"feedback": self._blocks(parameters)}

    def _blocks(self, parameters: Floats) -> dict[str, dict[str, Any]]:
        problem, blocks = self._problem, {}
        for mode, (gain, ratio, *damping) in zip(self._modes, parameters.reshape(len(self._modes), -1), strict=True):
            name = problem.kind if len(self._modes) == 1 else f"{problem.kind}_{mode + 1}"
            blocks[name] = {
                "kind": problem.kind,
                **problem.wiring,
                "gain": rounded(self._sign * gain / _modal_gain(problem, mode)),
                "frequency_hz": rounded(ratio * _warped(problem, mode) / (2 * math.pi)),
                **({"damping_ratio": rounded(damping[0])} if damping else {}),
            }
        return blocks


class StrictlyPositiveReal:
    """The paper's law with k = 0. Its G(s) is a small damper d, plus a band-pass filter for each mode.

    On one of the paper's channels the result is a `[controller]`. On any other collocated pair it is a feedback block.
    A block must be proper, so on a displacement its damper has a low-pass filter far above the modes.
    """

    def __init__(self, problem: Problem) -> None:
        (sensor,), (actuator,) = problem.sensors, problem.actuators
        ratio = collocation(problem.hardware, sensor, actuator)
        if ratio is None or sensor.derivative == ACCELERATION:
            cause = "reads an acceleration" if ratio else f"is not collocated with the actuator {actuator.name}"
            raise InputError(
                f"an SPR law needs a displacement, a charge or a velocity that is read where the actuator acts, but "
                f"the sensor {sensor.name} {cause}; add a charge sensor on the driven patch, or design a ppf or an lqg"
            )
        self._problem = problem
        self._ratio = ratio
        self._is_the_papers = sensor.name == actuator.name and sensor.name in CHANNELS
        self._corner = None
        if not self._is_the_papers and sensor.derivative == POSITION:
            self._corner = 10 * _warped(problem, problem.modes[-1])
        self.bounds: Bounds = [(1e-4, 1.0), *[(1e-3, 5.0), (0.3, 6.0), (0.02, 2.0)] * len(problem.modes)]

    def system(self, parameters: Floats) -> StateSpace:
        damper, resonances = self._terms(parameters)
        parts = [StateSpace.static(np.array([[damper]]))]
        if corner := self._corner:
            parts = [StateSpace.of(System(np.array([[-corner]]), np.array([corner]), np.array([damper]), 0.0))]
        for peak, omega, loss in resonances:
            A = np.array([[0.0, omega], [-omega, -loss]])
            parts.append(StateSpace.of(System(A, np.array([0.0, loss]), np.array([0.0, peak]), 0.0)))
        G, time_step = StateSpace.summed(parts), self._problem.hardware.loop.time_step
        if self._is_the_papers:
            law = papers_system("", G.single(), 0.0, time_step, "sampled")[0]
        else:
            law = tustin(StateSpace(G.A, G.B, G.C @ G.A, G.C @ G.B) if self._corner else G, time_step)
        return law.between(np.eye(1), np.array([[-1 / self._ratio]]))

    def tables(self, parameters: Floats) -> dict[str, Any]:
        damper, resonances = self._terms(parameters)
        numerator = np.array([damper * (self._corner or 1.0)])
        denominator = np.array([1.0, self._corner] if self._corner else [1.0])
        for peak, omega, loss in resonances:
            factor = [1.0, loss, omega**2]
            numerator = np.polyadd(np.polymul(numerator, factor), np.polymul([peak * loss, 0.0], denominator))
            denominator = np.polymul(denominator, factor)
        digits, (actuator,) = _DIGITS + 2 * (len(resonances) - 1), self._problem.actuators
        if self._is_the_papers:  # its G acts on the tip's motion and gives a load, and not on the charge and the volts
            law = {
                "numerator": rounded(numerator * actuator.gain**2, digits),
                "denominator": rounded(denominator, digits),
            }
            return {f"controller.{actuator.name}": law}
        numerator = np.append(numerator, [0.0] * bool(self._corner)) / -self._ratio
        block = {"numerator": rounded(numerator, digits), "denominator": rounded(denominator, digits)}
        return {"feedback": {"spr": self._problem.wiring | block}}

    def _terms(self, parameters: Floats) -> tuple[float, list[tuple[float, float, float]]]:
        """Return the damper, and each filter's peak, frequency and bandwidth. G acts on the actuator's own motion."""
        problem, (actuator,) = self._problem, self._problem.actuators

        def critical(mode: int) -> float:
            coupling = actuator.gain * problem.hardware.coordinates[actuator.coordinate, mode]
            return float(1 / (coupling**2 * problem.hardware.frequencies[mode]))

        resonances = []
        for mode, (gain, ratio, damping) in zip(problem.modes, parameters[1:].reshape(-1, 3), strict=True):
            omega = ratio * _warped(problem, mode)
            resonances.append((gain * critical(mode), omega, 2 * damping * omega))
        return parameters[0] * critical(problem.modes[0]), resonances
