"""The dashboard's axes suit the rig, even if the page never saw the beam move."""

import math

import pytest
from playwright.sync_api import expect

import hil
from hil.telemetry.payloads import run_info
from hil.web import watch
from tests.support.processes import ANY_PORT, PATIENT, until
from tests.support.rigs import layout_of

TOP = """name => Bokeh.documents.map(one => one.get_model_by_name(`${name}.y`)).find(Boolean).end"""
POINTS = """() => Bokeh.documents.map(one => one.get_model_by_name("shape")).find(Boolean).data.y.length"""


def test_a_page_that_opens_on_a_beam_that_has_rung_down_has_physical_axes(start, page):
    plant = start("serve", "bimorph", "--endpoint", ANY_PORT, "--lockstep", *PATIENT)
    telemetry, commands, endpoint = plant.sockets()
    dashboard = start("dashboard", "--telemetry", telemetry, "--commands", commands, "--port=0")
    url = dashboard.expect(r"dashboard at (\S+)")[1]
    remote = hil.Remote(commands)
    remote.pause()
    start("controller", "bimorph", "--endpoint", endpoint)
    plant.expect("connected")
    remote.step(6000)
    until(lambda: remote.status()["tick"] == 6000)

    page.goto(url)
    expect(page.locator("#clock")).to_contain_text("tick 6000")
    remote.step(100)  # The page may have subscribed after the earlier samples were sent.
    expect(page.locator("#clock")).to_contain_text("tick 6100")
    until(lambda: page.evaluate(POINTS))
    # Every axis must end within three decades below the size that its signal had when the beam rang.
    ringing = hil.simulate("bimorph", 0.1).trace
    columns = {
        "beam": "tip_deflection",
        "deflection": "tip_deflection",
        "spectrum": "tip_deflection",
        "angle": "tip_angle",
        "voltage": "voltage_angle",
        "energy": "beam_energy",
    }
    for chart, column in columns.items():
        assert 1e-3 < page.evaluate(TOP, chart) / abs(ringing[column]).max() < 10, chart


def scales_of(config, **replaced):
    info = run_info(config, "rig", layout_of(config)) | {"lockstep": True, "places": [0.0, config.beam.length]}
    info["config"] |= replaced
    seen = watch.Watch(lambda: 0.0)
    seen.take("info", info)
    return seen.frame(2.0)["scales"]


@pytest.mark.parametrize("name", ["paper", "laminate", "bimorph"])
def test_the_scales_are_those_of_the_rigs_initial_bend(name):
    config = hil.load_config(name)
    scales = scales_of(config)
    trace = hil.simulate(config, 0.1).trace
    # These beams are uniform, so the handbook's formulas hold to rounding.
    for chart, column in {"deflection": "tip_deflection", "angle": "tip_angle", "energy": "beam_energy"}.items():
        assert scales[chart] == pytest.approx(trace[column][0], rel=1e-6)


def test_a_rig_at_rest_has_a_scale_for_every_chart():
    scales = scales_of(hil.load_config("bimorph", {"initial": None}))
    assert set(scales) == {"beam", "deflection", "spectrum", "angle", "voltage", "energy"}
    assert all(1e-9 < scale < math.inf for scale in scales.values())


def test_the_config_of_a_later_release_still_gives_the_scales_of_motion():
    assert scales_of(hil.load_config("paper"), new_table={})["deflection"] > 1e-9
