"""The plant and its controllers as separate processes, over real sockets."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support import reference
from tests.support.processes import ANY_PORT, PATIENT, Foreign, load
from tests.support.rigs import assert_same_bits, tip

EXAMPLE = (sys.executable, Path(__file__).parents[2] / "examples" / "controller.py")


def test_the_papers_example_across_two_processes_in_lockstep(start):
    plant = start("serve", "paper", "--lockstep", "--duration=50", "--endpoint", ANY_PORT, "--output=a.npz", *PATIENT)
    controller = start("controller", "paper", "--endpoint", plant.endpoint())
    summary, trace = plant.finish(), load("a.npz")
    for time, expected in reference.PAPER_TIP.items():
        assert tip(trace)[100 * time] == pytest.approx(expected, abs=1e-7)
    assert_same_bits(trace, hil.simulate("paper", 50).trace)
    assert (summary["verified"], summary["missed_replies"], summary["rejected_messages"]) == (True, 0, 0)
    assert controller.finish()["answers"] == 5000


def test_real_time_over_ipc_with_the_controller_started_first(start, ipc):
    controller = start("controller", "bimorph", "--endpoint", ipc)
    controller.expect("looking for the plant")
    # Waiting for late answers makes the outcome the same however busy the machine is.
    plant = start(
        "serve", "bimorph", "--duration=1", "--late-policy=wait", "--endpoint", ipc, "--output=a.npz", *PATIENT
    )
    summary = plant.finish()
    assert_same_bits(load("a.npz"), hil.simulate("bimorph", 1).trace, ignoring=["missed"])
    assert summary["wall_s"] >= 1 and summary["lateness_us"]["count"] == summary["round_trip_us"]["count"] == 1000
    assert controller.finish()["stop_reason"] == "duration"


def test_the_signal_chain_and_the_plan_give_the_same_bits_in_real_time(start):
    start("demo", "laminate", "--duration=2", "--late-policy=wait", "--output=a.npz", *PATIENT).finish()
    assert_same_bits(load("a.npz"), hil.simulate("laminate", 2).trace, ignoring=["missed"])


def test_the_plant_warns_before_any_controller_connects(start):
    plant = start(
        "serve", "laminate", "--endpoint", ANY_PORT, "--set=loop.delay_ticks=4", "--set=actuator.angle.limit=9"
    )
    plant.expect(r"warning: trajectory.waypoints\[0\].* actuator.angle.limit is 9")
    plant.expect("warning: the sampled loop is unstable")
    plant.endpoint()
    plant.child.terminate()
    assert len(plant.finish()["warnings"]) == 4


def test_either_side_may_be_killed_and_restarted(start, ipc):
    first_plant = start("serve", "bimorph", "--lockstep", "--endpoint", ipc, *PATIENT)
    first = start("controller", "bimorph", "--endpoint", ipc)
    first_plant.expect("connected, verified SPR")
    first.kill()
    second = start("controller", "bimorph", "--endpoint", ipc)
    first_plant.expect("connected, verified SPR")
    first_plant.kill()
    plant = start("serve", "bimorph", "--lockstep", "--duration=0.2", "--endpoint", ipc, "--output=a.npz", *PATIENT)
    plant.finish()
    assert_same_bits(load("a.npz"), hil.simulate("bimorph", 0.2).trace)
    assert second.finish()["sessions"] >= 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_with_its_summary_and_its_file_whole(start, number):
    plant = start("serve", "bimorph", "--lockstep", "--endpoint", ANY_PORT, "--output=a.csv", *PATIENT)
    with Foreign(plant.endpoint()) as foreign:
        foreign.join()
        foreign.answer_until(1500)
        plant.child.send_signal(number)
        summary = plant.finish()
    rows = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert (summary["stop_reason"], summary["ticks"], summary["verified"]) == ("interrupted", 1500, False)
    assert rows["tick"].tolist() == list(range(1501)) and (rows["voltage_angle"][1:] == 1).all()
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_refusals_reach_the_controller_and_the_plant_goes_on_waiting(start):
    plant = start("serve", "bimorph", "--lockstep", "--duration=0.1", "--endpoint", ANY_PORT, "--require-verified")
    endpoint = plant.endpoint()
    with Foreign(endpoint) as foreign:
        foreign.send("hello", {"protocol": 1})
        assert foreign.receive()[1]["code"] == "unverified"
    active = ("controller", "bimorph", "--set", "controller.angle={ d = -1e-4 }", "--endpoint", endpoint)
    assert "--allow-unverified runs it" in start(*active).finish(status=1)["error"]
    assert "the plant refused this controller (not-spr)" in start(*active, "--allow-unverified").finish(1)["error"]
    start(endpoint, program=EXAMPLE).finish()
    summary = plant.finish()
    assert (summary["ticks"], summary["refused_controllers"], summary["verified"]) == (100, 2, True)


@pytest.mark.parametrize("coupling", ["sampled", "implicit"])
def test_the_example_controller_matches_the_model_that_it_declares(start, ipc, coupling):
    example = start(ipc, program=EXAMPLE)
    options = ("--lockstep", "--duration=0.3", f"--set=loop.coupling={coupling}", "--output=a.npz", *PATIENT)
    assert start("serve", "bimorph", "--endpoint", ipc, *options).finish()["verified"]
    example.finish()
    model = {"d": 1e-4, "A": [[-1000]], "b": [1], "c": [0.3]}
    expected = hil.simulate(hil.load_config("bimorph", {"controller.angle": model, "loop.coupling": coupling}), 0.3)
    volts = expected.trace["voltage_angle"]
    assert load("a.npz")["voltage_angle"] == pytest.approx(volts, abs=1e-11 * np.abs(volts).max())


def test_the_demo_runs_the_bimorph_in_real_time_and_plots_it(start):
    summary = start("demo", "--duration=1", "--late-policy=wait", *PATIENT).finish()
    assert (summary["ticks"], summary["coupling"], summary["lockstep"]) == (1000, "sampled", False)
    assert summary["decay_rate"] > 2 * summary["decay_rate_alone"]
    assert Path("hil-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_does_not_run_a_controller_that_is_not_spr(start):
    assert "is not passive" in start("demo", "--set", "controller.angle={ d = -1e-4 }").finish(status=1)["error"]


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_trace(start):
    plant = start("serve", "bimorph", "--endpoint", ANY_PORT, "--output=a.csv")
    plant.endpoint()
    Path("a.csv").write_text("precious")
    plant.child.terminate()
    assert plant.finish()["output"] == "a-2.csv" and Path("a.csv").read_text() == "precious"


def test_a_tripped_run_ends_the_controller_with_status_1_too(start):
    plant = start("serve", "paper", "--lockstep", "--endpoint", ANY_PORT, "--set=limits.tip_deflection=0.5")
    assert start("controller", "paper", "--endpoint", plant.endpoint()).finish(status=1)["stop_reason"] == "tripped"


def test_ctrl_c_does_not_wait_for_a_large_beams_modes(start):
    plant = start("simulate", "paper", "--duration=1", "--set=beam.elements=2000")
    plant.expect("solving for the beam's 4000 modes")
    plant.child.send_signal(signal.SIGINT)
    assert plant.finish(status=-signal.SIGINT) is None


def test_a_controller_that_does_not_follow_its_spr_model_is_not_verified(start):
    plant = start("serve", "bimorph", "--lockstep", "--duration=0.2", "--endpoint", ANY_PORT, *PATIENT)
    with Foreign(plant.endpoint()) as foreign:
        foreign.join(model={"angle": {"d": 1e-4}})
        foreign.answer_until(None)
    plant.expect("connected, verified SPR")
    assert plant.finish()["verified"] is False and "MISMATCH" in plant.log
