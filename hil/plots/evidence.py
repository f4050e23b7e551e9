"""Plot a failed test: each expectation that failed, then the tip's motion and the voltages."""

from pathlib import Path
from typing import NamedTuple

from hil.numerics.arrays import Floats
from hil.plots.colours import ALARM, MUTED, SECOND, coloured
from hil.plots.style import new_figure, save_figure
from hil.telemetry.channel_charts import voltage_curves
from hil.telemetry.signals import thinned
from hil.telemetry.trace import Trace


class Panel(NamedTuple):
    """One panel in the plot of a failed test."""

    title: str
    unit: str
    curves: dict[str, Floats]
    levels: list[float]
    """The limits or targets, which are drawn as horizontal lines."""
    window: tuple[float, float | None] | None = None
    """The start and end of the time span that was checked, in s. An end of None means the end of the run."""
    decided_at: float | None = None
    """The time of the value that decided the failure, in s."""


def plot_evidence(trace: Trace, failures: list[Panel], changes: list[float], title: str, path: Path) -> None:
    """Plot a failed test, with one panel for each failure, one for the tip's deflection and one for the voltages.

    `changes` are the times, in s, at which the rig was changed during the run. They are drawn as vertical lines.
    """
    time = trace["time"]
    volts = {column: trace[column] for column in voltage_curves(trace)}
    panels = [*failures, Panel("", "m", {"tip_deflection": trace["tip_deflection"]}, []), Panel("", "V", volts, [])]
    figure, axes = new_figure(title, len(panels), 1, row_height=2.5, column_width=10)
    for panel, axis in zip(panels, axes, strict=True):
        for (name, values), colour in coloured(panel.curves.items()):
            axis.plot(*thinned(time, values), color=colour, linewidth=1, label=name)
        for index, level in enumerate(panel.levels):
            axis.axhline(level, color=ALARM, linewidth=1, linestyle="--", label=None if index else "limit or target")
        for index, moment in enumerate(changes[:200]):
            axis.axvline(moment, color=MUTED, linewidth=1, zorder=0, label=None if index else "timeline")
        if panel.window:
            start, end = panel.window
            axis.axvspan(start, time[-1] if end is None else end, color=SECOND, alpha=0.08, label="judged")
        if panel.decided_at is not None:
            axis.axvline(panel.decided_at, color=ALARM, linewidth=1, label="decided here")
        if "energy" in next(iter(panel.curves)) and (next(iter(panel.curves.values())) > 0).all():
            axis.set_yscale("log")
        axis.set_title(panel.title, loc="right", color=ALARM, fontsize="medium", parse_math=False)
        axis.set_ylabel(panel.unit)
        axis.margins(x=0.005)
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    axes[-1].set_xlabel("time (s)")
    save_figure(figure, path)
