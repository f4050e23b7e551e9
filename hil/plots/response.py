"""Draw a frequency response as a Bode plot."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MultipleLocator

from hil.plots.colours import ALARM, MAIN
from hil.plots.style import new_figure, save_figure


def plot_response(report: dict[str, Any], title: str, unit: str, path: Path, joined: bool) -> None:
    """Draw the report of `hil response`. If `joined`, its points are close enough for a line and a continuous phase."""
    figure, (size, phase) = new_figure(title, 2, 1, column_width=9)
    hertz, magnitude, degrees = (np.array(report[key]) for key in ("frequencies_hz", "magnitude", "phase_deg"))
    style = "-" if joined else "o"
    size.plot(hertz, magnitude, style, color=MAIN)
    phase.plot(hertz, np.unwrap(degrees, period=360) if joined else degrees, style, color=MAIN)
    size.set(ylabel=f"magnitude ({unit})", yscale="log" if magnitude.all() else "linear")
    phase.set(xlabel="frequency (Hz)", ylabel="phase (°)")
    phase.set_ylim(min(phase.get_ylim()[0], -5), max(phase.get_ylim()[1], 5))
    phase.yaxis.set_major_locator(MultipleLocator(45 * 2 ** int(np.log2(max(np.ptp(phase.get_ylim()) / 225, 1)))))
    for panel in (size, phase):
        panel.set_xscale("log" if hertz.all() else "linear")
        panel.margins(x=0 if joined else 0.05)
        panel.grid(which="minor", axis="x", alpha=0.1)
    if any("unstable" in warning for warning in report["warnings"]):
        size.set_title("the loop is unstable, so no run settles to this response", color=ALARM, size=10)
    save_figure(figure, path)
