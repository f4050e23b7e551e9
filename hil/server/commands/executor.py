"""The tick's side of the live commands: changes, pauses and single steps."""

from collections.abc import Callable
from concurrent.futures import Future

from hil.errors import HilError
from hil.link.plant_end import PlantEnd
from hil.server.commands.dispatcher import CommandQueue
from hil.server.session_tracker import SessionTracker
from hil.server.status import StatusPublisher
from hil.simulation.live_rig import Change, LiveRig
from hil.telemetry.notes import Note

_IDLE_NS = 5_000_000  # how often a plant that is waiting or paused looks for commands


class CommandExecutor:
    def __init__(
        self,
        live_rig: LiveRig,
        end: PlantEnd,
        tracker: SessionTracker,
        status_publisher: StatusPublisher,
        log: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self.queue = CommandQueue()
        self.pause_at: int | None = None
        self.paused = False
        self.changes = 0
        self._live_rig, self._end, self._tracker, self._status_publisher = live_rig, end, tracker, status_publisher
        self._log, self._warn = log, warn
        self._stepping: Future[Note] | None = None

    def process_commands(self) -> int:
        """Carry out the commands, with the beam at a tick that is yet to be sensed.

        It stays for as long as the run is paused or has never had a controller. Returns the nanoseconds paused.
        """
        end, tracker, status_publisher, tick, since = (
            self._end,
            self._tracker,
            self._status_publisher,
            self._live_rig.rig.tick,
            None,
        )
        while not end.stop.is_set():
            tracker.update()
            if self.paused != (self.pause_at == tick):
                self.paused, since = not self.paused, end.now() if since is None else since
                word = "paused" if self.paused else "resumed"
                status_publisher.event(word, tick, word)
                status_publisher.publish(tick, end.now(), everything=self.paused)
            if self.pause_at in (tick, None):
                self._end_steps(f"{'paused' if self.paused else 'running'} at tick {tick}")
            if self.queue.waiting:
                self._obey(tick)
            elif end.sessions and not self.paused:
                break
            else:
                end.listen(end.now() + _IDLE_NS, lambda: end.session is not tracker.session)
                if end.now() >= status_publisher.due:
                    status_publisher.publish(tick, end.now())
        return 0 if since is None else end.now() - since

    def close(self) -> None:
        self._end_steps(f"the run ended at tick {self._live_rig.rig.tick}")
        self.queue.close()

    def _end_steps(self, message: str) -> None:
        if self._stepping:
            self._stepping.set_result({"tick": self._live_rig.rig.tick, "message": message, "warnings": []})
            self._stepping = None

    def _obey(self, tick: int) -> None:
        order, reply = self.queue.waiting.popleft()
        if isinstance(order, Change):
            try:
                reply.set_result(self.apply(order))
            except HilError as error:
                reply.set_exception(error)
        else:
            self._end_steps(f"another command cut the steps short at tick {tick}")
            self.pause_at, self._stepping = None if order.after is None else tick + order.after, reply

    def apply(self, change: Change) -> Note:
        rig, tick = self._live_rig.rig, self._live_rig.rig.tick
        law, details = rig.law, {**self._live_rig.apply(change), "warnings": change.warnings}
        if rig.law is not law:
            self._tracker.retune()
        self.changes += 1
        self._status_publisher.event("changed", tick, change.message, command=change.command, **details)
        self._log(f"tick {tick}: {change.message}")
        for warning in change.warnings:
            self._warn(warning)
        queued = details.get("starts", 0) > tick * rig.port.time_step
        later = f"; it waits for the move under way, until t = {details['starts']:g} s" if queued else ""
        return {"tick": tick, "message": f"{change.message}, at tick {tick}{later}", **details}
