import numpy as np
import pytest

import hil
from hil.analysis.hardware import hardware_of
from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_matrices import frame_matrix
from hil.analysis.nyquist import NEUTRAL, Nyquist
from hil.config.schema import controller_of
from tests.support import reference
from tests.support.rigs import random_rig

UNLIMITED = {"limits": {"tip_deflection": np.inf, "beam_energy": np.inf}}


def simulated_growth(config, duration):
    trace = hil.simulate(config.updated(UNLIMITED), duration, allow_unverified=True).trace
    late = slice(len(trace["time"]) // 2, None)
    return np.polyfit(trace["time"][late], np.log(trace["beam_energy"][late]), 1)[0] / 2


@pytest.mark.parametrize(("case", "growth"), reference.SAMPLED_GROWTH.items())
def test_the_reference_growth_rates(case, growth):
    time_step, damping, delay = case
    config = hil.load_config(
        "paper", {"loop": {"time_step": time_step, "delay_ticks": delay}, "beam.damping_ratio": damping}
    )
    margins = hil.margins(config)
    assert margins["growth_rate"] == pytest.approx(growth, rel=0.01) and margins["stable"] == (growth < 0)


@pytest.mark.parametrize(
    "chain",
    [
        {"loop.delay_ticks": 9},
        {"loop.delay_ticks": 7, "actuator.angle.bandwidth_hz": 40},
        {"loop.delay_ticks": 14, "sensor.angle.leakage_time": 0.004},
        {"loop.delay_ticks": 9, "actuator.angle.creep": {"per_decade": 0.3, "onset": 1e-4}},
        {"loop.delay_ticks": 9, "loop.integrator": "crank-nicolson", "controller.angle.k": 0.01},
    ],
)
def test_a_simulation_grows_at_the_predicted_rate_and_frequency(chain):
    config = hil.load_config("bimorph", chain)
    margins = hil.margins(config)
    assert not margins["stable"]
    duration = 40 / margins["growth_rate"]
    assert simulated_growth(config, duration) == pytest.approx(margins["growth_rate"], rel=0.005)
    angle = hil.simulate(config.updated(UNLIMITED), duration).trace["tip_angle"][-1000:]
    assert np.count_nonzero(np.diff(np.sign(angle))) / 2 == pytest.approx(margins["frequency_hz"], abs=1)


@pytest.mark.parametrize("name", ["bimorph", "laminate"])
def test_the_longest_delay_and_the_slowest_rate_are_the_boundaries(name):
    config = hil.load_config(name, {"trajectory": None})
    margins = hil.margins(config)
    delay, rate = margins["max_delay_ticks"], margins["min_rate_hz"]
    for key, inside, outside in (("delay_ticks", delay, delay + 1), ("time_step", 1 / rate, 1.003 / rate)):
        assert hil.margins(config.updated({f"loop.{key}": inside}))["growth_rate"] < 0
        assert hil.margins(config.updated({f"loop.{key}": outside}))["growth_rate"] > 0


def test_an_unstable_loop_is_told_the_rate_that_would_hold():
    config = hil.load_config("bimorph", {"loop.delay_ticks": 9})
    margins = hil.margins(config)
    assert margins["max_delay_ticks"] == 7 and margins["min_rate_hz"] > 1000
    assert hil.margins(config.updated({"loop.time_step": 1 / margins["min_rate_hz"]}))["stable"]


@pytest.mark.parametrize("seed", range(40))
def test_the_nyquist_count_agrees_with_the_eigenvalues(seed):
    random, config = np.random.default_rng(seed), random_rig(seed, most_elements=12)
    overrides = {
        "loop": {"time_step": 10 ** random.uniform(-4, -1), "integrator": ("crank-nicolson", "exponential")[seed % 2]},
        "beam.damping_ratio": (1e-3, 0.02, 0.3, 2.0)[seed // 2 % 4],
        "sensor.angle.leakage_time": 10 ** random.uniform(-1, 2),
        "actuator.deflection": {"bandwidth_hz": 10 ** random.uniform(0, 4), "creep": {"per_decade": 0.02}},
    }
    for name, channel in config.controller.driven.items():
        scale = 10 ** random.uniform(-3, 0)
        overrides |= {f"controller.{name}.d": scale * channel.d, f"controller.{name}.c": scale * np.array(channel.c)}
    config = config.updated(overrides)
    loop, delays = LinearLoop(hardware_of(config), controller_of(config)), [0, 1, 2, 7, 40]
    expected = [np.sum(np.abs(np.linalg.eigvals(frame_matrix(loop, delay)[0])) > 1 + NEUTRAL) for delay in delays]
    assert Nyquist(loop).growing_poles(np.array(delays, float)).tolist() == expected


def test_simulate_warns_of_an_unstable_loop_and_only_of_that(command):
    result = command("simulate", "paper", "--duration=1", "--set=loop.coupling=sampled")
    assert "warning: the sampled loop is unstable: its worst pole, at 4.55 Hz, grows at 0.01383/s" in result.err
    for name in ("paper", "bimorph", "laminate"):
        assert not command("simulate", name, "--duration=0", "--json").json["warnings"]


@pytest.mark.parametrize(("bandwidth", "grows"), [(20, True), (2000, False)])
def test_a_slow_amplifier_can_upset_even_the_implicit_loop(bandwidth, grows):
    overrides = {"controller.angle": {"d": 1e-5, "k": 0.5}, "actuator.angle.bandwidth_hz": bandwidth}
    config = hil.load_config("bimorph", {"loop.coupling": "implicit", **overrides})
    assert (simulated_growth(config, 3) > 0) == grows
    assert bool(hil.simulate(config, 0).summary["warnings"]) == grows


def test_the_command_exits_1_for_an_unstable_loop_and_names_what_it_leaves_out(command):
    assert "as a board would sample it" in command("margins", "paper", status=1).out
    margins = command("margins", "laminate", "--json").json
    assert margins["stable"] and "sensor.angle.adc" in margins["ignored"]


@pytest.mark.parametrize(
    ("name", "loop", "exactly"),
    [("bimorph", {"time_step": 1e-3}, "stable"), ("laminate", {"time_step": 4e-3, "delay_ticks": 2}, "UNSTABLE")],
)
def test_a_verdict_that_is_crank_nicolsons_and_not_the_beams_draws_a_warning(name, loop, exactly):
    config = hil.load_config(name, {"loop": loop})
    for warnings in (hil.margins(config)["warnings"], hil.simulate(config, 0).summary["warnings"]):
        assert f"on the exact beam this loop is {exactly}" in warnings[-1]
    exact = hil.margins(config.updated({"loop.integrator": "exponential"}))
    assert exact["stable"] == (exactly == "stable") != hil.margins(config)["stable"] and not exact["warnings"]
