"""Build the dashboard's figures, without data.

The script assets/scopes.js finds each figure's data sources and axis ranges by name, and fills in the values.
"""

from functools import cache
from typing import Any

from bokeh.embed import json_item
from bokeh.models import ColumnDataSource, Range1d

from hil.plots.colours import ALARM, MAIN, MUTED, SECOND, coloured
from hil.telemetry.channel_charts import VOLTAGE_AXIS, Curves
from hil.web.charts import chart, line, timing_chart, wrap_legend

_AGO = "time from now (s)"


def _scope_options(name: str) -> dict[str, Any]:
    """Return the options of a figure that has no tools, and whose ranges the page's script sets."""
    ranges = {f"{axis}_range": Range1d(start=1, end=10, name=f"{name}.{axis}") for axis in "xy"}
    return {**ranges, "tools": "", "toolbar_location": None, "height": 200}


@cache
def live_charts() -> list[Any]:
    """Return the figures that every run has, as Bokeh JSON items. Each item names the HTML element it goes in."""
    beam = chart("from the clamp (m)", "deflection (m)", **_scope_options("beam"))
    swept = ColumnDataSource({"x": [], "low": [], "high": []}, name="swept")
    beam.varea("x", "low", "high", source=swept, color=MAIN, alpha=0.12)
    line(beam, "trail", MAIN, line_alpha=0.35)
    line(beam, "shape", MAIN, line_width=5, line_cap="round")
    beam.scatter("x", "y", source=ColumnDataSource({"x": [], "y": []}, name="tip"), size=16, color=SECOND)
    plots = {"beam": beam}

    for name, unit in (("deflection", "m"), ("angle", "rad")):
        plots[name] = chart(_AGO, f"tip {name} ({unit})", legend=True, **_scope_options(name))
        line(plots[name], f"tip_{name}", MAIN, "tip")
        line(plots[name], f"planned_{name}", SECOND, "plan")
        plots[name].renderers = plots[name].renderers[::-1]  # the plan must not hide the tip

    plots["energy"] = energy = chart(_AGO, "energy (J)", legend=True, y_axis_type="log", **_scope_options("energy"))
    line(energy, "total_energy", MUTED, "total, if known")
    line(energy, "beam_energy", MAIN, "beam")

    logs: dict[str, Any] = {"x_axis_type": "log", "y_axis_type": "log"}
    plots["spectrum"] = chart("frequency (Hz)", "tip deflection (m)", **logs, **_scope_options("spectrum"))
    line(plots["spectrum"], "amplitude", MAIN)
    plots["spectrum"].yaxis.name = "spectrum.axis"
    plots["timing"] = timing_chart({}, **_scope_options("timing"))
    return [json_item(plot, name) for name, plot in plots.items()]


def channel_figures(charts: dict[str, Curves]) -> dict[str, Any]:
    """Return a Bokeh JSON item for each chart of a run's channels. A chart's name is "voltage", or its y label."""
    items: dict[str, Any] = {}
    for name, curves in charts.items():
        plot = chart(_AGO, VOLTAGE_AXIS if name == "voltage" else name, legend=True, **_scope_options(name))
        for column, colour in coloured(curves):
            line(plot, column, colour, curves[column])
        plot.renderers = plot.renderers[::-1]  # the first channel is drawn last, on top
        if name.startswith("voltage") and not items:
            missed = ColumnDataSource({"x": [], "y": []}, name="missed")
            plot.scatter("x", "y", source=missed, marker="triangle", size=7, color=ALARM, legend_label="missed answer")
        wrap_legend(plot)
        items[name] = json_item(plot)
    return items
