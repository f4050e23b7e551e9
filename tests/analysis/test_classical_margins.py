"""Margins and responses of loops with several actuators or rates. tests/loops has the single loops."""

import control
import numpy as np
import pytest

import hil
from tests.support.blocks import MIMO, two_by_two

FAST = {"kind": "irc", "sensors": "laser", "actuators": "root", "gain": 4.0, "frequency_hz": 12.0, "time_step": 2e-3}


def with_gain_at_root(config, factor):
    mimo = {name: np.multiply(MIMO[name], [[1], [factor]]) for name in "CD"}
    return config.updated({"feedback.mimo": MIMO | mimo, "feedback.fast.gain": FAST["gain"] * factor})


def test_a_gain_margin_is_where_that_actuators_gain_makes_a_multi_rate_loop_unstable():
    config = two_by_two(**{"feedback.fast": FAST})
    margins = hil.margins(config)
    factor = 10 ** (margins["actuators"]["root"]["gain_margin_db"] / 20)
    assert hil.verify(with_gain_at_root(config, factor**0.999)).loop.stable
    assert hil.verify(with_gain_at_root(config, factor**1.001)).loop.stable is False
    assert margins["modulus_margin"] == min(one["modulus_margin"] for one in margins["actuators"].values())
    assert margins["min_rate_hz"] is None


def test_the_papers_law_has_python_controls_margins():
    config, tick = hil.load_config("bimorph"), 1e-3
    plant = control.c2d(hil.plant_system(config, inputs="load", outputs="position")[0, 0], tick)
    z = control.tf([1, 0], 1, tick)
    law = control.c2d(control.tf([0.175, 0, 0], [1, 350, 350**2]), tick, "tustin") + 5e-5 * (z - 1) / z / tick
    omega = np.linspace(1, np.pi / tick, 6000)
    at = np.exp(1j * omega * tick)
    gain, phase, modulus, *_ = control.stability_margins(control.frd(law(at) * plant(at), omega))
    found = hil.margins(config)
    assert found["gain_margin_db"] == pytest.approx(20 * np.log10(gain), rel=1e-3)
    assert found["phase_margin_deg"] == pytest.approx(phase, rel=1e-3)
    assert found["modulus_margin"] == pytest.approx(modulus, rel=1e-3)


def test_an_unstable_loop_has_no_margins(command):
    found = command("margins", "patches", "--set", "loop.delay_ticks=1", "--json", "--plot", status=1).json
    assert (found["gain_margin_db"], found["phase_margin_deg"], found["modulus_margin"]) == (None, None, None)
    assert found["max_delay_ticks"] == 0


@pytest.mark.parametrize("signal", ["reading_gauge", "voltage_root", "tip_deflection"])
def test_a_multi_rate_loops_response_is_the_part_of_a_settled_run_at_the_sources_frequency(signal):
    sine = {"target": "tip-force", "kind": "sine", "amplitude": 1e-3, "frequency_hz": 55.0}
    quiet = {"initial": None, "sensor.laser.noise": 0.0, "beam.damping_ratio": 0.05}
    config = two_by_two(**{"feedback.fast": FAST, "disturbances": [sine], **quiet})
    trace = hil.simulate(config, 12).trace
    last = slice(-3000, None)  # whole cycles of the sine, and whole frames
    measured = 2j * np.mean(trace[signal][last] * np.exp(-2j * np.pi * 55 * trace["time"][last])) / 1e-3
    found = hil.response(config, "tip-force", signal, [55], closed_loop=True)
    assert found["magnitude"][0] * np.exp(1j * np.radians(found["phase_deg"][0])) == pytest.approx(measured, rel=1e-6)


def test_periods_with_no_common_factor_still_get_their_poles(command):
    blocks = {f"feedback.every{ticks}": FAST | {"gain": 0.1, "time_step": ticks / 1000} for ticks in (7, 11, 13)}
    (config := two_by_two(**blocks)).save("rig.toml")
    found = command("margins", "rig.toml", "--json", "--plot").json
    assert found["growth_rate"] == pytest.approx(hil.verify(config).loop.growth_rate, rel=1e-9)
    assert (found["modulus_margin"], found["max_delay_ticks"]) == (None, None)
    assert "some margins were not computed" in found["warnings"][0]
