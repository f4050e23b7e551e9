"""The dashboard's figures, empty. assets/dashboard.js fills their sources and sets their ranges, by name."""

from functools import cache
from typing import Any

from bokeh.embed import json_item
from bokeh.models import ColumnDataSource, Range1d

from hil.plots.colours import ALARM, MAIN, MUTED, SECOND
from hil.web.charts import chart, line, timing_chart

_AGO = "time from now (s)"


def _steered(name: str) -> dict[str, Any]:
    ranges = {f"{axis}_range": Range1d(start=1, end=10, name=f"{name}.{axis}") for axis in "xy"}
    return {**ranges, "tools": "", "toolbar_location": None, "height": 200}


@cache
def live_charts() -> list[Any]:
    """Each is embedded in the element that has its name."""
    beam = chart("from the clamp (m)", "deflection (m)", **_steered("beam"))
    swept = ColumnDataSource({"x": [], "low": [], "high": []}, name="swept")
    beam.varea("x", "low", "high", source=swept, color=MAIN, alpha=0.12)
    line(beam, "trail", MAIN, line_alpha=0.35)
    line(beam, "shape", MAIN, line_width=5, line_cap="round")
    beam.scatter("x", "y", source=ColumnDataSource({"x": [], "y": []}, name="tip"), size=16, color=SECOND)
    plots = {"beam": beam}

    for name, unit in (("deflection", "m"), ("angle", "rad")):
        plots[name] = chart(_AGO, f"tip {name} ({unit})", legend=True, **_steered(name))
        line(plots[name], f"tip_{name}", MAIN, "tip")
        line(plots[name], f"planned_{name}", SECOND, "plan")

    plots["voltage"] = voltage = chart(_AGO, "voltage (V)", legend=True, **_steered("voltage"))
    line(voltage, "voltage_deflection", SECOND, "deflection channel")
    line(voltage, "voltage_angle", MAIN, "angle channel")
    missed = ColumnDataSource({"x": [], "y": []}, name="missed")
    voltage.scatter("x", "y", source=missed, marker="triangle", size=7, color=ALARM, legend_label="missed answer")

    plots["energy"] = energy = chart(_AGO, "energy (J)", legend=True, y_axis_type="log", **_steered("energy"))
    line(energy, "total_energy", MUTED, "with the controller's")
    line(energy, "beam_energy", MAIN, "beam")

    logs: dict[str, Any] = {"x_axis_type": "log", "y_axis_type": "log"}
    plots["spectrum"] = chart("frequency (Hz)", "tip deflection (m)", **logs, **_steered("spectrum"))
    line(plots["spectrum"], "amplitude", MAIN)
    plots["timing"] = timing_chart({}, **_steered("timing"))
    return [json_item(plot, name) for name, plot in plots.items()]
