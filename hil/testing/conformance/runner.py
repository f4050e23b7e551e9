"""Try every rule of the protocol on one controller, in order."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial

from hil.config.schema import Config, require_loop
from hil.errors import HilError, InputError
from hil.link import messages
from hil.testing.conformance import checks
from hil.testing.conformance.parting import check_bye
from hil.testing.conformance.plant import ScriptedPlant
from hil.testing.conformance.playing import Player
from hil.testing.conformance.rules import RULES, BrokenRuleError, Finding, NoReplyError, NotTriedError
from hil.testing.controller_under_test import Attached, ControllerUnderTest, attach

_RULES_OF_A_CLASS = ("hello", "ready", "drive", "join", "gap")
_NEEDED_BY_THE_REST = ("hello", "ready", "drive")
_MOST_OUTPUT_LINES = 10


@dataclass
class Report:
    """A report lists the result of the check of each protocol rule."""

    findings: list[Finding]
    interrupted: bool = False
    output: list[str] = field(default_factory=list)
    """These are the last lines that the controller's command printed, made safe to print."""

    def count(self, status: str) -> int:
        """Return the number of rules that have this status."""
        return sum(finding.status == status for finding in self.findings)


def check_conformance(under_test: ControllerUnderTest, config: Config) -> Report:
    """Try each rule on the controller. Raises a HilError only if the check itself cannot start."""
    if under_test.kind == "built-in":
        raise InputError("name the controller to check, with --command, --controller, --connect or --board")
    with ExitStack() as stack:
        conversation = _Conversation(under_test, config, stack)
        report = conversation.run()
    printed = conversation.attached.output.strip().splitlines() if conversation.attached else []
    report.output = [messages.text(line, "") for line in printed[-_MOST_OUTPUT_LINES:]]
    return report


class _Conversation:
    """A conversation checks all the rules on one controller. It keeps the connection and the results so far."""

    def __init__(self, under_test: ControllerUnderTest, config: Config, stack: ExitStack) -> None:
        require_loop(config)
        self.attached: Attached | None = None
        self._under_test = under_test
        self._config = config
        self._stack = stack
        self._plant: ScriptedPlant | None = None
        self._findings: dict[str, Finding] = {}
        self._obstacle: str | None = None  # why no further rule can be tried

    def run(self) -> Report:
        interrupted = False
        try:
            self._try("hello", self._check_hello)
            if not self._obstacle:
                self._try_the_rest(Player(self._next_plant, self._config))
        except KeyboardInterrupt:
            interrupted = True
            self._obstacle = "the check was interrupted"
        untried = partial(Finding, status="not tried", detail=self._obstacle or "")
        return Report([self._findings.get(rule) or untried(rule) for rule in RULES], interrupted)

    def _check_hello(self) -> str:
        plant = self._next_plant()
        assert plant.hello
        model = "a well-formed" if plant.model else "no"
        return f"{plant.hello.name!r} said hello for protocol {plant.hello.protocol}, with {model} model"

    def _next_plant(self) -> ScriptedPlant:
        """Return the scripted plant for the next session.

        A controller that is a Python class has only one session in a run, so the class is started again, with a new
        plant.
        """
        if self._plant and not (self._under_test.kind == "class" and self._plant.sent):
            return self._plant
        self._stack.close()
        endings: list[HilError] = []
        self.attached = self._stack.enter_context(attach(self._under_test, self._config, endings.append))
        self._plant = ScriptedPlant(self.attached.transport, self._config, self._under_test.timeout, endings)
        self._plant.await_hello()
        return self._plant

    def _try_the_rest(self, player: Player) -> None:
        in_order: dict[str, Callable[[Player], str]] = {
            "ready": checks.check_ready,
            "drive": checks.check_drive,
            "reset": checks.check_reset,
            "join": checks.check_join,
            "repeat": checks.check_repeat,
            "overtaken": checks.check_overtaken,
            "gap": checks.check_gap,
            "numbers": checks.check_numbers,
            "unknown-keys": checks.check_unknown_keys,
            "trailing-items": checks.check_trailing_items,
            "tune": checks.check_tune,
            "resume": checks.check_resume,
            "bye": partial(check_bye, is_program=self._under_test.kind == "command"),
        }
        for rule, check in in_order.items():
            if isinstance(self._try(rule, partial(check, player)), NoReplyError) and rule != "bye":
                self._see_if_it_recovers(player, rule)

    def _try(self, rule: str, check: Callable[[], str]) -> BrokenRuleError | None:
        """Run a check, and record what it finds. Returns the error if the controller broke a rule."""
        if self._obstacle:
            return None
        try:
            if self._under_test.kind == "class" and rule not in _RULES_OF_A_CLASS:
                raise NotTriedError("this rule does not apply to a Python class, because hil handles it for the class")
            self._findings.setdefault(rule, Finding(rule, "held", check()))
        except NotTriedError as reason:
            self._findings.setdefault(rule, Finding(rule, "not tried", str(reason)))
        except BrokenRuleError as error:
            broken = error.rule or rule
            detail = messages.text(str(error), "")
            self._findings[broken] = Finding(broken, "broken", detail, error.sent, error.received)
            if broken != rule or rule in _NEEDED_BY_THE_REST:
                self._obstacle = f"the controller broke the {broken} rule, which this check relies on"
            return error
        return None

    def _see_if_it_recovers(self, player: Player, rule: str) -> None:
        """After a missing reply, try a new session, and skip the remaining checks if that session fails too.

        Otherwise a controller that is stuck would be reported as breaking every later rule.
        """
        if self._obstacle:
            return
        self._obstacle = f"the controller stopped answering when the {rule} rule was tried"
        with suppress(BrokenRuleError):
            player.play(player.senses)
            self._obstacle = None
