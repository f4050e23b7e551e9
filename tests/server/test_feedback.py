"""Feedback blocks across the wire, under live changes, and as a declared model."""

from pathlib import Path

import numpy as np
import pytest

import hil
from hil.config.schema import controller_of
from hil.control.admission import Admission
from hil.simulation.changes import prepare
from hil.simulation.live_rig import LiveRig
from hil.simulation.rig import Rig
from hil.testing.evidence import keep_evidence
from tests.support.blocks import MIMO, ON_ANGLE, decay_time, standard_law, two_by_two
from tests.support.processes import ANY_PORT, PATIENT
from tests.support.rigs import assert_same_bits, small_rig
from tests.support.scenarios import fault, outcome, write
from tests.support.steered import Steered
from tests.support.threads import built_in, served

TICKS = 900
COLUMNS = ("reading_gauge", "reading_laser", "voltage_root", "voltage_outer", "tip_deflection", "beam_energy")


class ByHand:
    """The block MIMO in NumPy. The rig has its channels in the other order."""

    protocol = 2
    factor = 1.0

    def __init__(self, plant=None):
        self.A, self.B, self.C, self.D = (np.array(MIMO[name]) for name in "ABCD")
        self.x = np.zeros(3)

    def answer(self, tick, readings):
        if tick % 3 == 0:
            y = np.array(readings)[::-1]
            self.volts, self.x = self.factor * (self.C @ self.x + self.D @ y)[::-1], self.A @ self.x + self.B @ y
        return self.volts


class Declared(ByHand):
    model = {"feedback": {"mimo": MIMO}}  # noqa: RUF012


def stepped_by_hand(config):
    plant, law = hil.Plant(config), ByHand()
    readings = plant.reset()
    for tick in range(TICKS):
        readings = plant.step(law.answer(tick, readings))
    return plant.trace


WAYS = {
    "by hand": stepped_by_hand,
    "a class": lambda config: hil.simulate(config, TICKS / 1000, controller=ByHand).trace,
    "in process": lambda config: served(config, TICKS, "in-process").trace,
    "libzmq": lambda config: served(config, TICKS, "libzmq", built_in(config, "libzmq")).trace,
    "direct": lambda config: served(config, TICKS, "direct", built_in(config, "direct")).trace,
}


@pytest.mark.parametrize("way", WAYS)
def test_one_discrete_mimo_controller_gives_one_trace_in_every_way(way):
    config = two_by_two(service={"timeout": np.inf, "lockstep_timeout": np.inf})
    offline = hil.simulate(config, TICKS / 1000)
    assert offline.summary["saturated_ticks"]["root"] > 0
    found = WAYS[way](config)
    for column in COLUMNS:
        assert np.abs(found[column] - offline.trace[column]).max() <= 1e-9 * np.abs(offline.trace[column]).max()


def test_the_demo_runs_the_published_rig_under_its_published_controller(start):
    summary = start("demo", "patches", "--lockstep", "--output", "run.mcap").finish()
    assert (summary["link"], summary["verified"], summary["proof"]) == ("libzmq", True, "lyapunov")
    assert decay_time(hil.read_recording("run.mcap").trace) == pytest.approx(0.92, rel=0.25)  # measured by G. Takács
    assert hil.replay("run.mcap").summary["identical"]


def test_a_declared_block_is_proved_and_compared_with_the_answers():
    summary = hil.simulate(two_by_two(), 0.5, controller=Declared).summary
    assert (summary["verified"], summary["proof"]) == (True, "lyapunov")
    assert max(summary["model_error"].values()) == 0
    summary = hil.simulate(two_by_two(), 0.5, controller=type("Weak", (Declared,), {"factor": 0.8})).summary
    assert (summary["verified"], summary["model_mismatch"]) == (False, True)


def test_a_declared_block_is_judged_on_the_plants_own_rig():
    model = {"feedback": hil.load_config("patches").feedback.model_dump(exclude_none=True)}
    still = type("Still", (), {"model": model, "__init__": lambda *_: None, "answer": lambda *_: [0.0]})
    late = hil.load_config("patches", {"loop.delay_ticks": 1, "feedback": None})
    with pytest.raises(hil.NotVerifiedError, match=r"mode 2 .* grows at 10\.513/s"):
        hil.simulate(late, 0.1, controller=still)
    assert hil.simulate(late, 0.1, controller=still, allow_unverified=True).summary["verified"] is False
    with pytest.raises(hil.HilError, match="the rig has no sensor named 'laser'"):
        hil.simulate("bimorph", 0.1, controller=still)


def test_lost_senses_leave_a_slow_block_in_step_with_its_model():
    two_by_two(**{"loop.delay_ticks": 0}).save("rig.toml")
    lossy = [fault("link", "loss", probability=0.02, direction="sense")]
    summary = outcome(config="rig.toml", duration=2, timeline=lossy).test_run.summary
    assert summary["missed_replies"] > 10
    assert summary["verified"]


