"""The clipping and the rounding that an ADC and a DAC both perform."""

import math

import numpy as np

from hil.config.chain import Adc, Dac
from hil.numerics.jit import inner


def span(converter: Adc | Dac | None) -> tuple[float, float, float]:
    """Return a converter's lowest value, its highest value, and the step between neighbouring values.

    The converter's codes are two's complement, so the highest value is one step below its `range`. The step is 0 if the
    converter does not round.
    """
    if converter is None:
        return -math.inf, math.inf, 0.0
    step = converter.range / 2 ** (converter.bits - 1) if converter.bits else 0.0
    return -converter.range, converter.range - step, step


@inner
def convert(value: float, low: float, high: float, step: float) -> tuple[float, bool]:
    """Return the nearest value that the converter can represent, and whether `value` was out of its range."""
    if step > 0:
        value = np.rint(value / step) * step + 0.0  # adding 0.0 turns −0.0 into 0.0
    if value < low:
        return low, True
    return (high, True) if value > high else (value, False)
