"""The C core's law and session, against the Python law in double precision."""

import math

import numpy as np
import pytest

import hil
from firmware_bridge import wire
from firmware_bridge.framing import Parser, frame
from hil.config.schema import controller_of
from hil.control.interface import PlantInterface
from hil.control.law import Law
from hil.plant.piezo import gains
from tests.support.firmware import Firmware
from tests.support.rigs import random_rig, small_rig


def python_law(config):
    return Law(controller_of(config), PlantInterface(config.loop.time_step, config.loop.coupling, *gains(config)))


def error(config, charges):
    law, charges = python_law(config), charges.astype(np.float32).astype(float)
    expected = np.array([law.answer(tuple(row)) for row in charges.tolist()])
    board = Firmware(config).begin()
    assert board.identity.feedthrough == pytest.approx(law.feedthrough, rel=1e-6)
    return (np.abs(board.answers(charges) - expected).max(axis=0) / np.abs(expected).max(axis=0)).max()


@pytest.mark.parametrize("coupling", ["sampled", "implicit"])
@pytest.mark.parametrize("seed", range(3))
def test_the_law_is_the_software_controllers(seed, coupling):
    config = random_rig(seed).updated({"loop.coupling": coupling})
    walk = np.random.default_rng(seed).normal(size=(3000, 2)).cumsum(axis=0)
    assert error(config, walk * gains(config)[0]) < 1e-5  # a hundred roundings of a float32


def test_picocoulombs_and_poles_a_million_times_below_the_tick_rate_keep_their_accuracy():
    slow = {"numerator": [1], "denominator": [1, 0.01]}
    ringing = {"numerator": [1, 0.01], "denominator": [1, 0.02, 0.25]}
    piezo = {"sensor_gain": {"angle": 1e-12, "deflection": -3e-12}, "actuator_gain": {"angle": 1e-6}}
    config = small_rig({"piezo": piezo, "controller": {"angle": slow, "deflection": ringing}, "loop.time_step": 1e-4})
    step = np.ones((300_000, 2)) * 1e-12  # it crosses the tick's wrap four times
    step[0] = 0
    assert error(config, step) < 1e-6


def test_a_repeat_does_not_step_a_gap_is_elapsed_time_and_an_old_sense_is_dropped():
    config = small_rig()
    board, law = Firmware(config).begin(), python_law(config)
    board.answer(65_533, (1, 2)), law.answer((1.0, 2.0))
    across_the_wrap = board.answer(65_538, (3, -1))
    assert across_the_wrap == pytest.approx(law.answer((3.0, -1.0), 5), rel=1e-6)
    assert board.answer(65_538, (3, -1)) == across_the_wrap
    assert board.ask(board.identity.sense(7, 65_535, (9, 9))[0]) == []
    assert board.ask(board.identity.sense(6, 65_539, (9, 9))[0]) == []
    board.ask(bytes([wire.START, 7]))  # a start that was sent twice
    assert board.answer(65_539, (3, 0)) == pytest.approx(law.answer((3.0, 0.0)), abs=2e-5)  # its terms reach 20
    assert board.begin(8).answer(0, (3, 0), 8) == pytest.approx(python_law(config).answer((3.0, 0.0)))


def test_outputs_stay_within_their_limits():
    board = Firmware(small_rig({"actuator.angle.limit": 2, "actuator.deflection.dac": {"range": 4, "bits": 3}})).begin()
    assert board.answer(0, (1e6, -1e6)) == board.outputs == (-2, 3)
    assert Firmware(small_rig(), limit=0.5).begin().answer(0, (-1e6, 1e6)) == (0.5, -0.5)


@pytest.mark.parametrize("start", [0, 2**32 - 60])
def test_the_watchdog_zeroes_the_outputs_until_the_next_tick_even_as_the_clock_wraps(start):
    board = Firmware(small_rig()).begin()
    board.now_ms = start
    volts = board.answer(0, (1, 1))
    board.now_ms = start + 100
    assert board.answer(0, (1, 1)) == board.outputs == volts != (0, 0)  # a repeat does not feed it
    board.now_ms += 1
    assert board.exchange(b"") == frame(bytes([wire.NOTICE, wire.WATCHDOG])) and board.outputs == (0, 0)
    assert board.exchange(b"") == b"" and board.answer(1, (1, 1)) == board.outputs == volts
    board.ask(bytes([wire.HELLO, 1]))
    assert board.outputs == (0, 0)


def test_nothing_that_is_not_finite_reaches_the_law_or_the_outputs():
    board = Firmware(small_rig()).begin()
    volts = board.answer(0, (1, 1))
    assert board.ask(board.identity.sense(7, 1, (math.nan, 0))[0]) == [bytes([wire.NOTICE, wire.DAMAGED])]
    assert board.answer(1, (1, 1)) == volts
    assert board.ask(board.identity.sense(7, 2, (3e38, 0))[0]) == [bytes([wire.NOTICE, wire.NOT_FINITE])]
    assert board.outputs == (0, 0)
    assert Parser().feed(board.exchange(frame(board.identity.sense(7, 3, (1, 1))[0]))) == [b"\x80\x01"]


def test_in_counts_the_answers_are_the_dacs_nearest_codes():
    config = hil.load_config("laminate")
    adc_step, dac_step = 20e-9 / 2**15, 80 / 2**15
    charges = np.random.default_rng(0).integers(-300, 300, (2000, 2)) * adc_step
    law = python_law(config)
    expected = np.array([law.answer(tuple(row)) for row in charges.tolist()]) / dac_step
    board = Firmware(config, counts=True).begin()
    codes = board.answers(charges) / dac_step
    assert (codes == np.rint(codes)).all() and np.abs(codes - expected).max() < 0.501 < np.abs(codes).max() / 1000
    assert board.identity.sense(7, 0, (1.0, -1.0)) == (bytes.fromhex("03 07 0000 ff7f0000 0080ffff"), True)
