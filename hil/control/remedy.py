"""Changes that may make a channel pass. The verdict tries each one before it advises it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hil.config.controller import Channel
from hil.control.poles import examine_poles
from hil.control.response import response, telling_frequencies
from hil.control.system import balancing_scale, realise

_SHARES = (1e-3, 1e-1)  # of the largest |G|: the margins to aim for, the smallest change first
_MOST_SHOWN = 5  # coefficients of a numerator


class Remedy(NamedTuple):
    """New values for some keys of a channel, and the same in words."""

    settings: dict[str, Any]
    advice: str


def candidates(channel: Channel, margin: float) -> Iterator[Remedy]:
    """Yield ever larger constants to add to a G(s) whose real part falls to `margin`. They do not move a pole."""
    system = realise(channel)
    system = system.scaled(balancing_scale(system))
    if examine_poles(system).frequency is None:
        size = float(np.abs(response(system, telling_frequencies(system))).max())
        for share in _SHARES if 0 < size < math.inf else ():
            yield raised_by(channel, _rounded_up(max(-margin, 0.0) + share * size))


def raised_by(channel: Channel, constant: float) -> Remedy:
    """Describe adding `constant` to G(s), in the form in which the channel was given, and making a negative k zero."""
    settings: dict[str, Any] = {"k": 0.0} if channel.k < 0 else {}
    steps = ["set k = 0"] if channel.k < 0 else []
    if constant and channel.numerator is None:
        settings["d"] = float(f"{(channel.d or 0.0) + constant:.12g}")
        steps.append(f"set d = {settings['d']!r}")
    elif constant:
        numerator = np.polyadd(channel.numerator or (), constant * np.array(channel.denominator)).tolist()
        if len(numerator) <= _MOST_SHOWN:
            numerator = [float(f"{value:.12g}") for value in numerator]
            steps.append(f"set numerator = {numerator!r}, which adds {constant:g} to G")
        else:
            steps.append(f"add {constant:g} times the denominator to the numerator")
        settings["numerator"] = numerator
    return Remedy(settings, f"it passes if you {' and '.join(steps)}")


def _rounded_up(value: float) -> float:
    """Round up to two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
