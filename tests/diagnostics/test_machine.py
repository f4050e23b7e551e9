"""What is asked of the system, what is reported of it, and hil doctor."""

import os
import threading

import pytest

import hil
from hil.diagnostics.doctor import climb
from hil.diagnostics.idle_loop import idle_loop_shares
from hil.diagnostics.machine import advice
from hil.host.realtime import RealtimeSettings, realtime_settings, usable_cpus
from hil.link.transport.libzmq import Router
from tests.support.processes import ANY_PORT, PATIENT, load
from tests.support.rigs import assert_same_bits


def test_the_tick_and_its_io_thread_take_the_core_and_other_threads_leave_it():
    everywhere, cpu, leave = set(usable_cpus()), usable_cpus()[-1], threading.Event()
    (other := threading.Thread(target=leave.wait, daemon=True)).start()
    with Router(ANY_PORT) as link:
        with realtime_settings(RealtimeSettings(cpu), link, pytest.fail) as granted:
            assert link.threads and all(os.sched_getaffinity(thread) == {cpu} for thread in (0, *link.threads))
            assert os.sched_getaffinity(other.native_id) == (everywhere - {cpu} or everywhere)
        assert all(os.sched_getaffinity(thread) == everywhere for thread in (0, other.native_id, *link.threads))
    leave.set()
    assert granted == {"cpu": cpu, "priority": None, "memory_locked": False}


def test_what_is_reported_as_granted_is_what_the_kernel_shows():
    def shown():
        with open("/proc/self/status") as status:  # noqa: PTH123
            locked = next(int(line.split()[1]) for line in status if line.startswith("VmLck"))
        return os.sched_getparam(0).sched_priority or None, locked > 0

    warnings = []
    with realtime_settings(RealtimeSettings(None, 7, True), None, warnings.append) as granted:
        assert shown() == (granted["priority"], granted["memory_locked"])
    assert shown() == (None, False) and len(warnings) == (not granted["priority"]) + (not granted["memory_locked"])


def test_a_refused_priority_is_a_warning_that_names_the_remedy(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    with realtime_settings(RealtimeSettings(priority=50), None, (warnings := []).append) as granted:
        assert granted["priority"] is None and "CAP_SYS_NICE" in warnings[0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("serve bimorph --link direct --endpoint tcp://127.0.0.1:* --priority 0", "from 1 to 99"),
        ("controller bimorph --cpu 4096", "this process may use"),
        ("controller bimorph --link in-process", "invalid choice"),
        ("serve bimorph --link in-process --lockstep", "hil simulate"),
        ("serve bimorph --link in-process --set controller=none", "there is no controller"),
        ("demo --link in-process --board emulated", "a board needs a link"),
        ("doctor --duration 0", "from 0.01"),
    ],
)
def test_flags_that_cannot_work_are_refused(command, words, cause):
    assert cause in command(*words.split(), status=2).err


def test_the_demo_on_the_direct_link_gives_the_bits_of_simulate(start):
    options = "--link=direct", "--duration=0.5", "--late-policy=wait", "--output=a.npz", "--no-plot", *PATIENT
    summary = start("demo", "bimorph", *options).finish()
    assert_same_bits(load("a.npz"), hil.simulate("bimorph", 0.5).trace, ignoring=["missed"])
    assert (summary["link"], summary["granted"]["cpu"]) == ("direct", usable_cpus()[-1])


def test_in_one_process_a_run_is_streamed_steered_recorded_and_replayed(start):
    plant = start("serve", "bimorph", "--link=in-process", "--set=loop.time_step=2e-5", "--output=a.mcap")
    telemetry, commands = plant.expect(r"telemetry on (\S+), commands on (\S+)").groups()
    remote = hil.Remote(commands)
    with hil.Subscriber(telemetry) as subscriber:
        assert len(next(iter(subscriber))["tick"])
    assert remote.tap()["tick"] < remote.gains(scale=0.5)["tick"] < remote.step(5000)["tick"]
    with pytest.raises(hil.InputError, match="a link fault is not possible"):
        remote.fault("link", "loss", probability=0.5)
    plant.child.terminate()
    summary = plant.finish()
    assert summary["compiled_ticks"] > 0.99 * summary["ticks"] and summary["round_trip_us"]["count"] == 0
    assert summary["verified"] and hil.replay("a.mcap").summary["identical"]


def test_in_one_process_a_controller_that_is_not_spr_is_refused(start):
    plant = start("serve", "bimorph", "--link=in-process", "--set=controller.angle={ d = -1e-4 }")
    assert "--allow-unverified" in plant.finish(status=1)["error"]


@pytest.mark.parametrize(
    ("limit", "tried", "held"),
    [(20_000, [1000, 2000, 3000, 5000, 10_000, 20_000, 50_000], 20_000), (200, [200, 500, 1000], 200)],
)
def test_the_doctor_climbs_until_it_is_hopeless_and_descends_if_nothing_held(limit, tried, held):
    steps = climb(lambda rate: (0.039 if rate <= limit else 0.9, 0.03), 1000, 3000)
    assert [step["rate_hz"] for step in steps] == tried
    assert [step["holds"] for step in steps] == [rate <= held for rate in tried]


def test_a_rate_does_not_hold_just_over_a_point_above_the_empty_loop():
    assert not any(step["holds"] for step in climb(lambda rate: (0.041, 0.03), 1000, 1000))


def test_the_empty_loop_misses_deadlines_that_no_clock_can_meet_and_none_that_are_days_apart():
    (slow, impossible), stall = idle_loop_shares([1e-6, 1e9], 0.02)
    assert slow == 0 < impossible <= 1 and stall > 0


def test_a_tuned_machine_gets_no_advice_and_each_fault_gets_its_own():
    tuned = {"stolen_share": 0, "longest_stall_s": 2e-5, "cpus": 4, "load": 0.1, "governor": "performance"}
    tuned |= {"clock_source": "tsc", "may_take_priority": True, "may_lock_memory": True, "throttled_share": 0}
    tuned |= {"isolated": False, "preempt_rt": True, "virtual": False}
    faults = {"stolen_share": (0.1, "hypervisor"), "governor": ("powersave", "cpupower"), "load": (9, "other work")}
    faults |= {"may_take_priority": (False, "rtprio"), "longest_stall_s": (0.01, "isolcpus=3")}
    assert advice(tuned, 3) == []
    for key, (value, remedy) in faults.items():
        (given,) = advice(tuned | {key: value}, 3)
        assert remedy in given


def test_the_doctor_runs_every_link_and_finds_that_none_holds_a_gigahertz(start):
    found = start("doctor", "--duration=0.01", "--set=service.speed=1e6").finish(status=1)
    assert list(found["links"]) == ["libzmq", "direct", "in-process"] and found["fit_links"] == []
    assert all(0 <= step["missed_share"] <= 1 for link in found["links"].values() for step in link["steps"])
    assert found["machine"]["cpus"] == len(usable_cpus()) and found["links"]["direct"]["steps"][-1]["holds"] is False
