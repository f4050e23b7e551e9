"""Find whether the sampled loop is stable, and how long its delay and its tick may become."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hil.analysis.linear_loop import Hardware, LinearLoop, hardware_of
from hil.analysis.nyquist import NEUTRAL, Nyquist
from hil.analysis.pairs import channel_pair
from hil.config.conflicts import nonlinear_parts
from hil.config.controller import Controller
from hil.config.run import MAX_DELAY_TICKS
from hil.config.schema import Config, require_controller
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Flags
from hil.numerics.blas import one_thread

MAX_ORDER = 9000
SEARCH_RANGE = 256
"""The search tries tick rates that are up to this factor below or above the config's rate."""

_QUICK_ORDER = 1200  # a warning names the worst pole only if finding it takes about a second
_RATES_AN_OCTAVE = 4
_RATE_HALVINGS = 6


@dataclass(frozen=True, eq=False)
class Margins:
    """The stability of the sampled loop, its worst poles, and the delays and tick rates that keep it stable."""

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
    """The poles as values of s, where z = exp(s·Δt). Those with a negative frequency are left out."""
    stable_delays: Flags = field(repr=False)
    """For each delay in ticks, from 0 up, whether the loop is stable."""
    rates_tried: dict[float, bool] = field(repr=False)
    """For each tick rate that was tried, in Hz, whether the loop is stable."""

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("poles", "stable_delays", "rates_tried")}


def find_margins(config: Config) -> Margins:
    """Return the stability margins of the config's loop.

    The analysis always uses sampled coupling, as a real board does, even if the config has implicit coupling.
    """
    controller = require_controller(config)
    hardware = hardware_of(config)
    hardware = replace(hardware, loop=hardware.loop.model_copy(update={"coupling": "sampled"}))
    dt, delay = hardware.loop.time_step, hardware.loop.delay_ticks
    with _analysing():
        loop = LinearLoop(hardware, controller, dt)
        if loop.order(delay) > MAX_ORDER:
            raise InputError(
                f"the loop has {loop.order(delay)} states, but poles can be computed for at most {MAX_ORDER}; "
                "use fewer beam.elements or loop.delay_ticks"
            )
        poles = _continuous_poles(loop, delay)
        stable = bool(poles[0].real * dt <= NEUTRAL)
        stable_delays = Nyquist(loop).growing_poles(np.arange(MAX_DELAY_TICKS + 1.0)) <= 0
        stable_delays[delay] = stable
        tried = _search_rates(hardware, controller, stable)
        warnings = _integrator_warnings(hardware, controller, stable)
    ringing = next((pole for pole in poles if pole.imag), None)
    return Margins(
        stable=stable,
        growth_rate=float(poles[0].real),
        frequency_hz=_hertz(poles[0]),
        oscillating_growth_rate=float(ringing.real) if ringing else None,
        oscillating_frequency_hz=_hertz(ringing) if ringing else None,
        delay_ticks=delay,
        max_delay_ticks=_last_stable(stable_delays, delay if stable else 0),
        rate_hz=1 / dt,
        min_rate_hz=min((rate for rate, holds in tried.items() if holds), default=None),
        ignored=nonlinear_parts(config),
        warnings=warnings,
        poles=poles,
        stable_delays=stable_delays,
        rates_tried=tried,
    )


