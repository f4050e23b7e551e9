"""The motion that a probe shows a controller: rest, a step, a periodic sum of sines on each channel, and rest."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.numerics.arrays import Floats

REST_TICKS, STEP_TICKS = 32, 32
PERIODS = 256, 1 << 20

_LINES = 240
_HIGHEST = 0.45  # of the tick rate
_TRIES = 40


@dataclass(frozen=True, eq=False)
class Multisine:
    """A periodic sum of sines of equal size."""

    bins: NDArray[np.int64]
    """The harmonics of the period that it holds. They are odd and sparse, so that distortion lands on the rest."""
    wave: Floats
    """One period, with a peak of 1."""


def multisine(period: int) -> Multisine:
    if not PERIODS[0] <= period <= PERIODS[1]:
        raise InputError(f"--period is {period}; it must be {PERIODS[0]} to {PERIODS[1]} ticks")
    bins = np.unique(np.geomspace(1, _HIGHEST * period, _LINES).astype(np.int64) | 1)
    random, waves = np.random.default_rng(0), []
    for _ in range(_TRIES if period < 1 << 16 else 1):
        spectrum = np.zeros(period // 2 + 1, complex)
        spectrum[bins] = np.exp(2j * np.pi * random.random(len(bins)))
        waves.append(np.fft.irfft(spectrum, period))
    wave = min(waves, key=lambda wave: float(np.abs(wave).max()))  # the flattest has the most signal in its range
    return Multisine(bins, wave / np.abs(wave).max())


def last_period(samples: Floats, period: int) -> tuple[Floats, Floats]:
    """The last period, and how it differs from the one before, both without the drift that a slow pole leaves."""
    before, last = samples[-2 * period : -period], samples[-period:]
    drift = (last - before).mean(axis=0)
    return last - np.outer(np.arange(period) / period, drift), last - before - drift


@dataclass(frozen=True)
class Ranges:
    """The limits and steps of one channel's converters, from the config. A step is 0 if there is none."""

    charge: float
    adc_step: float
    volts: float
    dac_step: float


@dataclass(frozen=True, eq=False)
class ProbeRecording:
    """What was sent and answered. The last axis of each array runs over the two channels."""

    signal: Multisine
    ranges: list[Ranges]
    feedthrough: Floats
    """In V/C."""
    at_rest: Floats
    after_step: Floats
    charges: dict[int, Floats]
    """For each channel that was excited, a period of its charge."""
    volts: dict[int, Floats]
    """And the last two periods of the answers."""
    after_motion: Floats
    """The answers after all motion has stopped."""
