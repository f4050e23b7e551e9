"""Plot a beam's layers as seen from the side, and its width, mass and rigidity along its length."""

from pathlib import Path

import numpy as np

from hil.analysis.description import stations
from hil.config.schema import Config, require_beam
from hil.plant import section
from hil.plots.colours import MAIN
from hil.plots.style import new_figure, save_figure


def plot_beam(config: Config, path: Path) -> None:
    beam = require_beam(config)
    x = np.union1d(stations(beam, 400), section.knots(beam))
    figure, axes = new_figure("", 2 if beam.layers else 1, 2)
    curves = [("μ (kg/m)", section.mass_per_length(beam, x)), ("Λ (N m²)", section.flexural_rigidity(beam, x))]
    if beam.layers:
        stack = section.stack(beam, x)
        side = axes[0]
        names = [layer.material or "other" for layer in beam.layers]
        for index, top in enumerate(np.cumsum(stack.thickness, axis=0) * 1e3):
            first = names.index(names[index])
            bottom = top - stack.thickness[index] * 1e3
            label = names[index] if first == index else None
            side.fill_between(x * 1e3, bottom, top, label=label, fc=f"C{first}", ec="white", lw=0.5, alpha=0.7)
        side.plot(x * 1e3, stack.neutral_axis * 1e3, "k--", linewidth=1, label="neutral axis")
        side.set(ylabel="height (mm)", ylim=(0, 1.3 * top.max()))
        side.legend(loc="upper right", ncols=4, fontsize="small")
        curves.insert(0, ("width (mm)", stack.width.max(axis=0) * 1e3))
    for panel, (label, values) in zip(axes[-len(curves) :], curves, strict=True):
        panel.plot(x * 1e3, values, color=MAIN)
        panel.set(ylabel=label, ylim=(0, 1.1 * values.max()))
    for panel in axes:
        panel.set(xlabel="x (mm)", xlim=(0, beam.length * 1e3))
    save_figure(figure, path)
