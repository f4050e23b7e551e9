"""Whether a controller answers as the model that it declared would."""

import math
from collections.abc import Callable

import numpy as np

from hil.config.controller import CHANNELS
from hil.config.schema import Config, require_loop
from hil.control.law import Law, PlantInterface
from hil.numerics.arrays import ZERO_VOLTS, Drive, Floats, Pair, Records
from hil.numerics.jit import compiled, inner
from hil.plant.actuator import output_range
from hil.plant.converter import span

TOLERANCE = 0.05

_BLOCK_TICKS = 100
_SETTLING = 5  # ticks left out for each of a run of missed answers: the controller may never have seen those charges
_FLOAT32 = 2.0**-20  # of a charge, with room for a few roundings
_UNDERFLOW = 1e-30  # coulombs or volts, below which a float32 law runs out of exponent

_SETTINGS = ("adc_step", "dac_step", "low", "high", "step_gain", "declared")
_OF_A_BLOCK = ("wanted", "given", "apart", "charge", "actual")
_WATCH = np.dtype(
    [(name, "i8") for name in ("following", "seen", "gap", "skip", "block", "ticks")]
    + [(name, "f8", 2) for name in (*_SETTINGS, *_OF_A_BLOCK, "loudest", "error")]
)
"""`wanted`, `given` and `apart` are sums of squares."""


class ModelMonitor:
    """An error is the RMS difference over a block of ticks, as a share of the session's largest RMS answer."""

    def __init__(self, config: Config, port: PlantInterface, warn: Callable[[str], None]) -> None:
        self.arrays = np.zeros(1, _WATCH), np.zeros((require_loop(config).delay_ticks + 1, 4))
        """For `compare_tick`."""
        self.errors: dict[str, float] = {}
        """The run's largest on each channel that has been compared."""
        self._session_errors: dict[str, float] = {}
        self._ticks_before_session = 0
        self._port, self._warn, self._name = port, warn, ""
        self._watch = watch = self.arrays[0][0]
        for index, name in enumerate(CHANNELS):
            actuator = getattr(config.actuator, name)
            watch["adc_step"][index] = span(getattr(config.sensor, name).adc)[2]
            watch["dac_step"][index] = span(actuator.dac)[2]
            watch["low"][index], watch["high"][index] = output_range(actuator)
        self.compare((0.0, 0.0), (0.0, 0.0), ZERO_VOLTS, False)  # compiles before the first tick

    @property
    def ticks(self) -> int:
        """How many were compared."""
        return int(self._watch["ticks"])

    @property
    def mismatch(self) -> bool | None:
        """Whether any controller of the run has departed from its model. None if no answer was compared."""
        return max(self.errors.values()) > TOLERANCE if self.errors else None

    @property
    def session_mismatch(self) -> bool | None:
        """The same for the latest controller alone."""
        return max(self._session_errors.values()) > TOLERANCE if self._session_errors else None

    def begin_session(self) -> None:
        """Judge the controller that has gone, so that its errors are not held against the next."""
        self.judge()
        self._watch["error"] = 0
        self._session_errors = {}
        self._ticks_before_session = self.ticks

    def follow(self, name: str, law: Law | None) -> None:
        """Compare the answers with `law` from now on: a new controller's model, or the model after a live change."""
        self.judge()
        self._name, watch = name, self._watch
        watch["following"], watch["seen"], watch["skip"], watch["loudest"] = law is not None, 0, 0, 0
        if law:
            watch["step_gain"], watch["declared"] = law.step_gain, law.feedthrough

    def compare(self, charges: Pair, expected: Pair, drive: Drive, missed: bool) -> None:
        """Take a tick's charges, the model's answer to them, and what acts in it, which may answer an earlier one."""
        if _compare_or_judge(*self.arrays, charges, expected, drive, missed, False):
            self.review()

    def judge(self) -> None:
        """Take the block so far for a whole one."""
        _compare_or_judge(*self.arrays, (0.0, 0.0), (0.0, 0.0), ZERO_VOLTS, False, True)
        self.review()

    def review(self) -> None:
        """Catch up with the blocks that have been judged."""
        errors = self._watch["error"].tolist() if self.ticks > self._ticks_before_session else ()
        for name, gain, error in zip(CHANNELS, self._port.actuator_gain, errors, strict=False):
            if not gain:
                continue
            before = self._session_errors.get(name, 0.0)
            self._session_errors[name] = error
            self.errors[name] = max(self.errors.get(name, 0.0), error)
            if before <= TOLERANCE < error:
                self._warn(
                    f"controller {self._name!r} does not follow the model that it declared: on the {name} channel its "
                    f"answers differ by {error:.0%}, so the model's proof does not cover it; hil probe measures it"
                )


