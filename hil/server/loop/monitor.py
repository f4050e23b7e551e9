"""Comparing a controller's answers with the answers of the model that it declared."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hil.control.law import Law
from hil.link.exchanges import ANSWERED, Exchanges
from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import compiled, inner
from hil.plant.actuator import output_range
from hil.plant.channels import Channels
from hil.plant.converter import span
from hil.simulation.delay_line import entry_for
from hil.simulation.kernel import KernelState

TOLERANCE = 0.05

_BLOCK_TICKS = 100
_SETTLING = 5  # how many answers are left out for each tick whose readings the controller may never have seen
_FLOAT32 = 2.0**-20  # the relative error of a float32 reading, with room for a few roundings
_UNDERFLOW = 1e-30  # coulombs or volts, below which a float32 law runs out of exponent

_COUNTS = np.dtype(
    [(name, "i8") for name in ("following", "seen", "gap", "late_replies", "skip", "block", "compared", "left_out")]
    + [(name, "i8") for name in ("memory", "unsettled", "doubted")]
)
"""`memory` is how many ticks the model's blocks remember a reading. For so long after readings that the controller may
never have seen, its state may differ from the model's. `unsettled` counts those ticks down, and `doubted` marks a block
of ticks that has any of them. If such a block does not match, it is left out.
"""
_SETTINGS = ("dac_step", "low", "high", "declared_feedthrough", "feedthrough")
_OF_A_BLOCK = ("model_squares", "answer_squares", "difference_squares")
_CHANNEL = np.dtype([(name, "f8") for name in (*_SETTINGS, *_OF_A_BLOCK, "loudest", "error", "block_error")])
_SENSOR = np.dtype([("adc_step", "f8"), ("peak_reading", "f8")])


class MonitorState(NamedTuple):
    """The monitor's counts, and its sums for each actuator and each sensor."""

    counts: Records
    channels: Records
    sensors: Records
    step_gain: Floats
    """The model's `Law.step_gain`."""


class ModelMonitor:
    """Measures how much a controller's answers differ from the answers of the model that it declared.

    The ticks are grouped into blocks. The error of a block is the RMS difference between the two answers, divided by
    the largest RMS answer of any block in the session so far.
    """

    def __init__(self, channels: Channels, warn: Callable[[str], None]) -> None:
        self.state = MonitorState(
            counts=np.zeros(1, _COUNTS),
            channels=np.zeros(len(channels.actuators), _CHANNEL),
            sensors=np.zeros(len(channels.sensors), _SENSOR),
            step_gain=np.zeros((len(channels.actuators), len(channels.sensors))),
        )
        self.errors: dict[str, float] = {}
        """The run's largest error on each channel that has been compared."""
        self._session_errors: dict[str, float] = {}
        self._ticks_before_session = 0
        self._actuators = channels.actuators
        self._warn = warn
        self._name = ""
        self.state.sensors["adc_step"] = [span(sensor.chain.adc)[2] for sensor in channels.sensors]
        for record, actuator in zip(self.state.channels, channels.actuators, strict=True):
            record["dac_step"] = span(actuator.chain.dac)[2]
            record["low"], record["high"] = output_range(actuator.chain)
        self.judge()  # this compiles before the first tick

    @property
    def ticks(self) -> int:
        """How many answers have been compared."""
        return int(self.state.counts[0]["compared"])

    @property
    def left_out(self) -> int:
        """How many answers came in time, but could not be compared because they followed unanswered ticks."""
        return int(self.state.counts[0]["left_out"])

    @property
    def mismatch(self) -> bool | None:
        """Whether any controller of the run has differed from its declared model by more than TOLERANCE.

        The value is None if no answer was compared.
        """
        return max(self.errors.values()) > TOLERANCE if self.errors else None

    @property
    def session_mismatch(self) -> bool | None:
        """Whether the latest controller has differed from its declared model by more than TOLERANCE.

        The value is None if none of that controller's answers was compared.
        """
        return max(self._session_errors.values()) > TOLERANCE if self._session_errors else None

    def begin_session(self) -> None:
        """Finish measuring the previous controller's error, and start the new controller's error at zero."""
        self.judge()
        self.state.channels["error"] = 0
        self._session_errors = {}
        self._ticks_before_session = self.ticks

    def follow(self, name: str, law: Law | None, feedthrough: tuple[float, ...]) -> None:
        """From now on, compare the controller's answers with the answers of `law`.

        `feedthrough` is the value that the controller sent in its handshake. It is compared with the law's feedthrough.
        """
        self.judge()
        self._name = name
        counts, channels = self.state.counts[0], self.state.channels
        counts["following"] = law is not None
        counts["seen"] = counts["skip"] = counts["gap"] = channels["loudest"] = 0
        counts["unsettled"] = 0
        if law:
            counts["memory"] = law.memory
            self.state.step_gain[:] = law.step_gain
            channels["declared_feedthrough"] = law.feedthrough
            channels["feedthrough"] = feedthrough

    def judge(self) -> None:
        """End the present block of ticks early, and compute and record its model error."""
        _judge_block(self.state)
        self.review()

    def review(self) -> None:
        """Record the model errors of the finished blocks. Warn when a channel's error first exceeds TOLERANCE."""
        errors = self.state.channels["error"].tolist() if self.ticks > self._ticks_before_session else ()
        for actuator, error in zip(self._actuators, errors, strict=False):
            if not actuator.gain:
                continue
            name = actuator.name
            before = self._session_errors.get(name, 0.0)
            self._session_errors[name] = error
            self.errors[name] = max(self.errors.get(name, 0.0), error)
            if before <= TOLERANCE < error:
                self._warn(
                    f"controller {self._name!r} does not follow the model that it declared: on the {name} channel its "
                    f"answers differ by {error:.0%}, so the model's proof does not cover it; hil probe measures it"
                )


