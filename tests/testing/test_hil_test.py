"""`hil test`: its verdicts, its evidence, and each kind of controller."""

import shlex
import sys
from pathlib import Path

import pytest
from junitparser import Error, Failure, JUnitXml

import hil
from hil.testing.controller_under_test import ControllerUnderTest
from hil.testing.runner import run_scenario
from hil.testing.scenario import load_scenario
from tests.support.firmware import need
from tests.support.processes import until
from tests.support.rigs import assert_same_bits
from tests.support.scenarios import DAMPER, EXAMPLE, SHIPPED, fault, outcome, trace, write

TOO_TIGHT = [{"kind": "peak", "max": "0.1 mm", "name": "a <b> & $x^$ \x01"}]


def test_the_shipped_scenarios_pass_and_leave_nothing_behind(command):
    found = command("test", "tutorial", "--json").json
    assert (found["passed"], found["failed"]) == (len(list(SHIPPED.glob("*.toml"))), 0)
    assert found["passed"] >= 8 and not list(Path().iterdir())


@pytest.mark.parametrize(
    "flags",
    [(), ("--controller", DAMPER), ("--command", EXAMPLE), ("--board", "emulated")],
    ids=["built-in", "class", "command", "board"],
)
def test_unchanged_scenarios_pass_against_each_kind_of_controller(command, flags):
    if "--board" in flags:
        need("cc")
    files = SHIPPED / "01-ring-down.toml", SHIPPED / "06-bad-link.toml"
    assert command("test", *files, *flags, "--json").json["passed"] == 2


def test_whatever_connects_is_tested_by_one_scenario_after_another(start, ipc, command):
    start("controller", "bimorph", "--endpoint", ipc, "--stay")
    files = SHIPPED / "01-ring-down.toml", SHIPPED / "02-tap.toml"
    connected, built_in = (command("test", *files, *flags, "--json").json for flags in (("--connect", ipc), ()))
    assert [one["expectations"] for one in connected["scenarios"]] == [
        one["expectations"] for one in built_in["scenarios"]
    ]


@pytest.mark.parametrize("name", ["04-move", "05-energy", "07-broken-hardware", "08-flipped-sensor"])
def test_the_compiled_loop_gives_the_bits_of_the_served_one(name):
    patient = {"service.late_policy": "wait", "service.speed": 1e3, "service.timeout": 1e3}
    scenario = load_scenario(SHIPPED / f"{name}.toml", overrides=patient)
    quick, served = (run_scenario(scenario, ControllerUnderTest(real_time=clock)).test_run for clock in (False, True))
    assert type(quick) is not type(served)
    assert_same_bits(quick.trace, served.trace, ignoring=["missed"])


def test_a_timeline_lands_on_its_ticks_in_the_order_of_time():
    taps = [{"command": "tap", "impulse": 1e-3, "at": "30 ms"}, {"command": "tap", "impulse": 2e-3, "tick": 0}]
    force = trace(*taps)["disturbance_force"]
    assert {int(row): force[row] for row in force.nonzero()[0]} == {1: 2.0, 31: 1.0}


def test_a_failure_shows_its_value_beside_its_limit_and_keeps_a_recording_that_replays(command):
    write("suite/good.toml")
    write(
        "suite/bad.toml",
        expect=TOO_TIGHT,
        timeline=[fault("link", "loss", probability=0.2), fault("sensor", "flip", 190)],
    )
    write("suite/deeper/broken.toml", duration="soon")
    done = command("test", "suite", "--junit", "out/junit.xml", status=2)
    assert "0.0002 m  at most 0.0001 m" in done.out and "1 passed, 2 failed (1 could not be judged)" in done.out
    assert sorted(file.name for file in Path("hil-evidence").iterdir()) == ["bad.mcap", "bad.png"]
    assert hil.replay("hil-evidence/bad.mcap").summary["identical"]
    command("report", "hil-evidence/bad.mcap")

    cases = {case.name: case for suite in JUnitXml.fromfile("out/junit.xml") for case in suite}
    assert {name: [type(result) for result in case.result] for name, case in cases.items()} == {
        "good": [],
        "bad": [Failure],
        "broken": [Error],
    }
    assert "a <b> & $x^$" in cases["bad"].result[0].message and "at t = 0 s" in cases["bad"].result[0].message


def test_a_compiled_failures_recording_replays_too(command):
    timeline = [{"tick": 0, "command": "tap"}, {"tick": 50, "command": "tip-mass", "mass": 0.02}]
    command("test", write(expect=TOO_TIGHT, timeline=timeline), status=1)
    assert hil.replay("hil-evidence/case.mcap").summary["identical"]