def instability(hardware: Hardware, controller: Controller, spr: bool = False) -> list[str]:
    """Return warnings if the loop is unstable in the simulation, or would be unstable on a real beam.

    The analysis uses the coupling in `hardware`. There is also a warning if the stability cannot be computed. Set `spr`
    if the controller is proved strictly positive real. The analysis is then skipped where the paper's theorem already
    proves that the loop is stable.
    """
    settings = hardware.loop
    try:
        if not controller.driven or (spr and _theorem_applies(hardware, controller)):
            return []
        with _analysing():
            loop = LinearLoop(hardware, controller, settings.time_step)
            stable = _is_stable(loop, settings.delay_ticks)
            warnings = _integrator_warnings(hardware, controller, stable)
            if stable:
                return warnings
            how = "a pole grows"
            if settings.coupling == "sampled" and loop.order(settings.delay_ticks) <= _QUICK_ORDER:
                worst = _continuous_poles(loop, settings.delay_ticks)[0]
                how = f"its worst pole, at {_hertz(worst):.4g} Hz, grows at {worst.real:.4g}/s"
    except InputError as error:
        return [str(error)]
    advice = "; hil margins says what would be stable" if settings.coupling == "sampled" else ""
    return [f"the {settings.coupling} loop is unstable: {how}{advice}", *warnings]


def _theorem_applies(hardware: Hardware, controller: Controller) -> bool:
    """Say whether the paper's theorem proves that this loop is stable with any SPR controller."""
    pairs = [channel_pair(hardware.channels, name) for name in controller.driven]
    return hardware.loop.coupling == "implicit" and all(
        sensor.coordinate == actuator.coordinate and sensor.chain.is_ideal and actuator.chain.is_ideal
        for sensor, actuator in pairs
    )


def _integrator_warnings(hardware: Hardware, controller: Controller, stable: bool) -> list[str]:
    """Return a warning if the exact integrator and Crank-Nicolson disagree on whether the sampled loop is stable.

    `stable` is the result with Crank-Nicolson. An undamped beam gets no warning, because no real beam is undamped.
    """
    settings = hardware.loop
    if settings.integrator == "exponential" or settings.coupling == "implicit" or not hardware.damping.any():
        return []
    exact = replace(hardware, loop=settings.model_copy(update={"integrator": "exponential"}))
    if _is_stable(LinearLoop(exact, controller, settings.time_step), settings.delay_ticks) == stable:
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


def _is_stable(loop: LinearLoop, delay: int) -> bool:
    return bool(Nyquist(loop).growing_poles(np.array([float(delay)]))[0] <= 0)


def _continuous_poles(loop: LinearLoop, delay: int) -> Complexes:
    """Return the poles as values of s, the fastest growing first. Negative frequencies are left out."""
    z = loop.sampled_poles(delay)
    z = z[z.imag >= 0]
    rates = (np.log(np.maximum(np.abs(z), 1e-300)) + 1j * np.abs(np.angle(z))) / loop.time_step
    return np.asarray(rates[np.argsort(-rates.real)])


def _hertz(pole: complex) -> float:
    return float(pole.imag) / (2 * math.pi)


def _last_stable(stable: Flags, first: int) -> int | None:
    """Return the largest stable delay, counting up from `first`. Return None if the delay `first` is unstable."""
    if not stable[first]:
        return None
    unstable = np.flatnonzero(~stable[first:])
    return first + int(unstable[0]) - 1 if unstable.size else MAX_DELAY_TICKS


def _search_rates(hardware: Hardware, controller: Controller, stable: bool) -> dict[float, bool]:
    """Search for the tick rate at which stability changes. Return each rate tried, and whether it is stable.

    The search goes down from a stable rate, or up from an unstable rate, until the result changes. Then it bisects.
    """
    own = 1 / hardware.loop.time_step
    tried = {own: stable}

    def same(rate: float) -> bool:
        tried[rate] = _is_stable(LinearLoop(hardware, controller, 1 / rate), hardware.loop.delay_ticks)
        return tried[rate] == stable

    near = own
    factor = 2 ** (-1 / _RATES_AN_OCTAVE) if stable else 2.0
    for _ in range(round(abs(math.log(SEARCH_RANGE, factor)))):
        if not same(far := near * factor):
            for _ in range(_RATE_HALVINGS if stable else _RATE_HALVINGS + 2):
                middle = math.sqrt(near * far)
                near, far = (middle, far) if same(middle) else (near, middle)
            break
        near = far
    return tried
