"""Plot a run's motion, readings, voltages, energy and energy balance, or a plan and its tracking error."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.numerics.arrays import Floats
from hil.plots.colours import ALARM, MAIN, MUTED, SECOND, THIRD, coloured
from hil.plots.style import new_figure, save_figure
from hil.telemetry.channel_charts import (
    Charts,
    Curves,
    motion_axis,
    motion_column,
    sensor_charts,
    shunt_charts,
    voltage_charts,
)
from hil.telemetry.decay import ringing_rows
from hil.telemetry.signals import thinned
from hil.telemetry.trace import Trace

Beside = tuple[str, Trace] | None
"""The label and the trace of a second run, which is drawn behind the first for comparison."""

_MOST_TIMES_LARGER = 3
_TIP_UNITS = {"deflection": "m", "angle": "rad"}
_LEDGER = {
    "port_work": ("work through the port", MAIN),
    "damping_loss": ("loss to damping", SECOND),
    "disturbance_work": ("work of disturbances", THIRD),
    "actuator_loss": ("loss to hysteresis and creep", MUTED),
    "shunt_loss": ("loss in the shunts", "#7b4fa3"),
}


def plot_run(
    trace: Trace,
    path: Path,
    title: str,
    beside: Beside = None,
    close_up: float | None = None,
    units: Mapping[str, str] | None = None,
) -> None:
    """Plot a run as `run_figure` does, and save the figure to `path`."""
    save_figure(run_figure(trace, title, beside, close_up, units), path)


def run_figure(
    trace: Trace,
    title: str,
    beside: Beside = None,
    close_up: float | None = None,
    units: Mapping[str, str] | None = None,
) -> Figure:
    """Return the figure of a run.

    If the vibration decays early in the run, the rest of the run is left out, and the title says so. For a vibration
    that does not decay, set `close_up` to the number of seconds to draw in detail. If the run is much longer than that,
    a further panel shows the whole run.

    `units` gives the unit of each column, for the labels of the sensors' panels.
    """
    whole = trace
    tracking = "planned_angle" in trace and (trace["planned_angle"].any() or trace["planned_deflection"].any())
    rows, span = _rows_to_draw(trace, beside, close_up)
    if span:
        title = f"{title}: {span}" if title else span
        trace = _first(trace, rows)
        beside = beside and (beside[0], _first(beside[1], rows))

    overview = bool(span and close_up)
    units = units or {}
    moving = motion_column(whole)
    voltages = voltage_charts(trace)
    if "shunt_energy" in trace and not any(trace[column].any() for chart in voltages.values() for column in chart):
        voltages = {}  # a rig that only a shunt damps has no actuator to show
    charts: Charts = {**voltages, **sensor_charts(trace, units), **shunt_charts(trace)}
    count = (4 if tracking else 1) + 2 + len(charts)
    figure, axes = new_figure(title, (count + 1) // 2 + int(overview), 2)
    if overview:
        _draw_overview(_pop_last_row(axes), whole, moving, motion_axis(moving, units), trace["time"][-1])
    if count % 2:
        axes.append(_pop_last_row(axes))
    if tracking:
        _draw_tracking(axes, trace, beside)
        energy, ledger, *channels = axes[4:]
    else:
        motion, energy, *channels = axes
        ledger = channels.pop(1 if charts else 0)
        _draw_beside(motion, trace, beside, moving, motion_axis(moving, units))
    if close_up:
        for panel, column in zip(axes, [f"tip_{name}" for name in _TIP_UNITS] if tracking else [moving], strict=False):
            _keep_in_view(panel, trace[column])
    _draw_beside(energy, trace, beside, "beam_energy", "energy (J)")
    if "total_energy" in trace and not tracking:
        _draw(energy, trace, "total_energy", "total", SECOND, linestyle="--")
    if trace["beam_energy"][0] > 0:
        energy.set_yscale("log")
    for panel, (label, curves) in zip(channels, charts.items(), strict=True):
        (_draw_voltages if label in voltages else _draw_curves)(panel, trace, label, curves)
    for column, (label, colour) in _LEDGER.items():
        if column in trace and (trace[column].any() or column == "port_work"):
            _draw(ledger, trace, column, label, colour)
    residual = np.abs(trace["energy_residual"]).max()
    _draw(ledger, trace, "energy_residual", f"residual, at most {residual:.1e} J", "black")
    ledger.set_ylabel("ledger (J)")
    _finish(axes)
    return figure


def plot_plan(trace: Trace, path: Path) -> None:
    """Plot how the tip follows a plan under feedforward alone, with the tracking error and the voltages."""
    figure, axes = new_figure("The plan, followed by feedforward alone", 3, 2)
    _draw_tracking(axes, trace, None)
    axes.append(_pop_last_row(axes))
    planned = [f"voltage_{name}" for name in _TIP_UNITS]
    for label, curves in voltage_charts(column for column in trace if column in planned).items():
        _draw_voltages(axes[4], trace, label, curves)
    _finish(axes)
    save_figure(figure, path)


def _pop_last_row(axes: list[Axes]) -> Axes:
    """Remove the last two panels from the list, and return one panel that fills their row."""
    axes.pop().remove()
    if place := axes[-1].get_subplotspec():
        axes[-1].set_subplotspec(place.get_gridspec()[place.rowspan.start, :])
    return axes.pop()


def _rows_to_draw(trace: Trace, beside: Beside, close_up: float | None) -> tuple[int, str]:
    """Return how many rows of the trace to draw in detail, and a text for the title that describes their time span.

    The text is empty if the whole run is drawn.
    """
    time = trace["time"]
    if close_up:
        rows = int(np.searchsorted(time, close_up, side="right"))
        reason = ""
    else:
        rows = max(ringing_rows(trace), ringing_rows(beside[1]) if beside else 0)
        reason = f", until {'both runs are' if beside else 'the ringing is'} 60 dB down"
    if rows >= len(time) / 2:
        return len(time), ""
    return rows, f"the first {time[rows - 1]:.3g} s of {time[-1]:g} s{reason}"


def _keep_in_view(panel: Axes, motion: Floats) -> None:
    """Limit the panel's y axis, so that a much larger second run cannot make `motion` look flat."""
    reach = _MOST_TIMES_LARGER * float(np.abs(motion).max())
    low, high = panel.get_ylim()
    if reach > 0:
        panel.set_ylim(max(low, -reach), min(high, reach))