def test_no_scenario_and_no_expectation_are_errors(command):
    Path("suite").mkdir()
    Path("suite/rig.toml").write_text("[tip]\nmass = 1\n")
    assert "no scenario in it" in command("test", "suite", status=2).err
    assert "no such file" in command("test", write(), "absent.toml", status=2).err
    found = command("test", write(expect=[]), "--json", status=2).json
    assert (found["passed"], found["failed"]) == (0, 1) and "could not fail" in found["scenarios"][0]["complaints"][0]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"config": "absent.toml"}, "absent.toml"),
        ({"set": {"tip": {"mas": 1}}}, "tip.mass"),
        ({"expects": []}, "did you mean expect"),
        ({"format": 2}, "format"),
        ({"duration": 1e-6}, "rounds to no tick"),
        ({"timeline": [{"command": "tap"}]}, "either a time"),
        ({"timeline": [{"command": "tap", "at": 0.2}]}, "would never act"),
        ({"timeline": [fault("sensor", "flip", start=5)]}, "takes no start"),
        (
            {"timeline": [fault("link", "loss", probability=1, **way) for way in ({}, {"direction": "drive"})]},
            "never act",
        ),
        (
            {"timeline": [{"command": "move", "tick": n, "tip_angle": 1e-4, "duration": 1} for n in (0, 9)]},
            "never start",
        ),
        ({"timeline": [{"command": "pause", "at": 0}]}, "command"),
        ({"timeline": [{"command": "tap", "at": 0, "impuls": 1}]}, "impulse"),
        ({"expect": [{"kind": "peak", "max": 1, "until": 5}]}, "beyond the duration"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(command, keys, complaint):
    said = command("test", write(**keys), status=2).out.split("\n", 1)[1]
    assert "case.toml" in said and complaint in said


def test_a_config_is_found_beside_its_scenario_and_flags_are_laid_over_it(command):
    path = write("suite/case.toml", config="rig.toml", set={"initial": {"tip_deflection": 3e-4}})
    Path("suite/rig.toml").write_text((SHIPPED.parent / "bimorph.toml").read_text("utf-8"), "utf-8")

    def peak(*flags):
        return command("test", path.parent, *flags, "--json").json["scenarios"][0]["expectations"][0]["measured"]

    assert (peak(), peak("--set", "initial.tip_deflection=4e-4")) == pytest.approx((3e-4, 4e-4))


@pytest.mark.parametrize("name", ["mine.py:Mine", "mine:Mine"])
def test_each_run_has_the_classs_code_as_it_is_now_and_nothing_left_from_the_last(name, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(
        "from my_gains import volts\nclass Mine:\n    def __init__(self, plant): volts[0] += 1\n"
        "    def answer(self, tick, charges): return volts[0], 0\n"
    )
    found = []
    for volts in (1, 1, 10):
        Path("my_gains.py").write_text(f"volts = [{volts}]")
        found.append(trace(under_test={"controller": name})["voltage_angle"][-1])
    assert found == [2, 2, 11]
    assert [Path(file).name for file in ControllerUnderTest("class", name).files] == ["mine.py", "my_gains.py"]


def python(code):
    return shlex.join([sys.executable, "-c", code])


JOINS = """
import os, msgpack, zmq
link = zmq.Context().socket(zmq.DEALER)
link.connect(os.environ["HIL_ENDPOINT"])
link.send(msgpack.packb(["hello", {"protocol": 1}]))
link.send(msgpack.packb(["ready", msgpack.unpackb(link.recv())[1]["session"], {}]))
link.recv()
"""


@pytest.mark.parametrize(
    ("program", "complaint"),
    [
        ("no-such-program", "could not be started"),
        (python("raise SystemExit('no licence')"), "ended with status 1\n| no licence"),
        (python(JOINS + "os._exit(3)"), "at tick 0, the command ended with status 3"),
    ],
    ids=["absent", "fails to start", "dies"],
)
def test_a_command_that_fails_is_an_error_even_where_a_trip_was_expected(program, complaint):
    found = outcome({"command": program}, expect=[{"kind": "trip"}])
    assert found.status == "error" and complaint in str(found.error)


def test_a_command_that_hangs_is_an_error_and_is_ended_with_its_children():
    deaf = "import signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); child = os.fork()\n"
    deaf += "child and open('child', 'w').write(str(child)); time.sleep(300)"
    found = outcome({"command": python(JOINS + deaf), "timeout": 5}, expect=[{"kind": "trip"}])
    assert found.status == "error"
    stat = Path(f"/proc/{Path('child').read_text()}/stat")
    until(lambda: not stat.exists() or " Z " in stat.read_text())


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        (
            "def answer(self, tick, charges): return 1 / (3 - tick), 0",
            "at tick 3, Mine.answer raised ZeroDivisionError",
        ),
        ("def answer(self, tick, charges): return 1.0", "two finite numbers"),
        ("def answer(self, tick, charges): return float('nan'), 0", "two finite numbers"),
        ("model = {'angle': {'d': -1.0}}", "not passive"),
    ],
)
def test_a_class_that_misbehaves_is_an_error_that_says_how(start, body, complaint):
    Path("mine.py").write_text(f"class Mine:\n    def __init__(self, plant): print('hello')\n    {body}\n")
    found = start("test", write(), "--controller", "mine.py:Mine").finish(status=1)
    assert found["errors"] == 1 and complaint in found["scenarios"][0]["complaints"][0]
