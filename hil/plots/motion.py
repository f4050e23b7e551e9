"""Plot the paper's figures of a run: the deflection u(t, x), and the norm of the state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hil.plots.colours import MAIN, MUTED
from hil.plots.style import DPI, new_figure, save_figure
from hil.simulation.studies.motion import Motion
from hil.telemetry.signals import thinned


def plot_deflection(motion: Motion, path: Path) -> None:
    """Plot the beam's deflection as a surface over time and position."""
    figure = Figure(figsize=(9, 4.8), dpi=DPI)
    figure.suptitle("The deflection u(t, x)")
    panel: Any = figure.add_axes((0.0, -0.12, 0.95, 1.25), projection="3d")
    time, x = np.meshgrid(motion.time, motion.x)
    panel.plot_surface(time, x, motion.deflection, cmap="viridis", rstride=2, cstride=1, linewidth=0, antialiased=False)
    panel.set(xlabel="time (s)", ylabel="x (m)", zlabel="u (m)")
    panel.xaxis.labelpad = 18
    panel.locator_params(nbins=5)
    panel.set_box_aspect((2.6, 1, 1), zoom=1.15)
    panel.view_init(22, -62)
    save_figure(figure, path)


def plot_energy(motion: Motion, path: Path) -> None:
    """Plot the square root of the total energy against time, in two panels.

    The first panel covers the time for which `motion` has samples of the deflection. The second covers the whole run.
    """
    title = "The paper's norm ‖z‖, the square root of the total energy"
    figure, (early, late) = new_figure(title, 1, 2, row_height=3.8)
    time = motion.trace["time"]
    norm = np.sqrt(motion.trace["total_energy"])
    rows = int(np.searchsorted(time, motion.time[-1], side="right"))
    early.plot(*thinned(time[:rows], norm[:rows]), color=MAIN)
    early.set(xlabel="time (s)", ylabel="‖z‖", xlim=(0, time[rows - 1] or None), ylim=(0, None))
    late.plot(*thinned(time, norm), color=MAIN, label="the same run, for longer")
    if 0 < norm[rows // 2] < norm[0]:
        rate = np.log(norm[0] / norm[rows // 2]) / time[rows // 2]
        late.set_yscale("log")
        late.set_ylim(late.get_ylim())
        late.plot(*thinned(time, norm[0] * np.exp(-rate * time)), "--", color=MUTED, label="an exponential decay")
    late.set(xlabel="time (s)", ylabel="‖z‖", xlim=(0, time[-1] or None))
    late.legend(loc="upper right", fontsize="small")
    save_figure(figure, path)