@inner
def compare_with_model(monitor: MonitorState, kernel: KernelState, exchanges: Exchanges) -> None:
    """Compare the answer that is due in the present tick with the model's answer to the same readings."""
    counts, rig = monitor.counts[0], kernel.states[0]
    counts["seen"] += counts["following"]
    if counts["seen"] <= rig["delay"]:  # the model has not answered that tick
        return
    needed, late_replies = rig["tick"] - rig["delay"], exchanges.sessions[0]["late_replies"]
    exchange = entry_for(exchanges.ticks, needed)
    if exchange["tick"] != needed or exchange["status"] != ANSWERED:
        counts["gap"] += 1
        return
    unseen = counts["gap"] - (late_replies - counts["late_replies"])  # a late answer shows that its tick was seen
    counts["skip"] = max(counts["skip"], _SETTLING * unseen)
    counts["unsettled"] = counts["memory"] if unseen > 0 else max(counts["unsettled"] - 1, 0)
    counts["gap"], counts["late_replies"] = 0, late_replies
    if counts["skip"]:
        counts["skip"] -= 1
        counts["left_out"] += 1
        return
    counts["doubted"] |= counts["unsettled"] > 0
    _add_to_block(monitor, kernel, needed, entry_for(exchanges.volts, needed))
    if counts["block"] == _BLOCK_TICKS:
        _judge_block(monitor)


@inner
def _add_to_block(monitor: MonitorState, kernel: KernelState, tick: int, volts: Floats) -> None:
    readings, expected = entry_for(kernel.readings, tick), entry_for(kernel.answers, tick)
    for index in range(len(volts)):
        channel = monitor.channels[index]
        # A board may clip where the amplifier would.
        wanted = _clipped(expected[index], channel["low"], channel["high"])
        given = _clipped(volts[index], channel["low"], channel["high"])
        channel["model_squares"] += wanted**2
        channel["answer_squares"] += given**2
        channel["difference_squares"] += (wanted - given) ** 2
    for index in range(len(readings)):
        sensor = monitor.sensors[index]
        sensor["peak_reading"] = max(sensor["peak_reading"], abs(readings[index]))
    monitor.counts[0]["block"] += 1


@compiled
def _judge_block(monitor: MonitorState) -> None:
    counts = monitor.counts[0]
    count, left_out = counts["block"], False
    for index in range(len(monitor.channels) if count else 0):
        channel = monitor.channels[index]
        size = math.sqrt(max(channel["model_squares"], channel["answer_squares"]) / count)
        channel["loudest"] = max(channel["loudest"], size)
        # What a board's converters and its float32 arithmetic may lose is no mismatch.
        excused = channel["dac_step"] + _UNDERFLOW
        for read in range(len(monitor.sensors)):
            sensor = monitor.sensors[read]
            grain = sensor["adc_step"] + _UNDERFLOW + _FLOAT32 * sensor["peak_reading"]
            excused += grain * monitor.step_gain[index, read] if monitor.step_gain[index, read] else 0.0
        declared, actual = channel["declared_feedthrough"], channel["feedthrough"]
        in_answers = _share(math.sqrt(channel["difference_squares"] / count) - excused, channel["loudest"])
        in_feedthrough = _share(abs(actual - declared), max(abs(actual), abs(declared)))
        channel["block_error"] = max(in_answers, in_feedthrough)
        left_out |= counts["doubted"] != 0 and in_answers > TOLERANCE
        channel["model_squares"] = channel["answer_squares"] = channel["difference_squares"] = 0.0
    for read in range(len(monitor.sensors)):
        monitor.sensors[read]["peak_reading"] = 0.0
    for index in range(len(monitor.channels) if count and not left_out else 0):
        channel = monitor.channels[index]
        channel["error"] = max(channel["error"], channel["block_error"])
    counts["left_out"] += count if left_out else 0
    counts["compared"] += 0 if left_out else count
    counts["block"] = counts["doubted"] = 0


@inner
def _clipped(volts: float, low: float, high: float) -> float:
    return low if volts < low else high if volts > high else volts


@inner
def _share(part: float, whole: float) -> float:
    """Return part/whole, or 0 if `part` is negative or `whole` is 0.

    If either value is not finite, return 1, so that a model that has overflowed counts as an error of 100%.
    """
    return 1.0 if not math.isfinite(part + whole) else max(part, 0.0) / whole if whole else 0.0
