"""Check that a board matches a plant and that its line is fast enough. If not, explain why."""

import math

from firmware_bridge.lines import Line
from firmware_bridge.wire import SAMPLE_FRAME_BYTES, Identity
from hil.errors import InputError
from hil.link.welcome import Welcome

_BITS_A_FRAME = 10 * SAMPLE_FRAME_BYTES  # each byte has a start bit and a stop bit
_USUAL_BAUDS = (115_200, 230_400, 460_800, 921_600, 1_000_000, 2_000_000)
_LATENCY_TIMER_S = 0.016  # FTDI's default
_USB_FRAME_S = 0.001


def check_compatible(board: Identity, plant: Welcome, baud: int | None) -> None:
    """Raise an InputError if the board was built for another time step or coupling, or `baud` is too low."""
    if plant.coupling != board.coupling or not math.isclose(plant.time_step, board.time_step, rel_tol=1e-6):
        raise InputError(
            f"the board was built for {board.coupling} coupling at a time step of {board.time_step:.6g} s, but the "
            f"plant has {plant.coupling} coupling at {plant.time_step:.6g} s; run hil export-c on the plant's config"
        )
    if baud is None or plant.period is None:
        return
    # With no delay, both frames must cross the line in turn within one tick. With a delay, they can overlap.
    needed = _BITS_A_FRAME * (1 if plant.delay_ticks else 2) / plant.period
    if baud <= needed:
        enough = next((f"use {usual} baud, or " for usual in _USUAL_BAUDS if usual >= 2 * needed), "")
        raise InputError(
            f"{baud} baud carries at most {baud / needed / plant.period:.0f} ticks a second with delay_ticks = "
            f"{plant.delay_ticks}, and the plant runs {1 / plant.period:.6g} ticks a second; {enough}give the plant a "
            "lower --speed or --lockstep"
        )


def slowness(round_trip: float, plant: Welcome, line: Line) -> str | None:
    """Return a warning if the board's `round_trip`, in seconds, takes 80% or more of the time allowed for an answer.

    The warning names the likely cause. Return None if the board is faster, or if the plant runs in lockstep.
    """
    if plant.period is None or round_trip < 0.8 * (allowed := (plant.delay_ticks + 1) * plant.period):
        return None
    return (
        f"a round trip to the board takes {1e3 * round_trip:.3g} ms, and an answer is due within "
        f"{1e3 * allowed:.3g} ms. {_cause(round_trip, line)}. Otherwise set loop.delay_ticks to "
        f"{math.ceil(1.25 * round_trip / plant.period)}, or give the plant a lower --speed or --lockstep"
    )


def _cause(round_trip: float, line: Line) -> str:
    if line.baud is None:
        return "The likely cause is the network, Wi-Fi above all, or a board that is slow to read its socket"
    on_the_wire = 2 * _BITS_A_FRAME / line.baud
    timer = line.latency_timer_ms()
    if on_the_wire > round_trip / 2:
        return f"The likely cause is the baud rate: the two frames alone take {1e3 * on_the_wire:.3g} ms"
    if (timer or 0) > 1 or (timer is None and 0.75 < (round_trip - on_the_wire) / _LATENCY_TIMER_S < 1.25):
        return (
            f"The likely cause is the USB adapter's {timer or 16} ms latency timer: write 1 to "
            "/sys/bus/usb-serial/devices/*/latency_timer"
        )
    if round_trip - on_the_wire < 2.5 * _USB_FRAME_S:
        return "The likely cause is USB, which at full speed moves data once a millisecond, or an emulator"
    return "The likely cause is the firmware's main loop: look for a delay or a print in it"
