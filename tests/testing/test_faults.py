"""Each fault does what docs/faults.md says. Answers that carry their tick's number show what the link did."""

import numpy as np
import pytest

import hil
from tests.support.processes import ANY_PORT, PATIENT
from tests.support.rigs import assert_same_bits
from tests.support.scenarios import DAMPER, EXAMPLE, fault, outcome, trace

TICKS = 2000
TWO_CHANNELS = {
    "config": "laminate",
    "set": dict.fromkeys(("trajectory", "disturbances", "sensor", "actuator"), "none"),
}
TWO_CHANNELS["set"] |= {"initial.tip_deflection": 1e-4, "loop.time_step": 1e-3}


class Counter:
    """Its answer to tick n is n + 1 mV on each channel, whatever it senses."""

    def __init__(self, plant):
        pass

    def answer(self, tick, charges):
        return (tick + 1) / 1000, (tick + 1) / 1000


def counted(*timeline, **keys):
    return trace(*timeline, under_test={"controller": Counter}, **{"duration": TICKS / 1000, **keys})


def link(*timeline, **keys):
    """For each tick, whose answer acted in it (−1 for 0 V), and whether it counts as missed."""
    rows = counted(*timeline, **keys)
    return np.rint(rows["drive_angle"][1:] * 1000).astype(int) - 1, rows["missed"][1:] > 0


def near_binomial(count, probability):
    return abs(count - TICKS * probability) < 4 * np.sqrt(TICKS * probability * (1 - probability))


def test_a_delay_from_the_start_is_the_configs_delay():
    delayed = trace(fault("link", "delay", ticks=3))
    assert_same_bits(delayed, hil.simulate(hil.load_config("bimorph", {"loop.delay_ticks": 3}), 0.2).trace, ["missed"])


def test_a_delay_holds_the_last_answer_as_it_begins_and_drops_the_overtaken_as_it_ends():
    acted, missed = link(fault("link", "delay", 2, ticks=2, duration=0.004), duration=0.009)
    assert (acted.tolist(), np.flatnonzero(missed).tolist()) == ([0, 1, 1, 1, 2, 3, 6, 7, 8], [2, 3])


def test_under_jitter_no_answer_is_later_than_its_bound_or_acts_after_a_newer_one():
    acted, missed = link(fault("link", "jitter", ticks=3))
    age = np.arange(TICKS) - acted
    assert set(age[4:]) == {0, 1, 2, 3}
    assert (np.diff(acted) >= 0).all() and (missed[1:] == (np.diff(acted) == 0)).all()


@pytest.mark.parametrize("direction", ["sense", "drive"])
def test_a_lost_message_is_a_missed_answer_and_the_last_is_held(direction):
    seen = []

    class Listener(Counter):
        def answer(self, tick, charges):
            seen.append(tick)
            return super().answer(tick, charges)

    timeline = [fault("link", "loss", probability="20 %", direction=direction)]
    test_run = outcome({"controller": Listener}, duration=TICKS / 1000, timeline=timeline).test_run
    missed, volts = test_run.trace["missed"][1:] > 0, test_run.trace["drive_angle"]
    assert near_binomial(missed.sum(), 0.2) and (missed == (np.diff(volts) == 0)).all()
    assert seen == (np.flatnonzero(~missed).tolist() if direction == "sense" else list(range(TICKS)))
    assert test_run.summary["missed_replies"] == test_run.summary["injected_misses"] == missed.sum()


def test_bursts_lose_whole_runs_of_ticks():
    missed = link(fault("link", "burst", probability=0.01, ticks=7))[1]
    edges = np.flatnonzero(np.diff([0, *missed, 0]))
    lengths = np.diff(edges)[::2][:-1]  # the run's end may cut the last
    assert len(lengths) > 5 and lengths.min() == 7


def test_a_blackout_holds_until_the_timeout_and_then_gives_zero_volts():
    acted, missed = link(fault("link", "blackout", 3, duration="5 ms"), duration=0.01, set={"service.timeout": 0.002})
    assert (acted.tolist(), missed.sum()) == ([0, 1, 2, 2, 2, -1, -1, -1, 8, 9], 5)


def test_duplicates_reach_a_controller_across_the_wire_and_change_nothing():
    doubled = outcome({"command": EXAMPLE}, timeline=[fault("link", "duplicate", probability=0.5)]).test_run
    assert 60 < doubled.summary["duplicate_replies"] < 140
    assert_same_bits(doubled.trace, trace(under_test={"command": EXAMPLE}))


def test_an_overtaken_sense_is_a_missed_answer():
    missed = link(fault("link", "reorder", probability=0.1))[1]
    assert near_binomial(missed.sum(), 0.1 / 1.1) and not (missed[1:] & missed[:-1]).any()


@pytest.fixture(scope="module")
def gain():
    return hil.describe("laminate")["sensor_gain"]


def sensed(gain, *faults):
    """What was sent, and the true charges."""
    rows = counted(*faults, **TWO_CHANNELS)
    return [[rows[f"charge_{name}"] for name in gain], [gain[name] * rows[f"tip_{name}"] for name in gain]]


