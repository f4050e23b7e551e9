"""These are the rules of docs/protocol.md, and the results that a check of a rule can have."""

from dataclasses import dataclass
from typing import Literal

RULES = {
    "hello": "The controller opens with a well-formed hello, from a DEALER socket.",
    "ready": "The controller answers a welcome with a ready for that session.",
    "drive": "The controller answers each new sense with a drive for that session and tick.",
    "reset": "A new welcome resets the controller's state, and the latest welcome counts.",
    "join": "The first sense of a session may have any tick.",
    "repeat": "A tick that comes again gets the same answer, and does not step the state.",
    "overtaken": "A tick older than the last one does not change the state.",
    "gap": "A gap in the ticks is elapsed time.",
    "numbers": "An integer or a float32 is read where a float is due.",
    "unknown-keys": "Unknown keys in a map are ignored.",
    "trailing-items": "Items after the last known item of a message are ignored.",
    "tune": "A tunable controller takes the law and the state of a tune.",
    "resume": "After a second of silence the controller says hello with resume, and keeps its state.",
    "bye": "After the last bye the controller leaves cleanly, or says hello for a new session.",
}
"""The names are stable. The rules are tried in this order."""

Status = Literal["held", "broken", "not tried"]


@dataclass(frozen=True)
class Finding:
    """A finding says whether the controller obeyed one rule or broke it, or whether the rule was not tried, and why."""

    rule: str
    status: Status
    detail: str
    sent: str | None = None
    """For a broken rule, this is the message that showed the fault."""
    received: str | None = None
    """For a broken rule, this is what the controller sent back."""

    @property
    def evidence(self) -> list[str]:
        """Return the lines that explain a broken rule."""
        lines = [f"rule:      {RULES[self.rule]}"]
        if self.sent:
            lines.append(f"sent:      {self.sent}")
        lines.append(f"came back: {self.received or 'nothing'}")
        return lines


class BrokenRuleError(Exception):
    """The controller broke a rule. The broken rule is `rule` or, if that is None, the rule that is being tried."""

    def __init__(
        self, detail: str, sent: str | None = None, received: str | None = None, rule: str | None = None
    ) -> None:
        super().__init__(detail)
        self.sent = sent
        self.received = received
        self.rule = rule


class NoReplyError(BrokenRuleError):
    """The controller ended or stopped answering, so it may be impossible to check the later rules."""


class NotTriedError(Exception):
    """The rule cannot be tried on this controller. The text says why."""
