"""The checks of the protocol's rules, with one check for each rule.

If the controller obeys the rule, the check returns a description of what it saw. Otherwise it raises an error.
"""

from collections.abc import Callable

import numpy as np

from hil.config.controller import CHANNELS
from hil.testing.conformance.plant import NewHelloError, ScriptedPlant, Style
from hil.testing.conformance.playing import ROUNDING, TICKS, Answers, Player, first_difference, show, volts_of
from hil.testing.conformance.rules import BrokenRuleError, NotTriedError

_CLEAR_OF_NOISE = 10
_LATE_TICK = 100_000  # beyond 16 bits
_BENT_AT = 5  # the tick at which the swinging charges are near their peak
_DISTURBED_TICKS = 5, 12, 19
_GAP_AT = 10
_LOST_TICKS = 6
_FLOAT32_ROUNDING = 1e-4  # of a law that computes in float32, over some tens of steps
_SMALLEST_EFFECT = 1e-6  # time that changes the answers by less than this share makes no difference
_UNKNOWN_KEYS = {"unknown_text": "x", "unknown_number": -1.5, "unknown_map": {"session": 1, "items": [1, [2], None]}}
_TRAILING_ITEMS = (-1.5, "x", {"session": 1, "items": [1, [2], None]})


def check_ready(player: Player) -> str:
    """Check that the controller answers a `welcome` message with a `ready` message."""
    player.plant.start_session()
    return "the welcome got its ready" + (", with a feedthrough" if player.interface.coupling == "implicit" else "")


def check_drive(player: Player) -> str:
    """Check that the controller answers each `sense` message with a valid `drive` message.

    This check continues the first session, and sends the charges of a beam at rest. The drives of all later sessions
    are validated too.
    """
    player.first_answers = player.go_on(lambda plant: [plant.sense(*sense) for sense in player.at_rest])
    return "each sense got a drive"


def check_reset(player: Player) -> str:
    """Check that a new session resets the controller's state.

    The answers to a beam at rest must be the same before and after a session with motion. The first three sessions have
    no motion, so the differences between their answers measure the controller's own noise.
    """
    at_first = [player.first_answers, player.play(player.at_rest), player.play(player.at_rest)]
    fresh = volts_of(at_first[0])
    noise = np.max([np.abs(volts_of(answers) - fresh).max(axis=0) for answers in at_first[1:]], axis=0)
    departures = []
    for _ in range(2):  # noise may exceed the limit once by chance
        largest = np.abs(volts_of(player.play_plain())).max(axis=0)
        limit = _CLEAR_OF_NOISE * noise + ROUNDING * largest
        answers = player.play(player.at_rest, twice=True)
        beyond = (np.abs(volts_of(answers) - fresh) > limit).any(axis=1)
        if beyond.any():
            departures.append((int(beyond.argmax()), answers))
    if len(departures) == 2:
        tick, answers = departures[0]
        detail = (
            f"after a session with motion and a new welcome, tick {tick} of a beam at rest got "
            f"{show(answers[tick].volts)}; in the first session it got {show(fresh[tick])}"
        )
        raise BrokenRuleError(detail, answers[tick].sent, answers[tick].received)
    player.reference()
    return "no state was left from an earlier session, and the second of two welcomes counted"


def check_join(player: Player) -> str:
    """Check that the controller can join a run at a late tick.

    Two sessions get the same charges, starting with a bent beam. One starts at tick 0, and the other at a late tick.
    Different answers alone break no rule, because a control law may use the tick number as its clock. The rule is
    broken if the controller acts as if the late session had started at tick 0 with the beam at rest, and all the ticks
    in between had been lost.
    """
    bent = [charges for _, charges in player.senses[_BENT_AT:]]
    late = list(enumerate(bent, _LATE_TICK))
    player.play_plain()  # a fault that shows at any tick is not a fault of this rule
    found = player.play(late)
    player.reference()
    early = player.play(list(enumerate(bent)))
    index = first_difference(found, early)
    if index is None:
        return f"a session that began at tick {_LATE_TICK} got the answers of one that began at tick 0"
    late_at_rest = [(_LATE_TICK + tick, charges) for tick, charges in player.at_rest]
    if first_difference(player.play(late_at_rest), player.play(player.at_rest)) is None:
        after_rest = player.play([player.at_rest[0], *late])[1:]
        after_bend = player.play([(1, bent[0]), *late])[1:]  # a stateless law cannot tell this from a rest
        if first_difference(found, after_rest) is None and first_difference(found, after_bend) is not None:
            detail = (
                f"a session that began at tick {_LATE_TICK} was answered as if it had begun at tick 0 and had a gap: "
                f"it got {show(found[index].volts)}, where a session from tick 0 got {show(early[index].volts)}"
            )
            raise BrokenRuleError(detail, found[index].sent, found[index].received)
    raise NotTriedError(
        "the answers depend on the first tick of the session; "
        "that is allowed, because a control law may use the tick number as its clock"
    )


def check_repeat(player: Player) -> str:
    """Check that a tick which is sent twice gets the same answer, and changes no later answer."""

    def script(plant: ScriptedPlant) -> Answers:
        answers = []
        for tick, charges in player.senses:
            answers.append(plant.sense(tick, charges))
            if tick in (0, *_DISTURBED_TICKS) and (again := plant.sense(tick, charges)).volts != answers[-1].volts:
                detail = f"tick {tick} got {show(answers[-1].volts)}, and then {show(again.volts)} when it came again"
                raise BrokenRuleError(detail, again.sent, again.received)
        return answers

    player.require_plain(player.session(script), "after a repeated tick")
    return "repeated ticks got the same answers, and changed no later answer"


