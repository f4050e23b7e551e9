"""Plot the stability margins of the sampled loop."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from hil.analysis.classical_margins import ClassicalMargins
from hil.analysis.margins import Margins
from hil.analysis.nyquist import NEUTRAL
from hil.numerics.arrays import Complexes, Flags
from hil.plots.colours import ALARM, MAIN, MUTED, SECOND
from hil.plots.style import new_figure, save_figure


def plot_margins(margins: Margins, title: str, path: Path) -> None:
    """Plot the sampled loop's poles and Nyquist curve, and whether it is stable at other delays and tick rates."""
    heights = [3, *[4] * bool(margins.actuators), 1, *[1] * bool(margins.rates_tried)]
    figure, panels = new_figure(
        title, len(heights), 1, row_height=1.25 * sum(heights) / len(heights) + 0.2, column_width=8
    )
    panels[0].get_gridspec().set_height_ratios(heights)  # type: ignore[union-attr]
    draw_poles(panels.pop(0), margins.poles, margins.frame_rate_hz)
    if margins.actuators:
        draw_nyquist(panels.pop(0), margins.actuators)

    longest_delay = 2 * max(margins.max_delay_ticks or 0, margins.delay_ticks, 5)
    ticks = np.arange(min(longest_delay + 1, len(margins.stable_delays)))
    _draw_verdicts(panels[0], ticks, margins.stable_delays[ticks], margins.delay_ticks, "delay (ticks)")
    panels[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    if margins.rates_tried:
        tried, stable = np.array(list(margins.rates_tried.items())).T
        _draw_verdicts(panels[1], tried, stable, margins.rate_hz, "tick rate (Hz)")
        panels[1].set_xscale("log")
    save_figure(figure, path)


def draw_poles(panel: Axes, poles: Complexes, rate_hz: float) -> None:
    """Draw the growth rate and the frequency of a loop's poles. The first pole is the worst."""
    shown = poles[poles.real > -5 * rate_hz]  # faster poles decay within one sample
    hertz = shown.imag / (2 * math.pi)
    growth, worst_hz = poles[0].real, poles[0].imag / (2 * math.pi)
    growing = shown.real > NEUTRAL * rate_hz
    panel.axhline(0, color="black", linewidth=0.8)
    panel.plot(hertz[~growing], shown.real[~growing], ".", color=MAIN)
    panel.plot(hertz[growing], shown.real[growing], ".", color=ALARM)
    label = f"worst: {growth:+.4g}/s at {worst_hz:.5g} Hz"
    panel.plot(worst_hz, growth, "o", color=SECOND, fillstyle="none", ms=11, label=label)
    size = max(abs(growth), 1e-6 * np.abs(shown.real).max(initial=1e-3))
    panel.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(size)))
    linear_hz = 10 ** math.floor(math.log10(hertz[hertz > 1e-6 * rate_hz].min(initial=rate_hz / 10)))
    panel.set_xscale("symlog", linthresh=linear_hz)
    panel.set(xlabel="frequency (Hz), as aliased by the sampling", ylabel="growth rate (1/s)")
    panel.set(ylim=(1.5 * min(shown.real.min(initial=0), -size), 10 * size), xlim=(-0.1 * linear_hz, 0.6 * rate_hz))
    panel.legend(loc="best", fontsize="small")


def draw_nyquist(panel: Axes, actuators: dict[str, ClassicalMargins]) -> None:
    """Draw the loop gain near −1 at the actuator that has the smallest modulus margin, with that margin as a circle."""
    name, margins = min(actuators.items(), key=lambda item: item[1].modulus_margin)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    style = "-" if margins.loci.shape[1] == 1 else "."  # several eigenvalues may change places between two points
    panel.plot(
        margins.loci.real.ravel(), margins.loci.imag.ravel(), style, color=MAIN, ms=2, label=f"L = −K·P at {name}"
    )
    panel.plot(circle.real, circle.imag, ":", color=MUTED, label="|L| = 1")
    around = margins.modulus_margin * circle - 1
    panel.plot(around.real, around.imag, "--", color=SECOND, label=f"modulus margin {margins.modulus_margin:.3g}")
    panel.plot(-1, 0, "+", color=ALARM, ms=10)
    panel.set(xlabel="Re L", ylabel="Im L", xlim=(-3, 3), ylim=(-1.8, 1.8), aspect="equal")
    panel.legend(loc="lower left", fontsize="small")


def _draw_verdicts(panel: Axes, values: ArrayLike, stable: Flags, own: float, label: str) -> None:
    panel.scatter(values, stable, c=[MAIN if holds else ALARM for holds in stable], s=14)
    panel.axvline(own, color=SECOND, label="this config")
    panel.set_yticks([0, 1], ["unstable", "stable"])
    panel.set(xlabel=label, ylim=(-0.5, 1.5))
    panel.legend(loc="center right", fontsize="small")