def _draw_overview(panel: Axes, trace: Trace, column: str, label: str, close_up: float) -> None:
    panel.axvspan(0, close_up, color=SECOND, alpha=0.2, linewidth=0, label="drawn above")
    _draw(panel, trace, column, "the whole run", MAIN)
    panel.set_ylabel(label)
    _mark_missed(panel, trace)
    _finish([panel])


def _first(trace: Trace, rows: int) -> Trace:
    return {name: values[:rows] for name, values in trace.items()}


def _draw(panel: Axes, trace: Trace, column: str, label: str, colour: str, **style: Any) -> None:
    panel.plot(*thinned(trace["time"], trace[column]), label=label, color=colour, linewidth=1.1, **style)


def _draw_beside(panel: Axes, trace: Trace, beside: Beside, column: str, label: str) -> None:
    if beside and column in beside[1]:
        _draw(panel, beside[1], column, beside[0], MUTED)
    _draw(panel, trace, column, "with the controller" if beside else "beam", MAIN)
    panel.set_ylabel(label)


def _draw_tracking(axes: Sequence[Axes], trace: Trace, beside: Beside) -> None:
    for motion, errors, (name, unit) in zip(axes[:2], axes[2:4], _TIP_UNITS.items(), strict=True):
        _draw_beside(motion, trace, beside, f"tip_{name}", f"tip {name} ({unit})")
        _draw(motion, trace, f"planned_{name}", "plan", SECOND, linestyle="--")
        error = {"time": trace["time"], name: trace[f"tip_{name}"] - trace[f"planned_{name}"]}
        _draw(errors, error, name, "tip less plan", MAIN)
        errors.set_ylabel(f"{name} error ({unit})")


def _draw_curves(panel: Axes, trace: Trace, label: str, curves: Curves) -> None:
    for column, colour in coloured(curves):
        _draw(panel, trace, column, curves[column], colour)
    panel.set_ylabel(label)


def _draw_voltages(panel: Axes, trace: Trace, label: str, curves: Curves) -> None:
    """Draw each actuator that is ever driven, or the first actuator if none is."""
    shown = [column for column in curves if trace[column].any()] or list(curves)[:1]
    for column, colour in coloured(curves):
        if column in shown:
            _draw(panel, trace, column, curves[column], colour, drawstyle="steps-pre")
    _mark_missed(panel, trace)
    panel.set_ylabel(label)


def _mark_missed(panel: Axes, trace: Trace) -> None:
    missed = trace["time"][trace["missed"] > 0]
    if missed.size:
        marks = missed[:: missed.size // 2000 + 1]
        label = f"missed answers: {missed.size}"
        panel.plot(marks, 0 * marks + 0.03, "^", color=ALARM, transform=panel.get_xaxis_transform(), label=label)


def _headroom(legend_rows: int) -> float:
    """Return the room that a legend needs above the curves, as a share of their height."""
    return 0.04 + 0.11 * legend_rows + 0.06 * max(legend_rows - 2, 0)


def _finish(axes: Sequence[Axes]) -> None:
    """Give each panel its time axis and its legend, with room for the legend above the curves."""
    for panel in axes:
        panel.margins(x=0)
        scale = panel.yaxis.get_transform()
        count = len(panel.get_legend_handles_labels()[0])
        low, high = scale.transform(panel.get_ylim())
        panel.set_ylim(*scale.inverted().transform([low, high + _headroom((count + 1) // 2) * (high - low)]))
        panel.set_xlabel("time (s)")
        panel.legend(loc="upper right", ncols=2, fontsize="small")
