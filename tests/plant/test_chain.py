"""Each part of the signal chain, driven through the compiled tick."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import hil
from hil.simulation.rig import Rig
from hil.telemetry.trace import Memory
from tests.support.rigs import assert_same_bits, layout_of, ledger_error, small_rig, tip

DT = 1e-3
LINEAR_PARTS = {
    "sensor.angle": {"leakage_time": 0.5, "offset": 0.1, "noise": 1e-3},
    "sensor.deflection.noise": 1e-3,
    "actuator.angle": {"bandwidth_hz": 100, "creep": {"per_decade": 0.1, "onset": 1e-4}},
    "actuator.deflection.bandwidth_hz": 300,
    "disturbances": [
        {"target": target, "kind": "noise", "amplitude": 1}
        for target in ("tip-force", "tip-moment", "base-acceleration")
    ],
    "trajectory.waypoints": [{"duration": 2, "tip_deflection": 0.2}],
}


def driven(config, drives):
    """The summary and trace of a rig that is given (V₁, V₂, g₁, g₂) at each tick."""
    memory = Memory(len(drives), len(layout_of(config, full=False).columns))
    rig = Rig(config, memory.add)
    rig.observe()
    for drive in drives:
        rig.step(drive[:2], tuple(drive[2:]), False)
    return rig.finish(), memory.finish(rig.columns)


def actuated(commands, **parts):
    """On so light and damped a beam the angle is, within a tick, the effective voltage."""
    beam = {"length": 1, "elements": 1, "mass_per_length": 1e-14, "flexural_rigidity": 1, "damping_ratio": 0.7}
    loop = {"time_step": DT, "integrator": "exponential"}
    config = hil.Config().updated({"beam": beam, "loop": loop, "actuator.angle": parts})
    summary, trace = driven(config, [(command, 0, 0, 0) for command in commands])
    assert ledger_error(trace) < 1e-11
    return summary, trace["voltage_angle"][1:], trace["tip_angle"][1:]


def test_the_dac_rounds_and_clips_and_the_amplifier_limits():
    commands = [0.2, 0.3, -0.8, 1.7, 1.8, -2.0, -9.0]
    summary, volts, _ = actuated(commands, dac={"range": 2, "bits": 3})
    assert volts.tolist() == [0, 0.5, -1, 1.5, 1.5, -2, -2] and summary["saturated_ticks"]["angle"] == 2
    summary, volts, _ = actuated(commands, limit=1.75)
    assert volts.tolist() == [0.2, 0.3, -0.8, 1.7, 1.75, -1.75, -1.75] and summary["saturated_ticks"]["angle"] == 3


@pytest.mark.parametrize("parts", [{"bandwidth_hz": 200}, {"bandwidth_hz": 500, "slew_rate": 700}])
def test_the_amplifier_gives_the_mean_of_its_differential_equation(parts):
    commands, output, means = [2, 2, 2, 2, -1, -1, 0.3, 0.3], 0.0, []
    omega, slew = 2 * np.pi * parts["bandwidth_hz"], parts.get("slew_rate", np.inf)
    for command in commands:

        def slopes(_, state, command=command):
            return np.clip(omega * (command - state[0]), -slew, slew), state[0] / DT

        output, mean = solve_ivp(slopes, (0, DT), [output, 0], rtol=1e-11, atol=1e-12).y[:, -1]
        means.append(mean)
    assert actuated(commands, **parts)[1] == pytest.approx(means, abs=1e-8)


def test_a_slew_rate_alone_is_a_ramp():
    summary, volts, _ = actuated([2.5] * 4, slew_rate=1000)
    assert volts == pytest.approx([0.5, 1.5, 2.375, 2.5]) and summary["slew_limited_ticks"]["angle"] == 2


@pytest.mark.parametrize("gamma", [0.0, -0.3, 0.5])
def test_hysteresis_is_bouc_wen_at_any_step_size(gamma):
    commands, h, expected = [3, 3.1, -2, -1.9, 5, 5, 4.9, 0], 0.0, []
    for before, after in zip([0, *commands], commands, strict=False):

        def slope(_, h, direction=np.sign(after - before)):  # noqa: B008
            return 0.3 - 0.5 * direction * h - gamma * np.abs(h)

        h = solve_ivp(slope, (before, after), [h], rtol=1e-11, atol=1e-12).y[0, -1] if after != before else h
        expected.append(after - h)
    _, volts, angle = actuated(commands, hysteresis={"alpha": 0.3, "beta": 0.5, "gamma": gamma})
    assert volts.tolist() == commands and angle == pytest.approx(expected, abs=1e-8)


def test_creep_adds_its_share_in_every_decade():
    _, _, angle = actuated([1] * 10_000, creep={"per_decade": 0.02, "onset": 0.001, "decades": 6})
    # By its Fourier series, one lag a decade ripples about the logarithm by 2·|Γ(2πi/ln 10)|/ln 10 = 0.018 decades.
    ticks = np.array([29, 99, 999, 9999])
    assert angle[ticks] == pytest.approx(1 + 0.02 * np.log10(ticks + 0.5), abs=0.02 * 0.018)


def test_the_adc_rounds_and_clips_the_charge_and_its_offset():
    run = hil.simulate(
        small_rig({"controller": None, "sensor.angle": {"offset": 0.3, "adc": {"range": 1, "bits": 4}}}), 3
    )
    codes = np.rint((run.trace["tip_angle"] + 0.3) * 8)
    assert run.trace["charge_angle"].tolist() == (np.clip(codes, -8, 7) / 8).tolist()
    assert run.summary["clipped_samples"] == {"angle": np.sum((codes < -8) | (codes > 7)), "deflection": 0}


def test_a_held_charge_leaks_away():
    overrides = {"controller": None, "sensor.deflection.leakage_time": 0.2}
    held = [{"target": "tip-force", "kind": "step", "amplitude": 3}]
    trace = hil.simulate(small_rig({**overrides, "disturbances": held}), 1).trace
    assert trace["charge_deflection"] == pytest.approx(np.exp(-trace["time"] / 0.2), abs=1e-12)


def test_noise_is_white_normal_independent_and_seeded():
    config = small_rig({"controller": None, "initial": None, "sensor.angle.noise": 2, "sensor.deflection.noise": 2})
    trace, count = hil.simulate(config, 200).trace, 200_001
    first, second = trace["charge_angle"], trace["charge_deflection"]
    assert stats.kstest(first / 2, "norm").pvalue > 0.001
    for other in (second, np.roll(first, 1), np.roll(first, 2)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / np.sqrt(count)
    assert_same_bits(hil.simulate(config, 200).trace, trace)
    assert (hil.simulate(config.updated({"loop.seed": 1}), 200).trace["charge_angle"] != first).all()


def test_implicit_coupling_commands_v_plus_g_times_the_change_in_the_reading_through_every_linear_part():
    config = small_rig({**LINEAR_PARTS, "loop.coupling": "implicit", "controller": None})
    _, trace = driven(config, [(0.5, -0.2, -40, -70)] * 3000)
    for name, volts, g in (("angle", 0.5, -40), ("deflection", -0.2, -70)):
        expected = volts + trace[f"feedforward_{name}"][1:] + g * np.diff(trace[f"charge_{name}"])
        assert trace[f"command_{name}"][1:] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("integrator", ["crank-nicolson", "exponential"])
def test_the_ledger_balances_with_everything_fitted(integrator):
    nonlinear = {"hysteresis": {"alpha": 0.2, "beta": 1}, "limit": 1, "slew_rate": 50, "dac": {"range": 2, "bits": 8}}
    config = small_rig({**LINEAR_PARTS, "actuator.deflection": nonlinear, "loop.integrator": integrator})
    trace = hil.simulate(config.updated({"beam.damping_ratio": 0.01}), 5).trace
    volts = np.column_stack([trace["voltage_angle"], trace["voltage_deflection"]])[1:]
    assert trace["port_work"][-1] == pytest.approx(np.sum(volts * np.diff(tip(trace), axis=0)))
    assert min(abs(trace[column][-1]) for column in ("actuator_loss", "disturbance_work", "damping_loss")) > 1e-3
    assert ledger_error(trace) < 1e-12


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("actuator.angle.limit", 1),
        ("actuator.angle.slew_rate", 1),
        ("actuator.deflection.dac", {"range": 1}),
        ("actuator.angle.hysteresis", {"alpha": 0.1, "beta": 1}),
        ("sensor.angle.adc", {"range": 1}),
    ],
)
def test_a_nonlinear_part_is_refused_under_implicit_coupling(key, value):
    with pytest.raises(hil.InputError, match=f"{key} is nonlinear, but implicit coupling"):
        hil.load_config("paper", {key: value})
