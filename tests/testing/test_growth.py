"""`growth-rate` with a max of 0 passes a stable loop, and no other. A trace that cannot tell fails."""

import numpy as np
import pytest

import hil
from hil.testing.growth import measure_growth
from tests.support.scenarios import fault, outcome

DECAYS = [{"kind": "growth-rate", "max": 0}]
SINE = {"target": "tip-force", "kind": "sine", "amplitude": 1e-4, "frequency_hz": 45}
STEP = {"target": "tip-force", "kind": "step", "amplitude": 0.05}
FLIP = [fault("sensor", "flip")]  # this makes the loop unstable
UNDAMPED = {"beam.damping_ratio": 0}
HYSTERESIS = {"actuator.angle.hysteresis": {"alpha": 0.15, "beta": 0.02}}


def noise(amplitude):
    return {"disturbances": [{"target": "tip-force", "kind": "noise", "amplitude": amplitude}]}


def judged(settings, timeline, duration, seed=0):
    return outcome(set=settings | {"loop.seed": seed}, timeline=timeline, duration=duration, expect=DECAYS).checks[0]


NOT_STABLE = {
    "undamped": (UNDAMPED | noise(0.01), [fault("actuator", "dead")], 4),
    "undamped, from rest": (UNDAMPED | noise(1e-3) | {"initial.tip_deflection": 0}, [fault("actuator", "dead")], 4),
    "slowly unstable": (UNDAMPED | noise(0.01) | {"controller.angle": {"d": 3e-6}}, FLIP, 2),
    "limit cycle": ({"actuator.angle.limit": 1} | noise(0.01), FLIP, 4),
    "small limit cycle": ({"actuator.angle.limit": 0.1} | noise(2e-3), FLIP, 2),
    "limit cycle behind a slow amplifier": (
        {"actuator.angle": {"limit": 0.3, "bandwidth_hz": 40}} | noise(1e-3),
        FLIP,
        4,
    ),
    "limit cycle of the slew rate": ({"actuator.angle.slew_rate": 30} | noise(1e-3), FLIP, 3),
    "limit cycle of the converter": ({"sensor.angle.adc": {"range": 2e-8, "bits": 12}} | noise(1e-3), FLIP, 3),
}


@pytest.mark.parametrize("loop", NOT_STABLE)
def test_noise_does_not_pass_a_loop_that_is_not_stable(loop):
    for seed in range(20):
        found = judged(*NOT_STABLE[loop], seed)
        assert not found.passed, seed
        assert "less noise" in found.detail or found.measured > 0


@pytest.mark.parametrize("duration", [0.2, 0.5, 1])
def test_a_limit_cycle_that_is_approached_from_above_is_no_decay(duration):
    found = judged({"actuator.angle.limit": 1}, FLIP, duration)
    assert not found.passed
    assert "voltage_angle has not shrunk" in found.detail


def test_a_fall_that_levels_off_is_no_decay():
    time = np.arange(1000) * 1e-3
    swing = (1 + 10 * np.exp(-5 * time)) * np.exp(290j * time)
    trace = {"time": time, "beam_energy": abs(swing) ** 2, "tip_angle": swing.real, "tip_deflection": swing.real}
    found = measure_growth(trace, noisy=False)
    assert found.rate is None
    assert "levelling off" in found.detail


BENT = {
    "hysteresis": HYSTERESIS,
    "hysteresis and noise": HYSTERESIS | {"sensor.angle.noise": "5 pC"},
    "offset": {"sensor.angle.noise": "5 pC", "sensor.angle.offset": "1 nC", "controller.angle.k": 0.001},
    "steady load": {"disturbances": [STEP]},
    "whole chain": {
        "sensor.angle": {"leakage_time": 10, "noise": "0.5 pC", "adc": {"range": "2 µC", "bits": 16}},
        "actuator.angle": {"limit": 60, "bandwidth_hz": 5000, "creep": {"per_decade": "1.5 %"}},
        **HYSTERESIS,
    },
}


@pytest.mark.parametrize("cause", BENT)
def test_a_stable_loop_that_ends_with_a_static_bend_passes(cause):
    assert all(judged(BENT[cause], [], 4, seed).passed for seed in range(5))


def test_a_move_that_slows_down_is_no_decay():
    settings = UNDAMPED | {"initial.tip_deflection": 0, "controller.angle": {"d": 1e-15}}
    assert not judged(settings, [{"tick": 0, "command": "move", "tip_deflection": 5e-5, "duration": 0.5}], 2).passed


def test_a_slow_decay_that_is_clear_of_the_noise_gives_its_rate():
    settings = {"beam.damping_ratio": 2e-4, "controller.angle": {"d": 1e-7}}
    predicted = hil.margins(hil.load_config("bimorph", settings))["growth_rate"]
    # The noise moves the amplitude by about 1e-4 of itself, and the decay moves it by 0.1.
    assert judged(settings | noise(1e-5), [], 3).measured == pytest.approx(predicted, rel=0.01)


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
    random, time = np.random.default_rng(0), np.arange(10_000) * 1e-3
    for rate, is_floor in ((-25, True), (0.0, False), (0.1, False), (0.5, False)):
        mode, pole = np.zeros(len(time), complex), np.exp((rate + 900j) * 1e-3)
        for tick in range(1, len(time)):
            mode[tick] = pole * mode[tick - 1] + 1e-9 * random.normal()
        first = np.exp((-25 + 290j) * time)
        tip = (first + mode).real
        trace = {"time": time, "beam_energy": abs(first) ** 2 + abs(mode) ** 2, "tip_angle": tip, "tip_deflection": tip}
        assert ((measure_growth(trace, noisy=True).rate or 0) < 0) == is_floor, rate
