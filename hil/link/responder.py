"""A software controller's side of the session: it passes a Client's events to the code that computes answers."""

from typing import Any, Protocol

from hil.link.client import Client, Sense, Tune
from hil.link.welcome import Welcome


class Responder(Protocol):
    """Code that computes a controller's answers, such as the config's law or a user's class."""

    name: str
    model: Any
    """The declared model as plain data, or None."""
    tunable: bool

    def start(self, plant: Welcome) -> tuple[float, ...] | None:
        """Reset the controller's state for a new session, and return its feedthrough.

        The feedthrough is each actuator's immediate change of voltage per change of its paired sensor's reading. Only
        implicit coupling uses it.
        """

    def answer(self, tick: int, readings: tuple[float, ...], elapsed: int) -> tuple[float, ...]:
        """Return the voltages for a new tick, which comes `elapsed` ticks after the previous one."""

    def tune(self, tuning: dict[str, Any]) -> None:
        """Take the law and the state of a `tune`, or raise a ValueError if they are malformed."""


class ControllerSession:
    """Answers the plant's messages. The responder sees each tick once; a repeated sense gets the same answer again."""

    def __init__(self, client: Client, responder: Responder) -> None:
        self.client = client
        self.volts: tuple[float, ...] = ()
        """The latest answer."""
        self.answers = self.skipped_ticks = 0
        self._responder = responder
        client.seek(responder.name, responder.model, responder.tunable)

    def respond(self, event: Welcome | Sense | Tune | None) -> None:
        if isinstance(event, Sense):
            if event.elapsed:
                self.volts = self._responder.answer(event.tick, event.readings, event.elapsed)
                self.answers += 1
                self.skipped_ticks += event.elapsed - 1
            self.client.drive(event.tick, self.volts)
        elif isinstance(event, Tune):
            try:
                self._responder.tune(event.law)
            except ValueError:
                self.client.rejected_messages += 1
        elif event:
            feedthrough = self._responder.start(event)
            self.client.ready(feedthrough if event.coupling == "implicit" else None)
