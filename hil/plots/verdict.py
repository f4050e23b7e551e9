"""Plot a controller's verification: the loop's poles, or each channel's Nyquist curve and the real part of its G."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.config.controller import Controller
from hil.config.schema import Config
from hil.control.response import response
from hil.control.system import System, realise
from hil.control.verdict import ChannelReport, Verification
from hil.control.verdict_text import loop_heading
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Floats
from hil.plots.colours import ALARM, MAIN, MUTED, SECOND
from hil.plots.margins import draw_poles
from hil.plots.style import new_figure, save_figure


def plot_verdict(config: Config, verification: Verification, path: Path) -> None:
    """Plot the evidence of a verdict: the loop's poles if they decide it, or else each channel's G."""
    if verification.loop:
        save_figure(poles_figure(verification), path)
    else:
        _plot_channels(config.controller, verification, path)


def poles_figure(verification: Verification) -> Figure:
    """Draw the poles of the loop that a verdict is about."""
    loop = verification.loop
    if loop is None or loop.poles is None:
        raise InputError(f"there are no poles to plot, because the loop could not be analysed: {loop and loop.reason}")
    figure, (panel,) = new_figure(loop_heading(loop), 1, 1, row_height=3.4, column_width=8)
    draw_poles(panel, loop.poles, loop.frame_rate_hz)
    return figure


def _plot_channels(controller: Controller, verification: Verification, path: Path) -> None:
    title = "The controller is " + ("strictly positive real" if verification.passed else "not verified")
    figure, axes = new_figure(title, len(verification.channels), 2, row_height=3.8)
    for row, (name, channel) in enumerate(controller.driven.items()):
        report = verification.channels[name]
        hertz, values = _curve(realise(channel), report)
        nyquist, real_part = axes[2 * row : 2 * row + 2]
        _draw_nyquist(nyquist, values)
        _draw_real_part(real_part, hertz, values.real, report)
        nyquist.set_title(f"{name}: Nyquist curve")
        real_part.set_title(f"{name}: {report.verdict}" + (", but k < 0" if report.k < 0 else ""))
    save_figure(figure, path)


def _curve(system: System, report: ChannelReport) -> tuple[Floats, Complexes]:
    """Return frequencies in Hz, and the system's response G at each frequency.

    The frequencies are dense near each resonance, and include the frequency at which Re G is lowest.
    """
    poles = np.linalg.eigvals(system.A)
    worst = 2 * math.pi * (report.worst_frequency_hz or 0.0)
    sizes = [size for size in (*np.abs(poles), worst) if 0 < size < math.inf] or [1.0]
    low, high = min(sizes) / 100, max(sizes) * 100
    around = np.tan(np.linspace(-1.55, 1.55, 200))
    resonances = [pole.imag + pole.real * around for pole in poles if pole.imag > 0]
    angular = np.unique(np.concatenate([np.geomspace(low, high, 600), [worst], *resonances]))
    angular = angular[(low <= angular) & (angular <= high)]
    # G is infinite at a pole on the axis.
    angular = angular[(np.abs(1j * angular[:, None] - poles) > 1e-12 * angular[:, None]).all(axis=1)]
    with np.errstate(all="ignore"):
        values = np.concatenate([response(system, chunk) for chunk in np.array_split(angular, 40)])
    return angular / (2 * math.pi), values


def _draw_nyquist(panel: Axes, values: Complexes) -> None:
    panel.plot(values.real, -values.imag, color=MUTED, linestyle="--", label="ω < 0")
    panel.plot(values.real, values.imag, color=MAIN, marker="o", markevery=[0], markersize=4, label="ω > 0")
    panel.axvline(0, color="black", linewidth=0.8)
    left, right = panel.get_xlim()
    left = min(left, -0.15 * right)
    panel.axvspan(left, 0, color=ALARM, alpha=0.08, label="not passive")
    panel.set(xlabel="Re G", ylabel="Im G", xlim=(left, right))
    panel.legend(loc="upper right", fontsize="small")


def _draw_real_part(panel: Axes, hertz: Floats, values: Floats, report: ChannelReport) -> None:
    panel.semilogx(hertz, values, color=MAIN, label="Re G")
    panel.axhline(0, color="black", linewidth=0.8)
    margin = report.min_real_part
    worst = report.worst_frequency_hz or 0.0
    if margin is not None:
        colour = ALARM if margin < 0 else SECOND
        place = f"{worst:.6g} Hz" if math.isfinite(worst) else "∞"
        panel.axhline(margin, color=colour, linestyle=":")
        label = f"minimum {margin:.4g} at {place}"
        panel.plot(np.clip(worst, hertz[0], hertz[-1]), margin, "o", color=colour, label=label)
        if 0 < 30 * abs(margin) < np.abs(values).max():  # a linear axis would hide which side of zero it is on
            panel.set_yscale("asinh", linear_width=abs(margin))
    panel.set(xlabel="frequency (Hz)", ylabel="Re G")
    panel.legend(loc="best", fontsize="small")
