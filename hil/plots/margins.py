"""Plot the stability margins of the sampled loop."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from hil.analysis.margins import Margins
from hil.analysis.nyquist import NEUTRAL
from hil.numerics.arrays import Flags
from hil.plots.colours import ALARM, MAIN, SECOND
from hil.plots.style import new_figure, save_figure


def plot_margins(margins: Margins, title: str, path: Path) -> None:
    """Plot the sampled loop's poles, and whether the loop is stable at other delays and tick rates."""
    figure, (poles, delays, rates) = new_figure(title, 3, 1, row_height=2.2, column_width=8)
    poles.get_gridspec().set_height_ratios([3, 1, 1])  # type: ignore[union-attr]
    shown = margins.poles[margins.poles.real > -5 * margins.rate_hz]  # faster poles decay within one tick
    hertz = shown.imag / (2 * math.pi)
    growing = shown.real > NEUTRAL * margins.rate_hz
    poles.axhline(0, color="black", linewidth=0.8)
    poles.plot(hertz[~growing], shown.real[~growing], ".", color=MAIN)
    poles.plot(hertz[growing], shown.real[growing], ".", color=ALARM)
    worst = f"worst: {margins.growth_rate:+.4g}/s at {margins.frequency_hz:.5g} Hz"
    poles.plot(margins.frequency_hz, margins.growth_rate, "o", color=SECOND, fillstyle="none", ms=11, label=worst)
    size = max(abs(margins.growth_rate), 1e-6 * np.abs(shown.real).max(initial=1e-3))
    poles.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(size)))
    poles.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(hertz[hertz > 0].min(initial=margins.rate_hz))))
    poles.set(xlabel="frequency (Hz), as aliased by the tick", ylabel="growth rate (1/s)")
    poles.set(ylim=(1.5 * shown.real.min(initial=-size), 10 * size), xlim=(None, 0.6 * margins.rate_hz))
    poles.legend(loc="best", fontsize="small")

    longest_delay = 2 * max(margins.max_delay_ticks or 0, margins.delay_ticks, 5)
    ticks = np.arange(min(longest_delay + 1, len(margins.stable_delays)))
    _draw_verdicts(delays, ticks, margins.stable_delays[ticks], margins.delay_ticks, "delay (ticks)")
    delays.xaxis.set_major_locator(MaxNLocator(integer=True))
    tried, stable = np.array(list(margins.rates_tried.items())).T
    _draw_verdicts(rates, tried, stable, margins.rate_hz, "tick rate (Hz)")
    rates.set_xscale("log")
    save_figure(figure, path)


def _draw_verdicts(panel: Axes, values: ArrayLike, stable: Flags, own: float, label: str) -> None:
    panel.scatter(values, stable, c=[MAIN if holds else ALARM for holds in stable], s=14)
    panel.axvline(own, color=SECOND, label="this config")
    panel.set_yticks([0, 1], ["unstable", "stable"])
    panel.set(xlabel=label, ylim=(-0.5, 1.5))
    panel.legend(loc="center right", fontsize="small")