STRUCK = np.arange(TICKS + 1) >= 100


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("stuck", {}, lambda a, d: (a[100], d[100])),
        ("stuck", {"value": "2 nC", "channel": "angle"}, lambda a, d: (2e-9, d)),
        ("offset", {"value": "-3 nC", "channel": "deflection"}, lambda a, d: (a, d - 3e-9)),
        ("drift", {"value": "5 nC/s", "channel": "angle"}, lambda a, d: (a + 5e-12 * (np.arange(len(a)) - 100), d)),
        ("flip", {}, lambda a, d: (-a, -d)),
        ("swap", {}, lambda a, d: (d, a)),
    ],
)
def test_a_sensor_fault_spoils_the_charges_from_its_tick_on(gain, kind, keys, expected):
    sent, true = sensed(gain, fault("sensor", kind, 100, **keys))
    for found, spoilt, sound in zip(sent, expected(*true), true, strict=True):
        np.testing.assert_allclose(found, np.where(STRUCK, spoilt, sound), rtol=1e-12, atol=1e-20)


def test_sensor_noise_has_its_deviation_and_differs_between_channels(gain):
    noise = np.subtract(*sensed(gain, fault("sensor", "noise", value="1 nC")))
    assert noise.std(axis=1) == pytest.approx(1e-9, rel=4 / np.sqrt(2 * TICKS))
    assert abs(np.corrcoef(noise)[0, 1]) < 4 / np.sqrt(TICKS)


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("dead", {}, lambda volts: 0),
        ("weak", {"value": "25 %"}, lambda volts: volts / 4),
        ("saturated", {"value": "150 mV"}, lambda volts: np.minimum(volts, 0.15)),
    ],
)
def test_an_actuator_fault_spoils_one_channels_volts_for_its_duration(kind, keys, expected):
    rows = counted(fault("actuator", kind, 100, channel="deflection", duration=0.2, **keys), **TWO_CHANNELS)
    asked, during = rows["tick"] / 1000, (rows["tick"] > 100) & (rows["tick"] <= 300)
    np.testing.assert_array_equal(rows["voltage_angle"], asked)
    np.testing.assert_array_equal(rows["voltage_deflection"], np.where(during, expected(asked), asked))


def test_a_fault_replaces_its_like_and_mend_ends_them_all():
    weak = [fault("actuator", "weak", tick, value=value) for tick, value in ((1, 0.5), (2, 0.25))]
    rows = counted(*weak, fault("link", "blackout", 3), {"tick": 4, "command": "mend"}, duration=0.005)
    assert rows["voltage_angle"] * 1000 == pytest.approx([0, 1, 2 / 2, 3 / 4, 3 / 4, 5])


RANDOM = [
    fault("link", "jitter", ticks=2),
    fault("link", "loss", probability=0.1, direction="sense"),
    fault("link", "burst", probability=0.01, ticks=4),
    fault("link", "reorder", probability=0.05),
    fault("link", "duplicate", probability=0.1),
    fault("sensor", "noise", value=1e-8),
]


@pytest.mark.parametrize("under_test", [None, {"controller": DAMPER}, {"command": EXAMPLE}], ids=str)
def test_the_same_seed_gives_the_same_bits_and_another_does_not(under_test):
    first, again, other = (trace(*RANDOM, under_test=under_test, set={"loop.seed": seed}) for seed in (7, 7, 8))
    assert_same_bits(again, first)
    assert (other["missed"] != first["missed"]).any() and other["charge_angle"][0] != first["charge_angle"][0]


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        (fault("link", "stuck"), "the link's faults are delay, jitter"),
        (fault("link", "loss"), "loss needs probability"),
        (fault("link", "loss", probability=10), "probability is 10"),
        (fault("sensor", "flip", ticks=2), "flip takes no ticks"),
        (fault("sensor", "offset", value="1 V"), "value"),
        (fault("sensor", "flip", channel="deflection"), "no sensor on the deflection channel"),
        (fault("actuator", "weak", value=-1), "at least 0"),
        (fault("actuator", "weak", value=50), "the fraction of the actuator's output that remains"),
        (fault("link", "blackout", duration=1e-6), "rounds to no tick"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(entry, complaint):
    error = outcome(timeline=[entry]).error
    assert isinstance(error, hil.InputError) and "timeline[0]" in str(error) and complaint in str(error)


def test_implicit_coupling_takes_no_fault():
    assert 'loop.coupling = "sampled"' in str(outcome(config="paper", timeline=[fault("sensor", "flip")]).error)


def test_ctl_injects_faults_into_a_live_plant_and_its_recording_replays(start, command):
    plant = start("serve", "bimorph", "--endpoint", ANY_PORT, "--lockstep", *PATIENT, "--output", "run.mcap")
    _, commands, endpoint = plant.sockets()

    def ctl(*words):
        return command("ctl", "--commands", commands, *words, "--json").json

    ctl("pause")
    ctl("fault", "link", "loss", "probability=30%")
    ctl("fault", "actuator", "weak", "value=0.5", "channel=angle")
    start("controller", "bimorph", "--endpoint", endpoint)
    ctl("step", 200)
    assert ctl("status")["faults"] == ["link loss", "actuator weak angle"]
    ctl("mend")
    assert "-0.0001 N s" in ctl("tap", "-1e-4")["message"]
    ctl("step", 100)
    assert ctl("status")["faults"] == []
    plant.child.terminate()
    summary, missed = plant.finish(), hil.read_recording("run.mcap").trace["missed"]
    assert 30 < summary["injected_misses"] == missed[:201].sum() == missed.sum() < 90
    assert command("replay", "run.mcap", "--json").json["identical"]
    assert "link faults are left out" in hil.replay("run.mcap", "bimorph").summary["warnings"][0]
