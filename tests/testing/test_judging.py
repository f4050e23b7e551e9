"""A scenario passes only if all that it names took place and was judged, and its report says so plainly."""

import os
import shlex
import sys
import time
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from junitparser import JUnitXml

from hil.server.worker import InProcessWorker
from tests.support.scenarios import BOUNDED, SHIPPED, fault, outcome, write

UNSTABLE = {"loop": {"delay_ticks": 9}}  # it trips at 0.818 s
TRIP = {"kind": "trip"}
SINE = {"target": "tip-force", "kind": "sine", "amplitude": 1e-4, "frequency_hz": 45}


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        (
            {"timeline": [fault("sensor", "flip", 1500)]},
            "never ran, because the run ended first: timeline[0] (fault at",
        ),
        ({"timeline": [fault("sensor", "flip", 818)]}, "timeline[0] (fault at 0.818 s)"),
        ({"expect": [TRIP, {"kind": "missed-answers", "until": 1.4}]}, "until 1.4 s, but the run tripped at 0.818 s"),
        ({"set": {**UNSTABLE, "disturbances": [{**SINE, "start": 1.5}]}}, "disturbances[0] (at 1.5 s)"),
        (
            {"timeline": [{"command": "move", "tick": n, "tip_angle": 1e-6, "duration": 0.9} for n in (0, 5)]},
            "timeline[1] (move at",
        ),
    ],
    ids=["a later entry", "an entry on the trip's own tick", "a cut window", "a disturbance", "a queued move"],
)
def test_an_expected_trip_does_not_excuse_what_never_took_place(keys, complaint):
    found = outcome(**{"duration": 2, "set": UNSTABLE, "expect": [TRIP], **keys})
    assert found.status == "failed"
    assert complaint in "\n".join(found.complaints)


def test_a_window_that_ends_before_the_trip_or_is_left_open_is_judged():
    expect = [TRIP, {"kind": "missed-answers", "until": 0.818}, BOUNDED]
    assert outcome(duration=2, set=UNSTABLE, expect=expect).status == "passed"


def test_the_fixture_does_not_judge_a_window_that_a_trip_has_cut(rig):
    rig.start("bimorph", {"loop.delay_ticks": 9})
    with pytest.raises(AssertionError, match=r"the run tripped at 0\.818 s"):
        rig.run(2, may_trip=True).expect("missed-answers", until=1.4)


def test_an_overrun_is_not_the_trip_that_a_scenario_expects():
    settings = {"service": {"overrun_policy": "trip", "speed": 1e6}}  # no machine takes a tick in a nanosecond
    found = outcome({"real_time": True}, set=settings, expect=[TRIP])
    assert found.status == "failed"
    assert "overrun_policy" in found.complaints[0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (fault("sensor", "flip"), {"command": "mend"}),
        ({"command": "tap"}, {"command": "calm"}),
        ({"command": "tip-mass", "mass": 0.02}, {"command": "tip-mass", "mass": 0.012}),
    ],
)
def test_an_entry_that_is_undone_on_its_own_tick_is_refused(first, second):
    assert "undoes timeline[0]" in str(outcome(timeline=[first | {"tick": 5}, second | {"tick": 5}]).error)
    assert outcome(timeline=[first | {"tick": 5}, second | {"tick": 6}]).status == "passed"


def test_linked_folders_are_searched_once_and_a_dead_link_is_named(command):
    write("suite/good.toml")
    write("elsewhere/bad.toml", expect=[{"kind": "peak", "max": 0}])
    for name, target in {"linked": "../elsewhere", "circle": ".", "dead": "../absent"}.items():
        Path("suite", name).symlink_to(target)
    done = command("test", "suite", "--json", status=1)
    assert {one["scenario"]: one["status"] for one in done.json["scenarios"]} == {
        "suite/good.toml": "passed",
        "suite/linked/bad.toml": "failed",
    }
    assert "suite/dead is a link that leads nowhere" in done.err


WAYPOINT = {"trajectory.waypoints": [{"start": 0.1, "duration": 0.05, "tip_angle": 1e-5}]}
MOVE = {"command": "move", "tip_angle": 2e-5, "duration": 0.02}


