"""The Bokeh figures and the page assets that the dashboard and the report share."""

from pathlib import Path
from typing import Any

from bokeh.models import BasicTickFormatter, ColumnDataSource, Legend
from bokeh.plotting import figure
from bokeh.resources import Resources

from hil.plots.colours import MAIN, SECOND
from hil.telemetry.payloads import Stats

TIMINGS = {"lateness": ("tick lateness", MAIN), "round_trip": ("round trip", SECOND)}
_LEGEND_WIDTH = 66
_LEGEND_GLYPH = 7
"""The width of a chart's legend and of one sample line in it, in characters."""


def asset(name: str) -> str:
    """Return the text of a file in the assets folder."""
    return (Path(__file__).parent / "assets" / name).read_text(encoding="utf-8")


def bokeh_script() -> str:
    """Return Bokeh's JavaScript from the installed package, so that no page needs the network."""
    return "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)


def chart(x_label: str, y_label: str, height: int = 230, legend: bool = False, **options: Any) -> Any:
    """Return an empty Bokeh figure in the pages' style. `options` are passed to Bokeh's `figure`."""
    plot: Any = figure(height=height, sizing_mode="stretch_width", min_border_left=78, **options)
    plot.xaxis.axis_label = x_label
    plot.yaxis.axis_label = y_label
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_text_font_size = "12px"
    plot.grid.grid_line_alpha = 0.6
    plot.toolbar.logo = None
    if options.get("y_axis_type") != "log":
        plot.yaxis.formatter = BasicTickFormatter(precision=1, power_limit_low=-2)
    if legend:
        box = Legend(orientation="horizontal", location="right", padding=0, margin=0, spacing=12)
        box.update(border_line_color=None, label_text_font_size="12px", click_policy="hide")
        plot.add_layout(box, "above")
    return plot


def wrap_legend(plot: Any) -> None:
    """Give a figure's legend as many rows as its labels need, and make the figure taller by those rows."""
    legend = plot.legend[0]
    widths = [len(item.label.value) + _LEGEND_GLYPH for item in legend.items]
    if sum(widths) > _LEGEND_WIDTH:
        legend.ncols = max(_LEGEND_WIDTH // max(widths), 1)
        legend.update(spacing=0, label_height=15, glyph_height=15, label_width=7 * (max(widths) - _LEGEND_GLYPH))
        plot.height += 15 * ((len(widths) - 1) // legend.ncols)


def line(plot: Any, name: str, colour: str, label: str | None = None, x: Any = (), y: Any = (), **style: Any) -> None:
    """Add a line to a figure. Its data source is called `name`, so that a script can find it."""
    labelled = {"legend_label": label} if label else {}
    source = ColumnDataSource({"x": x, "y": y}, name=name)
    plot.line("x", "y", source=source, color=colour, **{"line_width": 1, **labelled, **style})


def timing_chart(stats: Stats, **options: Any) -> Any:
    """Return a figure with the histograms of the tick's lateness and of the round trip."""
    plot = chart("µs", "ticks", legend=True, x_axis_type="log", y_axis_type="log", **options)
    for name, (label, colour) in TIMINGS.items():
        source = ColumnDataSource(bars(stats.get(f"{name}_histogram")), name=name)
        plot.quad("left", "right", "top", 0.5, source=source, color=colour, fill_alpha=0.5, legend_label=label)
    return plot


def bars(histogram: dict[str, Any] | None) -> dict[str, Any]:
    """Return the left edge, the right edge and the height of each bin of a histogram that is not empty."""
    edges, counts = (histogram["edges_us"], histogram["counts"]) if histogram else ([], [])
    used = [index for index, count in enumerate(counts) if count]
    return {"left": [edges[i] for i in used], "right": [edges[i + 1] for i in used], "top": [counts[i] for i in used]}
