"""Plot the beam's mode shapes and the closed loop's eigenvalues."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hil.config.schema import Config, require_beam
from hil.plant.modes import modes_of
from hil.plots.colours import ALARM, MAIN, MUTED, SECOND
from hil.plots.style import new_figure, save_figure

_MOST_SHAPES = 6


def plot_modes(config: Config, report: dict[str, Any], path: Path) -> None:
    """Plot the first mode shapes. If the `hil modes` report has closed-loop eigenvalues, plot those too."""
    closed = "eigenvalues" in report
    figure, axes = new_figure("", 2 if closed else 1, 2, row_height=3.8)
    require_beam(config, "a plot of the mode shapes")
    modes = modes_of(config)
    hertz = report["frequencies_hz"][:_MOST_SHAPES]
    x = np.linspace(0, modes.nodes[-1], 400)
    shapes = modes.curve(np.eye(len(modes.frequencies), len(hertz)))(x)
    shapes /= np.copysign(np.abs(shapes).max(axis=0), shapes[1])
    for panel, indices in zip(axes[-2:], np.array_split(range(len(hertz)), 2), strict=True):
        for index in indices:
            panel.plot(x, shapes[:, index], label=f"mode {index + 1}, {hertz[index]:.5g} Hz")
        panel.set(xlabel="x (m)", ylabel="deflection", xlim=x[[0, -1]], ylim=(-1.1, 1.35), visible=bool(len(indices)))
        if len(indices):
            panel.legend(loc="upper left", ncols=3, fontsize="x-small")
    if closed:
        _draw_spectrum(axes[0], axes[1], report)
    save_figure(figure, path)


def plot_spectrum(report: dict[str, Any], path: Path) -> None:
    """Plot the closed loop's eigenvalues in the complex plane, and their decay rates against frequency."""
    figure, (plane, decay) = new_figure("The closed loop's eigenvalues", 1, 2, row_height=4.2)
    _draw_spectrum(plane, decay, report)
    save_figure(figure, path)


def _draw_spectrum(plane: Axes, decay: Axes, report: dict[str, Any]) -> None:
    real, imaginary = np.array(report["eigenvalues"]).T
    formula = np.array([value for value in report["asymptotic_imaginary_parts"] if value is not None])
    plane.axvline(0, color=MUTED)
    if formula.size:
        both = np.concatenate([formula, -formula])
        plane.plot(0 * both, both, "_", color=SECOND, markersize=12, label="the paper's asymptotic formula")
    plane.plot(np.tile(real, 2), np.concatenate([imaginary, -imaginary]), ".", color=MAIN, label="computed")
    plane.set(xlabel="Re λ (1/s)", ylabel="Im λ (rad/s)")
    if imaginary.any():
        plane.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(imaginary[imaginary > 0].min())))
    plane.legend(loc="upper left", fontsize="small")
    ringing = (imaginary > 0) & (-real > 1e-12 * imaginary)
    decay.set(xlabel="Im λ (rad/s)", ylabel="decay rate −Re λ (1/s)")
    if growing := report["growing_eigenvalue"]:
        warning = f"unstable: modes that grow, at up to {growing[0]:.3g}/s, are not drawn here"
        decay.set_title(warning, color=ALARM, size=10)
    if ringing.any():
        decay.loglog(imaginary[ringing], -real[ringing], ".-", color=MAIN, linewidth=0.6)
    else:
        decay.text(0.5, 0.5, "no ringing mode decays", ha="center", transform=decay.transAxes)