@pytest.mark.parametrize(
    ("settings", "entry", "last_tick", "name"),
    [
        ({"disturbances": [{**SINE, "start": 0.1}]}, {"command": "calm"}, 100, "disturbances[0]"),
        (WAYPOINT, MOVE, 99, "trajectory.waypoints[0]"),
    ],
)
def test_an_entry_that_discards_what_is_set_before_it_acts_is_refused(settings, entry, last_tick, name):
    for tick in (0, last_tick):
        error = outcome(set=settings, timeline=[entry | {"tick": tick}]).error
        assert f"timeline[0]: it discards {name} (at 0.1 s)" in str(error)
    assert outcome(set=settings, timeline=[entry | {"tick": last_tick + 1}]).status == "passed"


@pytest.mark.parametrize("volts", [{0: np.nan, 1: np.inf}, "00", b"00", {0.0, 1.0}, ("0", "0")], ids=repr)
def test_a_class_must_answer_with_two_numbers_in_order(volts):
    class Odd:
        def __init__(self, plant): ...

        def answer(self, tick, charges):
            return volts

    assert "must be two finite numbers" in str(outcome({"controller": Odd}).error)


def test_the_plants_review_of_a_model_is_not_counted_against_the_controller(monkeypatch):
    check = InProcessWorker.check

    def slow_check(worker, model, hardware):
        time.sleep(2.5 if model else 0)
        return check(worker, model, hardware)

    class Declared:
        model: ClassVar = {"angle": {"d": 1e-9}}

        def __init__(self, plant): ...

        def answer(self, tick, charges):
            return 0.0, 0.0

    monkeypatch.setattr(InProcessWorker, "check", slow_check)
    assert outcome({"controller": Declared, "timeout": 2}, duration=0.01).complaints == []


@pytest.mark.parametrize("real_time", [False, True])
def test_a_pause_that_is_shorter_than_the_tests_timeout_is_no_error(real_time):
    """The tick is 0.1 s, and the pause outlasts `service.timeout` by 13 ticks, so the machine's load cannot hide it."""

    class Pausing:
        paused = False

        def __init__(self, plant): ...

        def answer(self, tick, charges):
            if tick >= 2 and not self.paused:
                self.paused = True
                time.sleep(1.5)
            return 1.0, 0.0

    settings = {"loop.time_step": 0.1, "service": {"timeout": 0.2, "late_policy": "hold"}}
    found = outcome({"controller": Pausing, "real_time": real_time}, set=settings, duration=2)
    assert found.complaints == []
    trace = found.test_run.trace
    assert (trace["voltage_angle"][trace["missed"] > 0] == 0).any() == real_time  # the held voltage was let go


def test_junit_reads_a_pass_as_a_pass_and_attaches_the_plot_first(command):
    bad = write("bad.toml", expect=[{"kind": "peak", "max": 0, "name": "[[ATTACHMENT|/etc/passwd]]"}])
    command("test", SHIPPED / "01-ring-down.toml", bad, "--junit", "junit.xml", status=1)
    passed, failed = (case.system_out for suite in JUnitXml.fromfile("junit.xml") for case in suite)
    assert all(line.startswith("passed: ") for line in passed.splitlines())
    assert "outside" not in passed
    assert failed.split("[[ATTACHMENT|")[1].startswith("hil-evidence/bad.png")


ESCAPES = "x\x1b[2K\r\x9b\u202e\nPASSED"


def assert_only_text(printed):
    assert all(line.isprintable() for line in printed.split("\n")), printed
    assert "\\x1b[2K" in printed
    assert not any(line.startswith("PASSED") for line in printed.split("\n"))


@pytest.mark.parametrize("place", ["expectation", "file", "program", "class"])
def test_escape_codes_reach_the_terminal_as_text(start, place):
    expect = [{"kind": "peak", "max": 0, "name": ESCAPES if place == "expectation" else "peak"}]
    path = write(f"{ESCAPES}.toml" if place == "file" else "case.toml", expect=expect)
    Path("mine.py").write_text(f"class Mine:\n    def __init__(self, plant): print({ESCAPES!r}); 1 / 0")
    flags = {
        "program": ["--command", shlex.join([sys.executable, "-c", f"print({ESCAPES!r})"])],
        "class": ["--controller", "mine.py:Mine"],
    }
    process = start(program=["hil", "test", path, *flags.get(place, [])])
    process.child.stdout.reconfigure(newline="")
    printed = process.child.stdout.read()
    process.wait()
    assert_only_text(printed + process.log)


def test_any_command_shows_escape_codes_in_a_path_as_text(command):
    assert_only_text(command("verify", os.fsdecode(b"\xff") + ESCAPES, status=2).err)