def test_live_gains_are_proved_in_the_loop_and_the_run_replays(start, command):
    config = standard_law("ppf", 0.3, damping_ratio=0.3)
    config.save("ppf.toml")
    hil.Config().updated({"feedback": config.feedback.model_dump(exclude_none=True)}).save("law.toml")
    plant = start("serve", "ppf.toml", "--endpoint", ANY_PORT, "--lockstep", "--output", "run.mcap", *PATIENT)
    _, commands, endpoint = plant.sockets()
    remote = hil.Remote(commands)
    remote.pause()
    start("controller", "law.toml", "--endpoint", endpoint)  # with no rig of its own, it leaves the proof to the plant
    remote.step(50)
    with pytest.raises(hil.NotVerifiedError, match="overcomes the beam's stiffness"):
        remote.gains(scale=4)
    assert "verified stable" in remote.gains({"law.gain": "0.06 V/nC", "feedback.law.time_step": "0.3 ms"})["message"]
    with pytest.raises(hil.InputError, match="no feedback block named 'lwa'"):
        remote.gains({"feedback.lwa.gain": 1})
    remote.step(50)
    remote.save()
    remote.step(40)
    remote.restore()
    remote.step(40)
    assert "feedback.law" in command("ctl", "--commands", commands, "status").out
    assert "verified SPR" in command("ctl", "--commands", commands, "gains", "--from", "bimorph").out
    remote.step(200)
    command("ctl", "--commands", commands, "gains", "--from", "ppf.toml")
    remote.step(200)
    assert remote.status()["controller"]["model"] == {
        "feedback": config.feedback.model_dump(mode="json", exclude_none=True)
    }
    plant.child.terminate()
    summary = plant.finish()
    assert summary["verified"]
    assert max(summary["model_error"].values()) == 0
    volts = hil.read_recording("run.mcap").trace["voltage_angle"]
    assert np.array_equal(volts[101:141], volts[141:181])
    assert hil.replay("run.mcap").summary["identical"]


def test_a_controller_that_knows_only_the_papers_law_is_never_tuned_to_a_block():
    plant = Steered(small_rig()).at(5, "gains", set={"feedback.k": ON_ANGLE | {"D": 0.0}})
    run = plant.run(10)
    assert "only with the paper's law" in str(plant.replies[0])
    assert_same_bits(run.trace, hil.simulate(small_rig(), 0.01).trace)


@pytest.mark.parametrize("across_a_link", [False, True])
@pytest.mark.parametrize(("mass", "verified"), [(0.013, True), (0.005, False)])
def test_a_new_tip_mass_needs_a_new_proof(mass, verified, across_a_link):
    config = standard_law("ppf", 0.3, overrides={"loop.delay_ticks": 30}, damping_ratio=0.3)
    config.save("rig.toml")
    timeline = [
        {"at": 0.19, "command": "tip-mass", "mass": mass},
        *[fault("link", "loss", probability=1e-9)] * across_a_link,
    ]
    found = outcome(config="rig.toml", timeline=timeline)
    summary = found.test_run.summary
    assert hil.verify(config.updated({"tip.mass": mass})).passed == verified
    assert summary["verified"] == verified
    assert any("the run is not verified" in warning for warning in summary["warnings"]) != verified
    keep_evidence(found.test_run, found.checks, Path(), "run")
    replayed = hil.replay("run.mcap", controller="rig.toml").summary
    assert (replayed["verified"], replayed["proof"]) == (verified, "lyapunov" if verified else None)


def test_a_sweep_varies_a_blocks_keys_and_its_whole_gain(command):
    standard_law("ppf", 0.3, damping_ratio=0.3).save("ppf.toml")
    scenario = write(config="ppf.toml", expect=[{"kind": "growth-rate", "max": 0}])
    grids = "--grid", "gain=1,4", "--grid", "feedback.law.damping_ratio=0.3,0.5"
    found = command("sweep", scenario, *grids, "--allow-unverified", "--jobs", 1, "--json", status=1).json
    assert (found["passed"], found["failed"]) == (2, 2)


def test_an_integrator_that_has_lost_readings_is_not_accused_of_departing_from_its_model():
    integral = {"kind": "pid", **ON_ANGLE, "ki": 1e8}
    hil.load_config("bimorph", {"controller": None, "feedback.hold": integral}).save("rig.toml")
    blackout = fault("link", "loss", tick=5, probability=1.0, direction="sense", duration=0.02)
    summary = outcome(config="rig.toml", duration=1, timeline=[blackout]).test_run.summary
    assert not summary["model_mismatch"]
    assert summary["verified"] is False
    assert "could be compared" in " ".join(summary["warnings"])


def test_gains_after_several_tip_masses_are_proved_for_the_rig_as_it_is():
    config = standard_law("ppf", 0.3, overrides={"beam.modal_frequencies_hz": [45.1, 530.0]}, damping_ratio=0.3)
    config = config.updated({"feedback": {"angle": config.feedback["law"].model_dump(exclude_none=True)}})
    live = LiveRig(config, Rig(config, full=True))
    live.follow(Admission.of(controller_of(config), hil.verify(config), live.rig.interface), tunable=True)
    masses = [{"command": "tip-mass", "mass": mass} for mass in (0.0137, 0.0093, 0.0151)]
    for request in [*masses, {"command": "gains", "set": {"feedback.angle.damping_ratio": 0.4}}]:
        change = prepare(config, live.rig_status(), request)
        live.apply(change)
    assert change.message == "set new gains, verified stable: feedback.angle.damping_ratio = 0.4"
    assert live.always_verified