@compiled
def _compare_or_judge(
    watches: Records, line: Floats, charges: Pair, expected: Pair, drive: Drive, missed: bool, judge: bool
) -> bool:
    if judge:
        _judge(watches)
        return True
    return compare_tick(watches, line, charges, expected, drive, missed)


@inner
def compare_tick(watches: Records, line: Floats, charges: Pair, expected: Pair, drive: Drive, missed: bool) -> bool:
    """`line` holds the last delay_ticks + 1 charges and expected answers. Returns whether a block was judged."""
    watch = watches[0]
    if not watch["following"]:
        return False
    slot = watch["seen"] % len(line)
    line[slot, 0], line[slot, 1] = charges
    line[slot, 2], line[slot, 3] = expected
    watch["seen"] += 1
    slot, full = slot + 1 if slot + 1 < len(line) else 0, watch["seen"] >= len(line)
    watch["gap"] = watch["gap"] + 1 if missed and full else 0
    if watch["gap"]:
        watch["skip"] = max(watch["skip"], _SETTLING * watch["gap"])
    elif watch["skip"]:
        watch["skip"] -= 1
    elif full:
        for index in range(2):
            # A board may clip where the amplifier would.
            low, high = watch["low"][index], watch["high"][index]
            wanted, given = _clipped(line[slot, 2 + index], low, high), _clipped(drive[index], low, high)
            watch["wanted"][index] += wanted**2
            watch["given"][index] += given**2
            watch["apart"][index] += (wanted - given) ** 2
            watch["charge"][index] = max(watch["charge"][index], abs(line[slot, index]))
            watch["actual"][index] = drive[2 + index]
        watch["block"] += 1
        if watch["block"] == _BLOCK_TICKS:
            _judge(watches)
            return True
    return False


@inner
def _judge(watches: Records) -> None:
    watch = watches[0]
    count = watch["block"]
    for index in range(2 if count else 0):
        size = math.sqrt(max(watch["wanted"][index], watch["given"][index]) / count)
        size = watch["loudest"][index] = max(watch["loudest"][index], size)
        # What a board's converters and its float32 may lose is no mismatch.
        grain = watch["adc_step"][index] + _UNDERFLOW + _FLOAT32 * watch["charge"][index]
        excused = watch["dac_step"][index] + _UNDERFLOW + grain * watch["step_gain"][index]
        declared, actual = watch["declared"][index], watch["actual"][index]
        in_answers = _share(math.sqrt(watch["apart"][index] / count) - excused, size)
        in_feedthrough = _share(abs(actual - declared), max(abs(actual), abs(declared)))
        watch["error"][index] = max(watch["error"][index], max(in_answers, in_feedthrough))
        watch["wanted"][index] = watch["given"][index] = watch["apart"][index] = watch["charge"][index] = 0.0
    watch["ticks"] += count
    watch["block"] = 0


@inner
def _clipped(volts: float, low: float, high: float) -> float:
    return low if volts < low else high if volts > high else volts


@inner
def _share(part: float, whole: float) -> float:
    """A model that has overflowed is wholly wrong."""
    return 1.0 if not math.isfinite(part + whole) else max(part, 0.0) / whole if whole else 0.0
