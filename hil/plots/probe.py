"""Plot what `hil probe` measured: each channel's frequency response from the tip's rate to the load on the beam."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from hil.analysis.measurement import SIGMAS, ChannelMeasurement
from hil.numerics.arrays import Floats
from hil.plots.colours import MAIN, MUTED, SECOND, THIRD
from hil.plots.style import new_figure, save_figure

_UNITS = {"angle": "N m s/rad", "deflection": "N s/m"}
"""The unit of load per rate, for each coordinate of the tip. The probe names its results after these."""


def plot_probe(hertz: Floats, channels: dict[str, ChannelMeasurement], title: str, path: Path) -> None:
    """Plot the gain and the phase of each channel: as measured, as fitted, and as the config predicts."""
    figure, axes = new_figure(title, max(len(channels), 1), 2)
    for row, (name, found) in enumerate(channels.items()):
        size, phase = axes[2 * row : 2 * row + 2]
        curves = (
            (found.expected, {"label": "config", "color": MUTED, "linewidth": 5}),
            (found.fitted if found.fit_is_usable else None, {"label": "fitted", "color": SECOND}),
            (found.measured, {"label": "measured", "color": MAIN, "linestyle": "", "marker": ".", "markersize": 3}),
        )
        for values, style in curves:
            if values is not None and values.any():
                degrees = np.degrees(np.angle(values))
                if not style.get("marker"):  # a line must not cross the plot where the phase wraps
                    degrees[1:][np.abs(np.diff(degrees)) > 180] = np.nan
                size.loglog(hertz, np.abs(values), **style)
                phase.semilogx(hertz, degrees, **style)
        _shade_uncertainty(size, hertz, found)
        phase.axhspan(-90, 90, color=THIRD, alpha=0.1, label="passive")
        size.set(title=f"{name}: gain", xlabel="frequency (Hz)", ylabel=f"load per rate ({_UNITS[name]})")
        phase.set(title=f"{name}: phase, as sampled", xlabel="frequency (Hz)", ylabel="degrees")
        phase.set(ylim=(-185, 185), yticks=range(-180, 181, 90))
        phase.legend(loc="best", fontsize="small", ncols=2)
        if not found.fit_is_usable:
            size.set_title(f"{name}: gain\nNo law is shown, because {found.judgement.report.reason}.", size="medium")
    save_figure(figure, path)


def _shade_uncertainty(panel: Axes, hertz: Floats, found: ChannelMeasurement) -> None:
    """Shade the gains that are too small to tell from rounding and noise, if any of them are in view."""
    floor = SIGMAS * found.uncertainty
    bottom, top = panel.get_ylim()
    if found.measured.any() and floor.max() > bottom:
        panel.fill_between(hertz, bottom, floor, color=MUTED, alpha=0.3, linewidth=0, label="within the uncertainty")
        panel.set_ylim(bottom, top)
        panel.legend(loc="lower left", fontsize="small")
