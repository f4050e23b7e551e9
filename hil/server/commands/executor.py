"""Carrying out live commands on the tick's thread: changes, pauses and single steps."""

from collections.abc import Callable
from concurrent.futures import Future

from hil.errors import HilError
from hil.link.plant_end import PlantEnd
from hil.server.commands.dispatcher import CommandQueue
from hil.server.session_tracker import SessionTracker
from hil.server.status import StatusPublisher
from hil.simulation.live_rig import Change, LiveRig
from hil.telemetry.payloads import Reply

_IDLE_NS = 5_000_000  # how often a plant that is waiting or paused looks for commands


class CommandExecutor:
    """Carries out the prepared commands in its `queue` between two ticks.

    If `pause_at` is not None, the run pauses at that tick.
    """

    def __init__(
        self,
        live_rig: LiveRig,
        end: PlantEnd,
        tracker: SessionTracker,
        publisher: StatusPublisher,
        log: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self.queue = CommandQueue()
        self.pause_at: int | None = None
        self.paused = False
        self.changes = 0
        self._live_rig = live_rig
        self._end = end
        self._tracker = tracker
        self._publisher = publisher
        self._log = log
        self._warn = warn
        self._stepping: Future[Reply] | None = None

    def process_commands(self) -> int:
        """Carry out the waiting commands. Call this only before the sensors have been read at the present tick.

        Block while the run is paused, and until the first controller has connected. Return the nanoseconds spent
        paused.
        """
        end = self._end
        tracker = self._tracker
        publisher = self._publisher
        tick = self._live_rig.rig.tick
        since = None
        while not end.stop.is_set():
            self.queue.pending[0] = 0
            tracker.update()
            if self.paused != (self.pause_at == tick):
                self.paused = not self.paused
                since = end.now() if since is None else since
                word = "paused" if self.paused else "resumed"
                publisher.event(word, tick, word)
                publisher.publish(tick, end.now(), everything=self.paused)
            if self.pause_at in (tick, None):
                self._end_steps(f"{'paused' if self.paused else 'running'} at tick {tick}")
            if self.queue.waiting:
                self._execute_next(tick)
            elif end.sessions and not self.paused:
                break
            else:
                end.listen(end.now() + _IDLE_NS, lambda: end.session is not tracker.session)
                if end.now() >= publisher.due:
                    publisher.publish(tick, end.now())
        return 0 if since is None else end.now() - since

    def close(self) -> None:
        self._end_steps(f"the run ended at tick {self._live_rig.rig.tick}")
        self.queue.close()

    def _end_steps(self, message: str) -> None:
        if self._stepping:
            self._stepping.set_result({"tick": self._live_rig.rig.tick, "message": message, "warnings": []})
            self._stepping = None

    def _execute_next(self, tick: int) -> None:
        command, reply = self.queue.waiting.popleft()
        if isinstance(command, Change):
            try:
                reply.set_result(self.apply(command))
            except HilError as error:
                reply.set_exception(error)
        else:
            self._end_steps(f"another command cut the steps short at tick {tick}")
            self.pause_at = None if command.after is None else tick + command.after
            self._stepping = reply

    def apply(self, change: Change) -> Reply:
        """Apply a change at the present tick, report it, and return the reply to its sender."""
        rig = self._live_rig.rig
        tick, law = rig.tick, rig.law
        details = {**self._live_rig.apply(change), "warnings": change.warnings}
        if rig.law is not law:
            self._tracker.retune()
        self.changes += 1
        self._publisher.event("changed", tick, change.message, command=change.command, **details)
        self._log(f"tick {tick}: {change.message}")
        for warning in change.warnings:
            self._warn(warning)
        queued = details.get("starts", 0) > tick * rig.time_step
        later = f"; it waits for the move under way, until t = {details['starts']:g} s" if queued else ""
        return {"tick": tick, "message": f"{change.message}, at tick {tick}{later}", **details}
