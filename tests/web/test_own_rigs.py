"""The dashboard and the report show what a rig has, and the dashboard offers only the commands that it takes."""

import json
from contextlib import closing
from pathlib import Path

import pytest
from playwright.sync_api import expect

import hil
from hil.control.planner import AT_HOME
from hil.link.transport.keys import ServerAuth
from hil.server.stream.publisher import Publisher
from hil.simulation.changes import prepare
from hil.simulation.live_rig import RigStatus
from hil.telemetry.payloads import run_info
from hil.web.run_config import config_of
from hil.web.watch import Watch
from tests.support.own_rigs import RIGS, harvester, plate_without_a_tip, saved, shunted_rig
from tests.support.processes import until
from tests.support.rigs import eight_by_eight, layout_of, plate

STEP = {"command": "disturb", "kind": "step", "amplitude": 1e-6}
NEEDED_BY = {
    "tip": {"command": "tap"},
    "beam": {"command": "tip-mass", "mass": 0.01},
    "base": STEP | {"target": "base-acceleration"},
    "moves": {"command": "move", "tip_deflection": 1e-5},
    "faults": {"command": "fault", "part": "link", "kind": "blackout"},
}


def info_of(config):
    return run_info(config, "rig", layout_of(config)) | {"lockstep": True, "places": [0.0, 1.0]}


def frame_of(config):
    watch = Watch(lambda: 0.0)
    watch.take("info", info_of(config))
    return watch.frame(2.0)


@pytest.mark.parametrize("rig", [*RIGS, "paper", "bimorph"])
def test_a_control_is_offered_exactly_if_the_plant_takes_its_command(rig):
    config = RIGS[rig]() if rig in RIGS else hil.load_config(rig)

    def is_taken(request):
        try:
            return bool(prepare(config, RigStatus(config.tip.mass, AT_HOME, None), request))
        except hil.InputError:
            return False

    offered = set(frame_of(config)["rig"]["has"]) & set(NEEDED_BY)
    assert offered == {word for word, request in NEEDED_BY.items() if is_taken(request)}


def test_the_largest_rig_has_every_channel_in_a_chart_of_at_most_eight():
    charts = frame_of(RIGS["largest"]())["channels"].values()
    assert {len(curves) for curves in charts} == {8}
    assert len({column for curves in charts for column in curves}) == 128


def test_the_scales_of_named_sensors_are_those_of_the_initial_bend():
    config = eight_by_eight()
    scales, trace = frame_of(config)["scales"], hil.simulate(config, 0).trace
    for chart, column in {
        "reading (mm)": "reading_laser",
        "reading (C)": "reading_pickup",
        "energy": "beam_energy",
    }.items():
        assert scales[chart] == pytest.approx(abs(trace[column][0]), rel=1e-9)


def test_a_sensor_may_be_named_file_but_a_stream_opens_no_file():
    info = info_of(plate(**{"sensor.file": {}, "modes[0].sensors.file": 1.0}))
    assert "file" in config_of(info).sensor
    Path("load.csv").write_text("0,0\n1,1\n")
    info["config"]["disturbances"] = [{"target": "tip-force", "file": str(Path("load.csv").resolve())}]
    assert config_of(info) is None


def test_the_page_follows_each_rig_and_sends_the_names_of_its_channels(dashboard, page, ipc):
    def show(config, titles):
        with closing(Publisher(ipc, False, ServerAuth(), info_of(config))) as publisher:
            headings = page.locator(".charts h2:visible")
            until(lambda: publisher.keep_current() or headings.all_inner_texts()[:-4] == titles)

    def sent_by(button):
        with page.expect_request("**/command") as request:
            page.get_by_role("button", name=button).click()
        return {key: value for key, value in json.loads(request.value.post_data).items() if key != "run"}

    def choices(label):
        return page.get_by_label(label, exact=True).locator("option:enabled").all_text_contents()

    page.goto(dashboard)
    show(plate_without_a_tip(), ["Voltages", "Sensors", "Sensors"])
    assert choices("target") == ["base-acceleration", "voltage"]
    for button in ("Move", "Tap the tip", "Set the tip mass", "Scale the gains"):
        expect(page.get_by_role("button", name=button, exact=True)).to_be_hidden()
    page.get_by_label("target").select_option("voltage")
    assert sent_by("Disturb") == {"command": "disturb", "target": "voltage", "kind": "sine", "actuator": "drive"}
    page.get_by_label("fault", exact=True).select_option("flip")
    assert choices("channel") == ["every sensor", "laser", "accel"]
    page.get_by_label("channel").select_option("accel")
    assert sent_by("Inject") == {"command": "fault", "part": "sensor", "kind": "flip", "channel": "accel"}

    show(harvester(), ["Beam", "Tip deflection", "Tip angle", "Shunts"])
    assert choices("target") == ["tip-force", "tip-moment", "base-acceleration"]
    assert sent_by("Disturb") == {"command": "disturb", "target": "tip-force", "kind": "sine"}
    assert sent_by("Inject") == {"command": "fault", "part": "link", "kind": "loss"}


def test_the_report_draws_the_shunts_and_their_loss(command):
    command("simulate", saved(shunted_rig()), "--duration=0.1", "--output=a.mcap")
    command("report", "a.mcap")
    page = Path("a.html").read_text(encoding="utf-8")
    for name in ("shunt_voltage_load", "shunt_loss", "shunt_energy", "reading_Accel_1"):
        assert f'"name":"{name}"' in page
    assert "reading (mm)" in page
