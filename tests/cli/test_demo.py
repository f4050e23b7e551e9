"""`hil demo` keeps its beam moving, and prints only an address that can be opened."""

import math
import re
import shlex
import signal
import subprocess
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.cli.main import build_parser
from tests.support.firmware import need
from tests.support.processes import ANY_PORT, PATIENCE_S, PATIENT, load, until

ROOT = Path(__file__).parents[2]
QUICK = ("--lockstep", "--link=direct", *PATIENT)
INITIAL_SWING = 0.2e-3  # of the bimorph and of the laminate


def swings(trace, seconds):
    """Return the tip's largest deflection in each stretch of that many seconds."""
    rows = round(seconds / trace["time"][1])
    tip = np.abs(trace["tip_deflection"])
    return tip[: len(tip) // rows * rows].reshape(-1, rows).max(axis=1)


def test_the_plain_demo_moves_to_its_end_and_replays(start, command):
    demo = start("demo", "--duration=6", "--output=a.mcap", *QUICK)
    summary = demo.finish()
    trace = hil.read_recording("a.mcap").trace
    # The drawing of the beam shows the band that it has swept in the last half second.
    assert swings(trace, 0.5).min() > INITIAL_SWING / 2
    # Every second also holds a ring-down.
    assert swings(trace, 0.025).reshape(-1, 40).min(axis=1).max() < INITIAL_SWING / 5
    assert demo.log.count("shaking the tip with") == 1
    assert summary["verified"]
    assert summary["model_mismatch"] is False
    assert Path("hil-demo.png").exists()
    assert command("replay", "a.mcap", "--json").json["identical"]

    # Alone, the ringing decays at ζω, from the measured 2.7% and 45.6 Hz. The model is within 0.6% of that frequency.
    assert summary["decay_rate_alone"] == pytest.approx(0.027 * 2 * math.pi * 45.6, rel=0.01)
    unshaken = start("demo", "bimorph", "--duration=1", "--no-plot", *QUICK).finish()
    assert summary["decay_rate"] == pytest.approx(unshaken["decay_rate"], rel=1e-9)


def test_a_named_config_is_shaken_only_with_excite(start):
    options = ("laminate", "--duration=4", "--no-plot", *QUICK)
    start("demo", *options, "--output=written.npz").finish()
    start("demo", *options, "--excite", "--output=excited.npz").finish()
    written, excited = load("written.npz"), load("excited.npz")
    assert written["tip_deflection"].tolist() == hil.simulate("laminate", 4).trace["tip_deflection"].tolist()
    assert excited["planned_deflection"].tolist() == written["planned_deflection"].tolist()
    assert swings(excited, 0.5).min() > INITIAL_SWING / 2


def test_calm_stops_the_bursts_of_an_endless_demo(start):
    demo = start("demo", "--duration=inf", "--link=in-process", "--speed=5", "--output=a.npz", "--no-plot")
    remote = hil.Remote(demo.expect(r"commands on (\S+)")[1])
    until(lambda: remote.status()["tick"] > 1000)
    calmed = remote.calm()["tick"]
    until(lambda: remote.status()["tick"] > calmed + 1000)
    demo.child.send_signal(signal.SIGINT)
    demo.finish()
    force = load("a.npz")["disturbance_force"]
    assert force[calmed - 500 : calmed].any()
    assert not force[calmed + 1 :].any()


def test_make_demo_asks_for_a_minute_and_its_address_is_live_in_a_pipe(start):
    need("make")
    recipe = subprocess.run(["make", "--dry-run", "demo"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    words = shlex.split(re.search(r"\bhil demo.*", recipe)[0])
    assert build_parser().parse_args(words[1:]).duration == 60
    demo = start(program=[*words, "--telemetry", ANY_PORT, "--commands", ANY_PORT, "--no-plot", *PATIENT])
    address = demo.expect(r"dashboard at (\S+)")[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{address}health", None, PATIENCE_S
    ) as reply:
        assert reply.status == 200
    demo.child.send_signal(signal.SIGINT)
    demo.wait()
    assert demo.child.returncode == 0


@pytest.mark.parametrize(
    "options", [["--lockstep"], ["--duration=0.2"], ["--duration=10", "--speed=100", "--set=loop.time_step=0.02"]]
)
def test_a_run_that_is_over_at_once_prints_no_address(start, options):
    demo = start("demo", *options, "--link=direct", "--late-policy=wait", "--no-plot", *PATIENT, dashboard=True)
    demo.finish()
    assert "http" not in demo.log
    assert "no dashboard" in demo.log
