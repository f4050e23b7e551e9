"""A scenario passes only if all that it names took place and was judged, and its report says so plainly."""

import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from junitparser import JUnitXml

import hil
from tests.support.scenarios import BOUNDED, SHIPPED, fault, outcome, write

UNSTABLE = {"loop": {"delay_ticks": 9}}  # it trips at 0.818 s
TRIP = {"kind": "trip"}
DECAYS = [{"kind": "growth-rate", "max": 0}]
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
    assert "undoes timeline[0] at once" in str(outcome(timeline=[first | {"tick": 5}, second | {"tick": 5}]).error)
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


@pytest.mark.parametrize("duration", [2, 10])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "keys",
    [
        {"set": {"sensor.angle.noise": "0.5 pC"}},
        {"set": {"sensor.angle.noise": "1 nC", "sensor.angle.adc": {"range": "10 µC", "bits": 16}}},
        {"set": {"disturbances": [{"target": "tip-force", "kind": "noise", "amplitude": 1e-5}]}},
        {"set": {}, "timeline": [fault("sensor", "noise", value=1e-11)]},
    ],
    ids=["sensor", "sensor and converter", "load", "fault"],
)
def test_a_stable_loop_that_ends_on_a_noise_floor_gives_its_decay_rate(keys, seed, duration):
    found = outcome(**keys | {"set": keys["set"] | {"loop.seed": seed}}, duration=duration, expect=DECAYS)
    assert found.status == "passed"
    assert found.checks[0].measured == pytest.approx(hil.margins("bimorph")["growth_rate"], rel=0.1)
    assert found.growth_rate == found.checks[0].measured


@pytest.mark.parametrize("noise", [0, 5e-13, 1e-10])
@pytest.mark.parametrize(
    "settings",
    [
        {"loop.delay_ticks": 10, "actuator.angle.limit": "20 mV"},
        {"disturbances": [SINE]},
        {"disturbances": [SINE, {**SINE, "frequency_hz": 47.3}]},
    ],
    ids=["limit cycle", "steady load", "beating loads"],
)
def test_a_steady_swing_far_below_the_start_is_no_noise_floor(settings, noise):
    found = outcome(set=settings | {"sensor.angle.noise": noise}, duration=10, expect=DECAYS)
    energy = found.test_run.trace["beam_energy"]
    assert energy[5000:].mean() < 1e-4 * energy[0]
    assert (found.status, found.checks[0].measured) == ("failed", 0)


def test_a_slow_growth_out_of_the_noise_is_no_noise_floor():
    from hil.telemetry.decay import fall_to_noise_floor

    random, time = np.random.default_rng(0), np.arange(10_000) * 1e-3
    for rate, is_floor in ((-25, True), (0.0, False), (0.1, False), (0.5, False)):
        mode, pole = np.zeros(len(time), complex), np.exp((rate + 900j) * 1e-3)
        for tick in range(1, len(time)):
            mode[tick] = pole * mode[tick - 1] + 1e-9 * random.normal()
        first = np.exp((-25 + 290j) * time)
        tip = (first + mode).real
        trace = {"time": time, "beam_energy": abs(first) ** 2 + abs(mode) ** 2, "tip_angle": tip, "tip_deflection": tip}
        assert (fall_to_noise_floor(trace) is not None) == is_floor, rate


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
