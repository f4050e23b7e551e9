"""Turn a recording into one HTML page that needs no other file."""

import json
import time
from collections.abc import Iterator
from typing import Any

import jinja2
import numpy as np
from bokeh.embed import components
from bokeh.models import DataRange1d

from hil.plots.colours import ALARM, MAIN, coloured
from hil.telemetry.channel_charts import (
    VOLTAGE_AXIS,
    Curves,
    motion_axis,
    motion_column,
    sensor_charts,
    shunt_charts,
    voltage_charts,
)
from hil.telemetry.recording import Recording
from hil.telemetry.signals import spectrum, thinned
from hil.telemetry.trace import Trace
from hil.web.charts import asset, bokeh_script, chart, line, timing_chart, wrap_legend

_TOOLS: dict[str, Any] = {"tools": "xpan,box_zoom,reset,save"}
_MOST_EVENTS = 2000
_MOST_CONFIG = 100_000
_ROUTINE = ("late", "overrun")
_TIP = {
    "tip deflection (m)": {"tip_deflection": "tip", "planned_deflection": "plan"},
    "tip angle (rad)": {"tip_angle": "tip", "planned_angle": "plan"},
}
_DISTURBANCES = {
    "tip force (N)": {"disturbance_force": "disturbance"},
    "tip moment (N m)": {"disturbance_moment": "disturbance"},
    "base acceleration (m/s²)": {"base_acceleration": "disturbance"},
}
_LEDGER = {
    "energy (J)": {"beam_energy": "beam", "total_energy": "total", "shunt_energy": "shunts"},
    "summed from the start (J)": {
        "port_work": "port work",
        "damping_loss": "damping loss",
        "disturbance_work": "disturbance work",
        "actuator_loss": "actuator loss",
        "shunt_loss": "shunt loss",
    },
    "residual (J)": {"energy_residual": "what the ledger leaves unexplained"},
}


def report_page(recording: Recording, summary: str | None) -> str:
    """Return the HTML report of a recording. `summary` is the run's summary as text, if the recording has one."""
    trace, info = recording.trace, recording.info
    span = DataRange1d(range_padding=0)
    channels = voltage_charts(trace) | sensor_charts(trace, info["units"], with_tip=True) | shunt_charts(trace)
    sections = {
        "Signals": _in_time(trace, _TIP | channels | _DISTURBANCES, span),
        "Spectrum": _spectra(trace, info["time_step"], info["units"]),
        "Energy ledger": _in_time(trace, _LEDGER, span),
        "Timing": [timing_chart(recording.stats, **_TOOLS)] if recording.stats else [],
    }
    plots = [plot for group in sections.values() for plot in group]
    script, elements = components(plots) if plots else ("", [])
    remaining: Iterator[str] = iter(elements)
    # If there are too many events to list, the routine events are the first to be left out.
    listed = sorted(recording.events, key=lambda event: event["kind"] in _ROUTINE)[:_MOST_EVENTS]
    config = json.dumps(info["config"], indent=1)
    return (
        jinja2.Environment(autoescape=True)
        .from_string(asset("report.html"))
        .render(
            info=info,
            created=time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(info["created_ns"] / 1e9)),
            rows=len(trace["tick"]),
            warnings=recording.warnings,
            summary=summary,
            sections={title: [next(remaining) for _ in group] for title, group in sections.items()},
            events=sorted(listed, key=lambda event: event["tick"]),
            unlisted=len(recording.events) - len(listed),
            config=config if len(config) <= _MOST_CONFIG else config[:_MOST_CONFIG] + "\n…",
            style=asset("page.css"),
            bokeh=bokeh_script(),
            script=script,
        )
    )


def _in_time(trace: Trace, charts: dict[str, Curves], span: Any) -> list[Any]:
    """Draw charts against time. Columns that are always zero are omitted, as are charts with no other column."""
    plots = []
    for label, curves in charts.items():
        plot = chart("time (s)", label, legend=True, x_range=span, **_TOOLS)
        for column, colour in coloured(curves):
            if column in trace and trace[column].any():
                x, y = thinned(trace["time"], trace[column])
                line(plot, column, colour, curves[column], np.array(x), np.array(y))
        if label.startswith(VOLTAGE_AXIS) and (missed := np.array(trace["time"][trace["missed"] > 0])).size:
            marks = missed[:: missed.size // 2000 + 1]
            title = f"missed answers: {missed.size}"
            plot.scatter(marks, 0 * marks, marker="triangle", size=7, color=ALARM, legend_label=title)
        if plot.renderers:
            wrap_legend(plot)
            plots.append(plot)
    return plots


def _spectra(trace: Trace, time_step: float, units: dict[str, str]) -> list[Any]:
    plots = []
    for name in (motion_column(trace), "tip_angle"):
        label = motion_axis(name, units)
        frequencies, amplitudes = spectrum(trace[name], time_step)
        if (shown := amplitudes > 0).any():
            plots.append(chart("frequency (Hz)", label, x_axis_type="log", y_axis_type="log", **_TOOLS))
            line(plots[-1], f"{name} spectrum", MAIN, None, frequencies[shown], amplitudes[shown])
    return plots
