"""A failed test: each expectation that it missed, above the tip's motion and the voltages."""

from pathlib import Path
from typing import NamedTuple

from hil.numerics.arrays import Floats
from hil.plots.colours import ALARM, MAIN, MUTED, SECOND
from hil.plots.style import new_figure, save_figure
from hil.telemetry.signals import thinned
from hil.telemetry.trace import Trace


class Panel(NamedTuple):
    title: str
    unit: str
    curves: dict[str, Floats]
    levels: list[float]
    window: tuple[float, float | None] | None = None
    decided_at: float | None = None


def plot_evidence(trace: Trace, failures: list[Panel], changes: list[float], title: str, path: Path) -> None:
    time, volts = trace["time"], {name: trace[name] for name in ("voltage_angle", "voltage_deflection")}
    panels = [*failures, Panel("", "m", {"tip_deflection": trace["tip_deflection"]}, []), Panel("", "V", volts, [])]
    figure, axes = new_figure(title, len(panels), 1, 2.5, 10)
    for panel, axis in zip(panels, axes, strict=True):
        for (name, values), colour in zip(panel.curves.items(), (MAIN, SECOND), strict=False):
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
