"""The `rig` fixture, as a user's suite meets it."""

import subprocess
import sys
from pathlib import Path

import pytest

import hil
from hil.testing.evidence import file_stem
from tests.support.processes import PATIENCE_S
from tests.support.rigs import assert_same_bits
from tests.support.scenarios import DAMPER, EXAMPLE, fault, trace

SUITE = """
import pytest

@pytest.mark.parametrize("mass", ["10 g", "12 g", "14 g", "16 g"])
def test_settles(rig, mass):
    rig.start("bimorph", {"tip.mass": mass})
    rig.run(0.5).expect("settling-time", band="5 µm", max="0.35 s")
    assert rig._test_run.events[0]["controller"]["name"] == "example"

def test_survives_a_flipped_sensor(rig):
    rig.start("bimorph")
    rig.fault("sensor", "flip")
    rig.run("100 ms").expect("peak", max="0.2 mm")
"""


def run_pytest(*flags):
    words = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *flags]
    return subprocess.run(words, capture_output=True, encoding="utf-8", timeout=2 * PATIENCE_S).stdout


def test_a_suite_runs_a_users_program_under_xdist_and_a_failure_gives_the_time_the_value_and_evidence():
    Path("test_mine.py").write_text(SUITE, "utf-8")
    said = run_pytest("-n", "2", "--hil-command", EXAMPLE)
    assert "1 failed, 4 passed" in said, said
    (recording,) = Path("hil-evidence").glob("*.mcap")
    rows = hil.read_recording(recording).trace
    worst = abs(rows["tip_deflection"][:100]).argmax()
    assert f"tip_deflection is {rows['tip_deflection'][worst]:.6g} at t = {rows['time'][worst]:g} s" in said
    assert recording.with_suffix(".png").name in said and hil.replay(recording).summary["identical"]


def test_an_unrelated_suite_imports_nothing_but_the_plugin():
    Path("test_other.py").write_text(
        "import sys\n"
        "def test_other():\n"
        "    ours = {name for name in sys.modules if name.split('.')[0] in ('hil', 'numpy', 'zmq', 'pydantic')}\n"
        "    assert ours == {'hil', 'hil.errors', 'hil.testing', 'hil.testing.plugin'}\n"
    )
    assert "1 passed" in (said := run_pytest()), said


def test_runs_and_changes_give_the_bits_of_the_same_scenario(rig):
    rig.start("bimorph", controller=DAMPER)
    before = rig.run("50 ms")
    rig.tap("1 mN s")
    rig.fault("link", "loss", probability=0.2)
    after = rig.run(0.15)
    assert (before["tick"][[0, -1]].tolist(), after["tick"][[0, -1]].tolist()) == ([0, 49], [50, 199])
    rig.close()
    timeline = {"tick": 50, "command": "tap", "impulse": 1e-3}, fault("link", "loss", 50, probability=0.2)
    assert_same_bits(rig.trace, trace(*timeline, under_test={"controller": DAMPER}))


def test_the_built_in_controller_takes_new_gains_and_snapshots(rig):
    rig.start("bimorph")
    rig.save()
    nominal = rig.run(0.3).expect("growth-rate", max=0)
    rig.restore()
    rig.gains(scale=0.5)
    halved = hil.load_config("bimorph", {"controller.angle.numerator": [2.5e-5, 0.09625, 3.0625]})
    slower = rig.run(0.3).expect("growth-rate", max=0)
    assert nominal < slower == pytest.approx(hil.margins(halved)["growth_rate"], rel=0.02)


def test_a_trip_fails_the_test_unless_it_may_happen(rig):
    rig.start("bimorph")
    rig.fault("sensor", "flip")
    with pytest.raises(AssertionError, match="the run tripped: the tip deflection reached"):
        rig.run(2)
    with pytest.raises(hil.HilError, match="not running"):
        rig.run(1)
    rig.start("bimorph")
    rig.fault("sensor", "flip")
    assert 0 < rig.run(2, may_trip=True).expect("trip", cause="tip_deflection") < 2


def test_a_window_beyond_its_capture_is_refused(rig):
    rig.start("bimorph")
    rig.run(0.1)
    later = rig.run(0.1)
    assert later.expect("peak", max=1, after=0.1, until=0.2) == abs(later["tip_deflection"]).max()
    for window in ({"after": 0.05}, {"until": 0.3}):
        with pytest.raises(hil.InputError, match="outside this capture"):
            later.expect("peak", max=1, **window)


def test_bursts_repeat_after_a_restore_and_end_at_a_mend(rig):
    rig.start("bimorph")
    rig.fault("link", "burst", probability=0.05, ticks=10)
    for _ in range(20):
        rig.run(0.013)
        rig.save()
        first = rig.run(0.03)["missed"][1:]
        rig.restore()
        assert (rig.run(0.03)["missed"][1:] == first).all()
    assert rig.trace["missed"].any()
    rig.fault("link", "burst", probability=1, ticks=200)
    rig.run(0.01)
    rig.mend()
    rig.fault("link", "burst", probability=0, ticks=200)
    assert not rig.run(0.1)["missed"][1:].any()


def test_tests_with_like_names_keep_their_evidence_apart():
    assert len({file_stem(f"test[{sign}1]") for sign in ("", "+", "<", ">")}) == 4
