"""Send a series of charges to a controller in a new session, and compare its answers between sessions.

The control law is unknown, so the only reference is the controller's own answers in a plain session. A plain session
sends each tick once, in order, with nothing unusual in the messages.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from hil.config.schema import Config, length_of, require_loop
from hil.control.interface import PlantInterface
from hil.numerics.arrays import Floats, Pair, padded
from hil.plant.modes import modes_of
from hil.plant.placement import channels_of
from hil.testing.conformance.plant import PLAIN, Answer, NewHelloError, ScriptedPlant, Style
from hil.testing.conformance.rules import BrokenRuleError, NotTriedError

TICKS = 32
ROUNDING = 1e-9
"""Answers are the same if they differ by less than this share of their channel's largest answer."""

_SWING_IN_LENGTHS = 2e-3  # of the tip, if the config does not bend the beam
_PERIODS_IN_TICKS = 23, 7
_SHARES = (0.8, 0.2), (0.7, -0.3)  # of the two sines; the sensors take these in turn
_MOST_TRIES = 3

Sense = tuple[int, tuple[float, ...]]
Answers = list[Answer]


def tip_swing(config: Config) -> Pair:
    """Return a tip angle and a tip deflection that are typical for this rig."""
    length = length_of(config)
    deflection = abs(config.initial.tip_deflection) or _SWING_IN_LENGTHS * length
    return 1.5 * deflection / length, deflection  # as a force at the tip bends a uniform beam


def typical_readings(config: Config) -> list[float]:
    """Return what each sensor reads when a force at the tip bends the beam by its typical swing.

    A sensor that such a bend does not reach gets the tip's deflection, so that no reading stays at 0.
    """
    channels = channels_of(config)
    motions = list(tip_swing(config))
    if channels.shapes:
        bend = modes_of(config).static_bend(motions[1])
        motions += [float(shape @ bend) or motions[1] for shape in channels.shapes]
    return [motions[sensor.coordinate] * sensor.gain for sensor in channels.sensors]


def swinging_readings(peaks: Floats) -> list[tuple[float, ...]]:
    """Return the test readings for each tick. Each sensor's reading is a sum of two sines that starts at 0.

    Each value is rounded, so that a float32 represents it exactly.
    """
    slow, fast = (np.sin(2 * math.pi * np.arange(TICKS) / period) for period in _PERIODS_IN_TICKS)
    shares = np.resize(_SHARES, (len(peaks), 2))
    readings = peaks * (np.outer(slow, shares[:, 0]) + np.outer(fast, shares[:, 1]))
    return [tuple(row) for row in readings.astype(np.float32).tolist()]


def volts_of(answers: Answers) -> Floats:
    """Return the voltages of the answers, with a row for each answer."""
    return np.array([answer.volts for answer in answers])


def first_difference(found: Answers, expected: Answers, share: float = ROUNDING) -> int | None:
    """Return the index of the first answer in `found` that differs from `expected`, or None if no answer differs.

    The tolerance on each channel is `share` times the largest expected voltage on that channel.
    """
    due = volts_of(expected)
    differs = (np.abs(volts_of(found) - due) > share * np.abs(due).max(axis=0)).any(axis=1)
    return int(differs.argmax()) if differs.any() else None


def show(volts: Iterable[float]) -> str:
    """Format the voltages of a drive for a report."""
    return f"[{', '.join(f'{value:.12g}' for value in volts)}] V"


class Player:
    """A player runs test sessions with one controller.

    It keeps the answers of a plain session, in which nothing unusual is sent, to compare other sessions with.
    """

    def __init__(self, plant: Callable[[], ScriptedPlant], config: Config) -> None:
        """`plant` returns the plant for the next session, with a controller that has said hello."""
        self.interface = PlantInterface.of(require_loop(config), channels_of(config))
        self.swing = tip_swing(config)
        self._next_plant = plant
        self.plant = plant()
        peaks = padded(typical_readings(config), len(self.plant.slots.sensors))
        self.senses: list[Sense] = list(enumerate(swinging_readings(peaks)))
        self.at_rest: list[Sense] = [(tick, (0.0,) * len(peaks)) for tick in range(TICKS)]
        self.first_answers: Answers = []
        """These are the answers of the controller's first session, in which the beam is at rest."""

    def session(self, script: Callable[[ScriptedPlant], Answers], style: Style = PLAIN, twice: bool = False) -> Answers:
        """Call `script` with the plant in a new session, and return its answers.

        The protocol lets a controller ask for a new session at any time. If it does, the script starts again, with at
        most `_MOST_TRIES` tries in all.
        """
        tries = 0
        while True:
            self.plant = self._next_plant()
            self.plant.start_session(style, twice)
            try:
                return script(self.plant)
            except NewHelloError:
                tries += 1
                if tries == _MOST_TRIES:
                    raise

    def go_on(self, script: Callable[[ScriptedPlant], Answers]) -> Answers:
        """Call `script` with the plant in the current session. If the controller ends it, use a new session."""
        try:
            return script(self.plant)
        except NewHelloError:
            return self.session(script)

    def play(self, senses: list[Sense], style: Style = PLAIN, twice: bool = False) -> Answers:
        """Send each `sense` message in a new session, and return the controller's answers.

        With `twice`, the plant sends two `welcome` messages at the start of the session.
        """
        return self.session(lambda plant: [plant.sense(*sense) for sense in senses], style, twice)

    def play_plain(self) -> Answers:
        """Send the test charges in a new session with nothing unusual in it, and return the answers.

        An error that names no rule is reported against the `drive` rule, whichever rule is being checked.
        """

        def script(plant: ScriptedPlant) -> Answers:
            try:
                return [self._declared_only(plant.sense(*sense)) for sense in self.senses]
            except BrokenRuleError as error:
                error.rule = error.rule or "drive"
                raise

        return self.session(script)

    def _declared_only(self, answer: Answer) -> Answer:
        declared = self.plant.model.actuators if self.plant.model else set()
        for name, volts in zip(self.interface.actuator_names, answer.volts, strict=False):
            if volts and declared and name not in declared:
                detail = f"the {name} voltage is not 0, but the declared model leaves that channel out"
                raise BrokenRuleError(detail, answer.sent, answer.received)
        return answer

    @cached_property
    def _plain_sessions(self) -> list[Answers]:
        return [self.play_plain() for _ in range(3)]

    def reference(self) -> Answers:
        """Return the controller's answers in a session with nothing unusual in it, as a reference for other sessions.

        Raise a NotTriedError if the answers are useless as a reference: they differ between identical sessions, or they
        are constant.
        """
        first, *later = self._plain_sessions
        if any(first_difference(answers, first) is not None for answers in later):
            raise NotTriedError(
                "the same charges get different answers in each session, "
                "so this rule cannot be checked by comparing sessions"
            )
        if not np.ptp(volts_of(first), axis=0).any():
            raise NotTriedError("the answers never changed, so they show nothing of the controller's state")
        return first

    def require_plain(self, found: Answers, cause: str) -> None:
        """Raise a BrokenRuleError if `found` differs from the answers in a session with nothing unusual in it.

        `cause` describes what was unusual in the session that gave `found`, for the error's message.
        """
        expected = self.reference()
        index = first_difference(found, expected)
        if index is not None:
            answer = found[index]
            detail = (
                f"{cause}, tick {index} got {show(answer.volts)}; "
                f"in a plain session the same charges got {show(expected[index].volts)}"
            )
            raise BrokenRuleError(detail, answer.sent, answer.received)
