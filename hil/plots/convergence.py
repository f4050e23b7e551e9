"""Plot a convergence study: the error against the element size, and against the time step."""

from pathlib import Path
from typing import Any

import numpy as np

from hil.plots.colours import MAIN, MUTED
from hil.plots.style import new_figure, save_figure


def plot_convergence(study: dict[str, Any], path: Path) -> None:
    figure, axes = new_figure("The error of the paper's scheme, in its energy norm", 1, 2, row_height=3.8)
    sweeps = (("space", "h", "element size h (m)"), ("time", "time_step", "time step Δt (s)"))
    for panel, (table, key, label) in zip(axes, sweeps, strict=True):
        sizes, errors = np.array([(row[key], row["error"]) for row in study[table]]).T
        panel.loglog(sizes, errors[0] / 2 * (sizes / sizes[0]) ** 2, "--", color=MUTED, label="order 2")
        panel.loglog(sizes, errors, "o-", color=MAIN, label=f"measured: order {study[table][-1]['order']:.2f}")
        panel.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
        panel.set_xticks([], minor=True)
        panel.set(xlabel=label, ylabel="relative error")
        panel.legend(loc="upper left", fontsize="small")
    save_figure(figure, path)
