"""A rig with three sensors and one actuator is plotted, exported, reported and shown live, with every channel."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from playwright.sync_api import expect

from hil.link.transport.keys import ServerAuth
from hil.plant.channels import Channels
from hil.plots import evidence
from hil.plots import run as run_plot
from hil.server.stream.publisher import Publisher
from hil.telemetry.channel_charts import sensor_charts
from hil.telemetry.columns import row_layout
from hil.telemetry.payloads import run_info
from hil.telemetry.recorder import Recorder
from hil.telemetry.tables import save_trace
from tests.support.processes import until
from tests.support.rigs import layout_of, small_rig

LABELS = {
    "reading_a": "a channel",
    "reading_b": "b channel",
    "reading_c": "c channel",
    "voltage_drive": "drive channel",
}
SOURCE = """name => {
    const source = Bokeh.documents.map(one => one.get_model_by_name(name)).find(Boolean)
    return source ? Array.from(source.data.y) : null
}"""
AXIS_LABELS = "() => Bokeh.documents.flatMap(one => [...one.all_models]).map(model => model.axis_label)"


def layout_with(sensors, actuators):
    shape = np.ones(8)
    channels = Channels.from_matrices(dict.fromkeys(sensors, shape), dict.fromkeys(actuators, shape), "m/s")
    return row_layout(small_rig(), channels, full=True)


def made_up(layout):
    """Return a trace in which no two columns are alike. It is too short to be thinned, so curves match it exactly."""
    ticks = np.arange(200.0)
    trace = {column: 2 + np.sin(ticks * (index + 1) / 100) for index, column in enumerate(layout.columns)}
    return trace | {"tick": ticks, "time": ticks / 1000, "missed": 0 * ticks}


def rows_of(trace):
    return np.column_stack(list(trace.values()))


@pytest.fixture
def layout():
    return layout_with(["a", "b", "c"], ["drive"])


@pytest.fixture
def figures(monkeypatch):
    figures = []
    for module in (run_plot, evidence):
        monkeypatch.setattr(module, "save_figure", lambda figure, path: figures.append(figure))
    return figures


def curves_in(figure):
    return {(panel.get_ylabel(), line.get_label()): line.get_ydata() for panel in figure.axes for line in panel.lines}


@pytest.mark.parametrize("close_up", [None, 0.05])
@pytest.mark.parametrize("planned", [0, 1])
def test_the_plot_has_every_sensor_and_actuator(layout, figures, close_up, planned):
    trace = made_up(layout)
    trace["planned_angle"] *= planned
    trace["planned_deflection"] *= planned
    run_plot.plot_run(trace, Path("a.png"), "", close_up=close_up, units=layout.units)
    curves = curves_in(figures[0])
    rows = 51 if close_up else 200
    for column, label in LABELS.items():
        axis = "voltage (V)" if column == "voltage_drive" else "reading (m/s)"
        np.testing.assert_array_equal(curves[axis, label], trace[column][:rows])


def test_the_plots_have_more_actuators_than_colours_and_need_no_units(figures):
    names = [f"patch_{number}" for number in range(10)]
    trace = made_up(layout_with(["a"], names))
    run_plot.plot_run(trace, Path("a.png"), "")
    evidence.plot_evidence(trace, [], [], "", Path("b.png"))
    assert ("reading", "a channel") in curves_in(figures[0])
    for number, name in enumerate(names):
        assert (f"voltage (V), {number // 8 + 1} of 2", f"{name} channel") in curves_in(figures[0])
    assert figures[1].axes[-1].get_title("left") == "the 8 largest of 10"


def test_sensors_share_a_chart_only_if_they_share_a_unit():
    units = {"reading_a": "m", "reading_b": "V", "reading_c": "m"}
    charts = {label: list(curves) for label, curves in sensor_charts(units, units).items()}
    assert charts == {"reading (m)": ["reading_a", "reading_c"], "reading (V)": ["reading_b"]}


def test_parquet_has_the_sensors_units(layout):
    save_trace(made_up(layout), Path("a.parquet"), units=layout.units)
    schema = pyarrow.parquet.read_schema("a.parquet")
    assert [schema.field(column).metadata[b"unit"] for column in LABELS] == [b"m/s", b"m/s", b"m/s", b"V"]


def test_the_report_has_every_sensor_and_actuator(layout, command, page):
    trace = made_up(layout)
    with closing(Recorder(Path("a.mcap"), False, run_info(small_rig(), "three", layout))) as recorder:
        recorder.add(rows_of(trace))
    command("report", "a.mcap")
    page.goto(Path("a.html").resolve().as_uri())
    until(lambda: page.evaluate(SOURCE, "reading_a"))
    for column in LABELS:
        assert page.evaluate(SOURCE, column) == trace[column].tolist()
    assert "reading (m/s)" in page.evaluate(AXIS_LABELS)


def test_the_dashboards_scopes_follow_the_channels_of_each_run(layout, dashboard, page, ipc):
    def publish(layout, columns):
        """Play a run, and wait until the page has drawn these columns of it."""
        trace = made_up(layout)
        info = run_info(small_rig(), "rig", layout) | {"lockstep": True, "places": [0.0, 1.0]}
        with closing(Publisher(ipc, False, ServerAuth(), info)) as publisher:
            until(lambda: publisher.keep_current() or page.evaluate(SOURCE, columns[0]) == [])
            publisher.add(rows_of(trace))
            until(lambda: all(page.evaluate(SOURCE, column) == trace[column].tolist() for column in columns))

    page.goto(dashboard)
    expect(page.locator("#state")).to_contain_text("no plant at")
    publish(layout, list(LABELS))
    expect(page.locator("#sensors .bk-Figure")).to_have_count(1)
    assert "reading (m/s)" in page.evaluate(AXIS_LABELS)

    publish(layout_of(small_rig()), ["voltage_angle", "voltage_deflection"])
    expect(page.locator("#sensors .card")).to_have_count(0)
    expect(page.locator("#voltage .bk-Figure")).to_have_count(1)
    assert page.evaluate(SOURCE, "voltage_drive") is None
