"""A declared model against the answers, on a fake clock."""

import numpy as np
import pytest

import hil
from hil.config.schema import controller_of
from hil.control.interface import PlantInterface
from hil.control.law import Law
from hil.plant.piezo import gains
from tests.support.fake_link import AdmitVerified, FakeLink, Script, serve


def watched(config, change=lambda tick, volts: volts, delays=None, scale_feedthrough=1, declared=True):
    """The controller never sees the charges of a tick that it does not answer."""
    link, last = FakeLink(), [-1]
    law = Law(controller_of(config), PlantInterface(config.loop.time_step, config.loop.coupling, *gains(config)))

    def answer(tick, charges):
        elapsed, last[0] = tick - last[0], tick
        return change(tick, np.array(law.answer(charges, elapsed))).tolist()

    hello = {"model": config.controller.model_dump(exclude_none=True)} if declared else {}
    ready = {"feedthrough": [scale_feedthrough * g for g in law.feedthrough]}
    Script(link, law=answer, hello=hello, ready=ready, delays=delays)
    return serve(link, config, 1500).summary


@pytest.mark.parametrize("name", ["paper", "bimorph", "laminate"])
def test_a_faithful_controller_matches_even_when_it_loses_ticks(name):
    summary = watched(hil.load_config(name), delays=dict.fromkeys([3, 4, 5, 90, *range(200, 220)]))
    assert (
        summary["model_mismatch"] is False and max(summary["model_error"].values()) < 0.01 and not summary["warnings"]
    )


def test_a_delay_is_allowed_for():
    assert watched(hil.load_config("bimorph", {"loop.delay_ticks": 2}))["model_error"] == {"angle": 0}


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda tick, volts: 1.2 * volts, 0.2 / 1.2),
        (lambda tick, volts: -volts, 2),
        (lambda tick, volts: 0 * volts, 1),
        (lambda tick, volts: volts + (tick >= 1400) * 100, 1),
    ],
)
def test_a_mismatch_is_reported_once_with_its_size(change, error):
    summary = watched(hil.load_config("bimorph"), change)
    assert summary["model_mismatch"] and summary["model_error"]["angle"] == pytest.approx(error, rel=0.1)
    assert len(summary["warnings"]) == 1 and "does not follow the model" in summary["warnings"][0]


def test_a_wrong_feedthrough_is_a_mismatch():
    assert watched(hil.load_config("paper"), scale_feedthrough=1.5)["model_mismatch"]


def test_rounding_to_the_configs_dac_is_no_mismatch_even_at_rest():
    config, step = hil.load_config("laminate", {"initial": None, "trajectory": None}), 80 / 2**15
    assert watched(config, lambda tick, volts: np.rint(volts / step) * step)["model_mismatch"] is False


def test_with_no_model_there_is_nothing_to_compare():
    summary = watched(hil.load_config("bimorph"), declared=False)
    assert summary["model_mismatch"] is None and summary["model_error"] is None


def test_a_beam_that_has_died_away_below_float32_is_no_mismatch():
    config = hil.load_config("bimorph", {"initial.tip_deflection": 1e-40})
    assert watched(config, lambda tick, volts: 0 * volts)["model_mismatch"] is False


def test_clipping_at_the_amplifiers_limit_is_no_mismatch_but_clipping_below_it_is():
    config = hil.load_config("bimorph", {"actuator.angle.limit": 3})
    assert watched(config, lambda tick, volts: np.clip(volts, -3, 3))["model_mismatch"] is False
    assert watched(config, lambda tick, volts: np.clip(volts, -2, 2))["model_mismatch"]


def test_steady_misses_do_not_switch_the_comparison_off():
    summary = watched(hil.load_config("bimorph"), lambda tick, volts: 1.2 * volts, dict.fromkeys(range(0, 1500, 10)))
    assert summary["model_mismatch"] and summary["model_compared_ticks"] == 150 * 4


def test_a_controller_that_skips_too_many_answers_to_be_compared_is_not_verified():
    """It answers tick 0 rightly with 0 V, then a constant 5 V, and leaves out every fourth answer."""
    link, config = FakeLink(), hil.load_config("bimorph")
    hello = {"model": config.controller.model_dump(exclude_none=True)}
    Script(link, law=lambda tick, charges: (5.0 * (tick > 0), 0), hello=hello, delays=dict.fromkeys(range(1, 400, 4)))
    summary = serve(link, config, 400, admission=AdmitVerified).summary
    assert summary["verified"] is False
    assert "only 1 of 300 answers could be compared" in summary["warnings"][0]


@pytest.mark.parametrize(("gain", "mismatch"), [(1, False), (2, True)])
def test_late_answers_do_not_stop_the_comparison(gain, mismatch):
    late = dict.fromkeys(range(1, 1500, 4), 1.05)
    summary = watched(hil.load_config("bimorph"), lambda tick, volts: gain * volts, delays=late)
    assert summary["model_compared_ticks"] == 1500 - len(late)
    assert summary["model_mismatch"] is mismatch