def check_overtaken(player: Player) -> str:
    """Check that an old tick which arrives late changes no later answer."""

    def script(plant: ScriptedPlant) -> Answers:
        answers = []
        for tick, charges in player.senses:
            answers.append(plant.sense(tick, charges))
            if tick in _DISTURBED_TICKS:
                plant.send_sense(*player.senses[tick - 3])
        return answers

    player.require_plain(player.session(script), f"after tick {_DISTURBED_TICKS[0] - 3} came again, three ticks late")
    return "older ticks changed no later answer"


def check_gap(player: Player) -> str:
    """Check that the controller treats missing ticks as time that has passed.

    The check fails only if the controller answers as if no time had passed, although its answers are different when the
    missing ticks are sent.
    """
    before = player.senses[:_GAP_AT]
    after = [(tick + _LOST_TICKS, charges) for tick, charges in player.senses[_GAP_AT:]]
    found = player.play(before + after)[_GAP_AT:]
    without_gap = player.reference()[_GAP_AT:]
    line = np.linspace(before[-1][1], after[0][1], _LOST_TICKS + 2)[1:-1]
    fillings = {
        "had moved evenly through the gap": [tuple(readings) for readings in line.tolist()],
        "had stood still in the gap": [before[-1][1]] * _LOST_TICKS,
    }
    as_without_gap = first_difference(found, without_gap) is None
    share = _SMALLEST_EFFECT if as_without_gap else _FLOAT32_ROUNDING
    for way, filling in fillings.items():
        filled = player.play([*before, *enumerate(filling, _GAP_AT), *after])[_GAP_AT + _LOST_TICKS :]
        if first_difference(found, filled, share) is None:
            return f"the controller answered as if the tip {way}"
    if as_without_gap:
        detail = (
            f"ticks {_GAP_AT} to {_GAP_AT + _LOST_TICKS - 1} were left out, and the controller answered as if no time "
            "had passed; when those ticks are sent, its answers are different"
        )
        raise BrokenRuleError(detail, found[0].sent, found[0].received)
    return "the gap changed the answers, in a way of the controller's own that is not judged"


def _check_style(style: Style, cause: str) -> Callable[[Player], str]:
    def check(player: Player) -> str:
        player.require_plain(player.play(player.senses, style), f"with {cause}")
        return f"{cause} changed no answer"

    return check


check_numbers = _check_style(Style(narrow=True), "integers and float32 values")
check_unknown_keys = _check_style(Style(keys=_UNKNOWN_KEYS), "unknown keys in the welcome")
check_trailing_items = _check_style(Style(trailing=_TRAILING_ITEMS), "trailing items in the welcome and the senses")


def check_tune(player: Player) -> str:
    """Check that the controller runs the control law that a `tune` message gives it.

    The check sends a first-order law, and computes the expected answers from the equations in docs/protocol.md.
    """
    plant = player.plant
    if not (plant.hello and plant.hello.tunable and plant.model and plant.model.driven):
        raise NotTriedError(
            "this rule applies only to a controller whose hello declares the paper's law and says that it is tunable"
        )
    laws = {}
    due = np.zeros((TICKS - _GAP_AT, len(plant.slots.actuators)))
    for index, name in enumerate(CHANNELS):
        sensor = player.interface.sensor_gain[index]
        actuator = player.interface.actuator_gain[index]
        if name not in plant.model.driven or not sensor or not actuator:
            continue
        read, driven = player.interface.positions(name)
        gain = 0.2 * abs(actuator) / player.swing[index]  # the answers then stay under a volt
        state = 0.5 * player.swing[index]
        last = -0.25 * player.swing[index]
        laws[name] = {"k": gain, "per_motion": 2 * gain, "last": last, "state": [state]}
        laws[name] |= {"change": [[-0.25]], "input": [0.5], "output": [3 * gain]}
        for row, (_, charges) in enumerate(player.senses[_GAP_AT:]):
            y = charges[read] / sensor
            state += -0.25 * state + 0.5 * (y - last)
            due[row, driven] = -(gain * y + 2 * gain * (y - last) + 3 * gain * state) / actuator
            last = y

    def script(plant: ScriptedPlant) -> Answers:
        for sense in player.senses[:_GAP_AT]:
            plant.sense(*sense)
        plant.send(["tune", plant.session, laws])
        return [plant.sense(*sense) for sense in player.senses[_GAP_AT:]]

    for answer, volts in zip(player.session(script), due, strict=True):
        if np.abs(answer.volts - volts).max(initial=0) > _FLOAT32_ROUNDING * np.abs(due).max(initial=0):
            detail = f"after a tune with {laws}, the answer was {show(answer.volts)}, but that law gives {show(volts)}"
            raise BrokenRuleError(detail, answer.sent, answer.received)
    return "the answers after a tune were those of its law"


def check_resume(player: Player) -> str:
    """Check that the controller sends a hello with `resume` when the plant stops sending, and then keeps its state."""

    def script(plant: ScriptedPlant) -> Answers:
        answers = [plant.sense(*sense) for sense in player.senses[:_GAP_AT]]
        for kind, *_ in plant.listen("hello after the plant fell silent"):
            if kind == "hello":
                break
        if not plant.hello or plant.hello.resume != plant.session:
            raise plant.broken(
                f"after a silence from the plant, the controller's hello must have resume = {plant.session}, "
                "but it does not"
            )
        if not plant.resumes():
            raise NotTriedError(
                "the controller reconnected on a new connection, and a session cannot be resumed on a new connection"
            )
        try:
            return answers + [plant.sense(*sense) for sense in player.senses[_GAP_AT:]]
        except NewHelloError as error:
            raise BrokenRuleError(str(error), error.sent, error.received) from None

    player.require_plain(player.session(script), "after a silence and a hello with resume")
    return "a silence brought a hello with resume, and the session went on"
