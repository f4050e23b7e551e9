"""Whether the sampled loop is stable, and how far its delay and its tick may grow."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hil.analysis.linear_loop import Hardware, LinearLoop, hardware_of
from hil.analysis.nyquist import NEUTRAL, Nyquist
from hil.config.chain import Actuators, Sensors
from hil.config.conflicts import nonlinear_parts
from hil.config.controller import Controller
from hil.config.run import MAX_DELAY_TICKS
from hil.config.schema import Config, require_controller
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Flags
from hil.numerics.blas import one_thread

MAX_ORDER = 9000
SEARCH_RANGE = 256
"""Tick rates are tried down to, or up to, this many times the config's."""

_QUICK_ORDER = 1200  # a warning names the worst pole only if finding it takes about a second
_RATES_AN_OCTAVE = 4
_RATE_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Margins:
    stable: bool
    growth_rate: float
    frequency_hz: float
    oscillating_growth_rate: float | None
    oscillating_frequency_hz: float | None
    delay_ticks: int
    max_delay_ticks: int | None
    rate_hz: float
    min_rate_hz: float | None
    ignored: list[str]
    warnings: list[str]
    poles: Complexes = field(repr=False)
    """As rates s, where z = exp(s·Δt), with no negative frequency."""
    stable_delays: Flags = field(repr=False)
    rates_tried: dict[float, bool] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("poles", "stable_delays", "rates_tried")}


def find_margins(config: Config) -> Margins:
    """Of the loop as a board samples it, whichever coupling the config has."""
    controller, hardware = require_controller(config), hardware_of(config)
    hardware = replace(hardware, loop=hardware.loop.model_copy(update={"coupling": "sampled"}))
    dt, delay = hardware.loop.time_step, hardware.loop.delay_ticks
    with _analysing():
        loop = LinearLoop(hardware, controller, dt)
        if loop.order(delay) > MAX_ORDER:
            raise InputError(
                f"the loop has {loop.order(delay)} states, and its poles can be found for {MAX_ORDER}; "
                "use fewer beam.elements or loop.delay_ticks"
            )
        poles = _rates(loop, delay)
        stable = bool(poles[0].real * dt <= NEUTRAL)
        stable_delays = Nyquist(loop).growing_poles(np.arange(MAX_DELAY_TICKS + 1.0)) <= 0
        stable_delays[delay] = stable
        tried = _search_rates(hardware, controller, stable)
        warnings = _integrator_doubt(hardware, controller, stable)
    ringing = next((pole for pole in poles if pole.imag), None)
    worst, worst_ringing = _growth_and_hertz(poles[0]), _growth_and_hertz(ringing) if ringing else (None, None)
    return Margins(
        stable,
        *worst,
        worst_ringing[0],
        worst_ringing[1],
        delay,
        _last_stable(stable_delays, delay if stable else 0),
        1 / dt,
        min((rate for rate, holds in tried.items() if holds), default=None),
        nonlinear_parts(config),
        warnings,
        poles,
        stable_delays,
        tried,
    )


def instability(hardware: Hardware, controller: Controller, spr: bool = False) -> list[str]:
    """A warning if the loop, with its own coupling, has a pole that grows."""
    settings, ideal = hardware.loop, hardware.sensors == Sensors() and hardware.actuators == Actuators()
    if not controller.driven or (spr and ideal and settings.coupling == "implicit"):  # the paper's theorem
        return []
    try:
        with _analysing():
            loop = LinearLoop(hardware, controller, settings.time_step)
            doubt = _integrator_doubt(hardware, controller, stable := _holds(loop, settings.delay_ticks))
            if stable:
                return doubt
            how = "a pole grows"
            if settings.coupling == "sampled" and loop.order(settings.delay_ticks) <= _QUICK_ORDER:
                growth, hertz = _growth_and_hertz(_rates(loop, settings.delay_ticks)[0])
                how = f"its worst pole, at {hertz:.4g} Hz, grows at {growth:.4g}/s"
    except InputError as error:
        return [str(error)]
    advice = "; hil margins says what would be stable" if settings.coupling == "sampled" else ""
    return [f"the {settings.coupling} loop is unstable: {how}{advice}", *doubt]


def _integrator_doubt(hardware: Hardware, controller: Controller, stable: bool) -> list[str]:
    """A warning if a real beam would give the other verdict. An undamped one is no real beam."""
    settings = hardware.loop
    if settings.integrator == "exponential" or settings.coupling == "implicit" or not hardware.damping.any():
        return []
    exact = replace(hardware, loop=settings.model_copy(update={"integrator": "exponential"}))
    if _holds(LinearLoop(exact, controller, settings.time_step), settings.delay_ticks) == stable:
        return []
    return [
        f"on the exact beam this loop is {'UNSTABLE' if stable else 'stable'}: Crank-Nicolson shifts the modes and "
        'takes their damping. For a real rig, set loop.integrator = "exponential"'
    ]


@contextmanager
def _analysing() -> Iterator[None]:
    try:
        with one_thread(), np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError("the loop's stability cannot be computed in double precision; check the gains") from None


def _holds(loop: LinearLoop, delay: int) -> bool:
    return bool(Nyquist(loop).growing_poles(np.array([float(delay)]))[0] <= 0)


def _rates(loop: LinearLoop, delay: int) -> Complexes:
    """The poles with no negative frequency, worst first."""
    z = loop.sampled_poles(delay)
    z = z[z.imag >= 0]
    rates = (np.log(np.maximum(np.abs(z), 1e-300)) + 1j * np.abs(np.angle(z))) / loop.time_step
    return np.asarray(rates[np.argsort(-rates.real)])


def _growth_and_hertz(pole: complex) -> tuple[float, float]:
    return float(pole.real), float(pole.imag) / (2 * math.pi)


def _last_stable(stable: Flags, first: int) -> int | None:
    unstable = np.flatnonzero(~stable[first:])
    return MAX_DELAY_TICKS if not unstable.size else first + int(unstable[0]) - 1 if unstable[0] else None


def _search_rates(hardware: Hardware, controller: Controller, stable: bool) -> dict[float, bool]:
    """Go slower from a stable rate, or faster from an unstable one, until that changes; then close in."""
    own = 1 / hardware.loop.time_step
    tried = {own: stable}

    def same(rate: float) -> bool:
        tried[rate] = _holds(LinearLoop(hardware, controller, 1 / rate), hardware.loop.delay_ticks)
        return tried[rate] == stable

    near, factor = own, 2 ** (-1 / _RATES_AN_OCTAVE) if stable else 2.0
    for _ in range(round(abs(math.log(SEARCH_RANGE, factor)))):
        if not same(far := near * factor):
            for _ in range(_RATE_HALVINGS if stable else _RATE_HALVINGS + 2):
                middle = math.sqrt(near * far)
                near, far = (middle, far) if same(middle) else (near, middle)
            break
        near = far
    return tried
