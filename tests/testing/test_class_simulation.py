"""A controller class in `hil.simulate` and `hil simulate`."""

import sys
import threading
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support.rigs import assert_same_bits, eight_by_eight, small_rig

DAMPER = f"{Path(__file__).parents[2]}/examples/controller_class.py:Damper"
K, D = 0.3, 0.02
FAILING = """
class Failing:
    def __init__(self, plant):
        print("ready")

    def answer(self, tick, readings):
        return 1 / (300 - tick), 0.0
"""


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    """Loading a class from a file adds its folder to `sys.path`, which later tests must not see."""
    monkeypatch.setattr(sys, "path", list(sys.path))


class Spring:
    """The law k·y + d·ẏ on both channels, for implicit coupling."""

    model = dict.fromkeys(("angle", "deflection"), {"k": K, "d": D})  # noqa: RUF024

    def __init__(self, plant):
        self.feedthrough = [-(K / 2 + D / plant.time_step)] * 2

    def answer(self, tick, readings):
        return [-K * reading for reading in readings]


class Mixer:
    protocol = 2

    def __init__(self, plant):
        self.count = len(plant.actuators)

    def answer(self, tick, readings):
        return np.arange(self.count) * readings[0] + np.sin(tick)


def answering(answer, **attributes):
    methods = {"__init__": lambda self, plant: None, "answer": lambda self, tick, readings: answer(tick)}
    return type("Mine", (), methods | attributes)


@pytest.mark.parametrize(
    ("config", "controller"),
    [
        (lambda: hil.load_config("bimorph"), DAMPER),
        (lambda: eight_by_eight(**{"loop.delay_ticks": 3, "sensor.laser.noise": 0.01}), Mixer),
        (lambda: small_rig({"loop.coupling": "implicit"}), Spring),
    ],
)
def test_a_class_gives_the_trace_that_it_gives_under_test(config, controller, rig):
    config().save("rig.toml")
    rig.start("rig.toml", controller=controller)
    tested = rig.run(0.601)
    run = hil.simulate("rig.toml", "600 ms", controller=controller)
    for name, values in run.trace.items():
        np.testing.assert_array_equal(values, tested[name], err_msg=name)
    assert run.summary["stop_reason"] == "duration"


def test_a_class_that_follows_its_model_gives_the_configs_run():
    config = small_rig({"loop.coupling": "implicit", "controller": Spring.model})
    run, expected = hil.simulate(config, 0.3, controller=Spring), hil.simulate(config, 0.3)
    assert list(run.trace) == list(expected.trace)
    np.testing.assert_allclose(run.trace["total_energy"], expected.trace["total_energy"], rtol=1e-12)
    assert run.summary["verified"] is True


def test_a_model_that_is_not_proved_needs_permission_and_a_false_one_draws_a_warning(caplog):
    unproved = answering(lambda tick: (0, 0), model={"angle": {"d": -1e-6}})
    with pytest.raises(hil.NotVerifiedError, match="allow-unverified"):
        hil.simulate("bimorph", 0.1, controller=unproved)
    summary = hil.simulate("bimorph", 0.5, controller=unproved, allow_unverified=True).summary
    assert summary["model_mismatch"] is True
    assert [record.message for record in caplog.records] == summary["warnings"] != []


def test_the_class_runs_on_the_callers_thread_and_may_pause():
    threads = set()

    def pause(tick):
        threads.add(threading.current_thread())
        time.sleep(0.15 * (tick == 2))
        return 1, 1

    run = hil.simulate(small_rig({"service.lockstep_timeout": 0.01}), 0.01, controller=answering(pause))
    assert threads == {threading.current_thread()}
    assert list(run.trace["voltage_angle"]) == [0] + [1] * 10


def test_the_classs_garbage_is_collected_during_the_run():
    alive, most = weakref.WeakSet(), []

    class Cycle:
        pass

    def litter(tick):
        garbage = Cycle()
        garbage.itself = garbage
        alive.add(garbage)
        most.append(len(alive))
        return 0, 0

    hil.simulate(small_rig(), 6, controller=answering(litter))
    assert max(most) < 3000


def test_the_classs_exception_is_the_cause():
    with pytest.raises(hil.HilError, match=r"at tick 5, Mine\.answer raised ZeroDivisionError") as caught:
        hil.simulate("bimorph", 1, controller=answering(lambda tick: (1 / (5 - tick), 0)))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_ctrl_c_in_the_class_reaches_the_caller():
    def interrupt(tick):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hil.simulate("bimorph", 1, controller=answering(interrupt))


@pytest.mark.parametrize(
    ("config", "controller", "cause"),
    [
        ("bimorph", "absent.py:Mine", "no such file"),
        ("bimorph", "Mine", "write FILE.py:Class"),
        ("bimorph", object(), "is not a class"),
        ("bimorph", answering(lambda tick: (np.nan, 0)), "must be two finite numbers"),
        ("bimorph", answering(lambda tick: (0, 0), model={"angle": {"d": "much"}}), "model"),
        ("bimorph", answering(lambda tick: (0, 0), model="PID"), "model"),
        ("paper", answering(lambda tick: (0, 0)), "feedthrough"),
    ],
)
def test_a_class_that_cannot_run_is_explained(config, controller, cause):
    with pytest.raises(hil.HilError, match=cause):
        hil.simulate(config, 0.1, controller=controller)


def test_a_class_may_trip_the_run():
    run = hil.simulate(small_rig({"limits.tip_deflection": 1.5}), 1, controller=answering(lambda tick: (0, 100)))
    assert run.summary["stop_reason"] == "tripped"
    assert run.trace["tip_deflection"][-1] > 1.5


def test_the_command_records_a_class_and_the_recording_replays(command):
    words = "simulate", "bimorph", "--duration=0.3", "--controller", DAMPER, "--output=a.mcap", "--plot=a.png", "--json"
    assert command(*words).json["controller"] == "Damper"
    recorded = hil.read_recording("a.mcap")
    assert_same_bits(recorded.trace, hil.simulate("bimorph", 0.3, controller=DAMPER).trace)
    assert [event["kind"] for event in recorded.events] == ["connected", "started", "ended"]
    assert_same_bits(hil.replay("a.mcap").trace, recorded.trace)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_keeps_the_ticks_before_a_failure_and_keeps_prints_out_of_its_json(command):
    Path("mine.py").write_text(FAILING, encoding="utf-8")
    words = "simulate", "bimorph", "--duration=1", "--controller=mine.py:Failing", "--output=a.csv", "--json"
    result = command(*words, status=1)
    assert "mine.py, line 7" in result.json["error"]
    assert "ready" in result.err
    assert np.loadtxt("a.csv", delimiter=",", skiprows=1)[-1, 0] == 300
