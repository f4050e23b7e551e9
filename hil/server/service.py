"""The plant service: the rig, a controller across the link, a pacer between them, and live commands."""

import math
import threading
from collections.abc import Callable
from typing import Any

from hil.config.schema import Config, require_loop
from hil.host.queue_logger import Warnings
from hil.host.realtime import no_garbage_collection
from hil.link.faults import FaultyLink
from hil.link.handshake import AdmissionPolicy, Handshake
from hil.link.plant_end import NEVER_SENT, PlantEnd
from hil.link.transport.base import Link, Transport
from hil.link.transport.compiled_io import SUPPORTED
from hil.server.commands.executor import CommandExecutor
from hil.server.loop.monitor import ModelMonitor
from hil.server.loop.pacing import Lockstep, Pacer, RealTime
from hil.server.loop.runner import LONGEST_PERIOD_NS, MOST_DELAY_TICKS, Sprinter
from hil.server.session_tracker import SessionTracker
from hil.server.status import StatusPublisher
from hil.simulation.live_rig import LiveRig
from hil.simulation.rig import Rig
from hil.telemetry.notes import Note, Notify, ending
from hil.telemetry.ring import Ring


class PlantService:
    def __init__(
        self,
        config: Config,
        rig: Rig,
        transport: Transport,
        policy: AdmissionPolicy,
        ticks: int | None,
        lockstep: bool,
        stop: threading.Event,
        log: Callable[[str], None],
        warnings: Warnings,
        notify: Notify,
    ) -> None:
        """`log` and `notify` are called from the tick, so they must not block."""
        self.rig, self.ticks, self.live_rig = rig, ticks, LiveRig(config, rig)
        self.missed_replies = self.unattended_ticks = self.compiled_ticks = 0
        self.conditions: Note = {}
        """What the summary is to say of the link and the machine."""
        self._sprinter: Sprinter | None = None
        self._warnings, self._monitor = warnings, ModelMonitor(config, rig.port, warnings.add)
        self._loop, self._service, self._lockstep = require_loop(config), config.service, lockstep
        self.end = PlantEnd(transport, Handshake(transport, policy, rig.port, config, lockstep, log), stop, log)
        self.pacer: Pacer = (Lockstep if lockstep else RealTime)(self.end, self._loop, self._service, self._sense)
        self._status_publisher = StatusPublisher(notify, self._loop.time_step, self._counters, self.live_rig.shape)
        self.tracker = SessionTracker(self.live_rig, self.end, self._monitor, self._status_publisher)
        self.executor = CommandExecutor(
            self.live_rig, self.end, self.tracker, self._status_publisher, log, warnings.add
        )
        warnings.forward(self._status_publisher.warn)
        self._link = FaultyLink(self.end, self._loop, self._service)
        self._phase, self._running, self._began, self._paused_ns = "waiting", True, 0, 0
        self._fell_silent = False

    @property
    def state(self) -> str:
        return "paused" if self.executor.paused and self._phase != "ended" else self._phase

    def run(self, require_controller: bool = False) -> dict[str, Any]:
        """Wait for a controller, then run for `ticks`, or until stopped or tripped. Returns the summary.

        With `require_controller`, the summary has an `error` unless a controller was at work from start to end.
        """
        self.executor.process_commands()
        self.advance(self.ticks)
        if require_controller and not self.end.stop.is_set():
            self._fell_silent = not self.end.await_answers(self._service.timeout)
        summary = self.finish()
        if require_controller and (absence := self._absence() if self.end.sessions else "no controller connected"):
            return {**summary, "error": f"{absence}, and --require-controller was given"}
        return summary

    def _absence(self) -> str | None:
        """Say how the run lacked a controller, or return None if it did not."""
        ticks, missed = self.rig.tick, self.missed_replies - self._link.lost
        if self.unattended_ticks:
            return f"{self.unattended_ticks} of {ticks} ticks had no controller, so the beam ran at zero volts"
        if missed and missed >= ticks - self._loop.delay_ticks:
            return "no answer of the controller came in time, so the beam ran at zero volts"
        if self._fell_silent:
            return f"the controller answered nothing after tick {self.end.newest_answered}"
        return None

    def advance(self, until: int | None) -> bool:
        """Run to that tick and leave it unsensed, so that a change can land on it. Returns False if it ended first."""
        end, rig, status_publisher = self.end, self.rig, self._status_publisher
        if rig.tick == until:
            return self._running
        with no_garbage_collection():
            self._observe()
            while self._running and rig.tick != until and (self._sprint(until) or self._tick(until)):
                if end.now() >= status_publisher.due and rig.observed:
                    self.tracker.update()
                    status_publisher.publish(
                        rig.tick, end.now(), period=math.inf if self._lockstep else self.pacer.schedule()[1]
                    )
        return self._running and rig.tick == until

    def compile_loop(self, link: Link, ring: Ring) -> None:
        """Leave the ordinary ticks to compiled code, which writes their rows straight to `ring`."""
        if SUPPORTED and self._loop.delay_ticks <= MOST_DELAY_TICKS and self.pacer.schedule()[1] <= LONGEST_PERIOD_NS:
            self._sprinter = Sprinter(link, ring, self.rig, self.end, self.pacer, self._monitor, self.executor.queue)

    def _sprint(self, until: int | None) -> bool:
        """Returns False if the next tick is not an ordinary one. So is the last before a halt."""
        sprinter, end, rig, overruns = self._sprinter, self.end, self.rig, self.pacer.overruns
        if not sprinter or not self._link.clear or any(fault.stop > rig.clock for fault in self.live_rig.link_faults):
            return False
        end.listen(0)
        if end.stop.is_set() or end.session is not self.tracker.session:
            return False
        halts = [tick - 1 for tick in (until, self.executor.pause_at) if tick is not None]
        first, rested = rig.tick, sprinter.run(min(halts, default=None), self._status_publisher.due)
        self.compiled_ticks += rig.tick - first
        if self.pacer.overruns != overruns:
            self._status_publisher.count_event("overrun", sprinter.first_overrun, self.pacer.overruns - overruns)
        if rested:
            self._running = rig.running
        return rested

    def _tick(self, until: int | None) -> bool:
        """Take one, whatever happens in it. Returns False if the run is to stop instead."""
        rig, pacer, executor, tick, overruns = self.rig, self.pacer, self.executor, self.rig.tick, self.pacer.overruns
        if not (outcome := pacer.exchange(tick)):
            return False
        self._monitor.compare(rig.charges, rig.answer, outcome[0], outcome[1] or outcome[0] is NEVER_SENT)
        drive, missed = self._link.deliver(tick, *outcome)
        if missed:
            self._count_miss(tick)
        if pacer.overruns != overruns:
            self._status_publisher.count_event("overrun", tick)
        if tick + 1 == until:
            rig.step(drive, missed, halt=True)
        elif executor.queue.waiting or tick + 1 == executor.pause_at:
            rig.step(drive, missed, halt=True)
            pacer.postpone(paused := executor.process_commands())
            self._paused_ns += paused
            self._observe()
        else:
            self._running = rig.step(drive, missed)
            rig.flush()
        return True

    def _observe(self) -> None:
        if self._phase == "waiting":
            self._status_publisher.event("started", 0, "the run began")
            self._phase, self._began = "running", self.pacer.start()
        if not self.rig.observed:
            self._running = self.rig.observe()
            self.rig.flush()

    def status(self) -> Note:
        """For any thread."""
        return {**self._counters(), "controller": self.tracker.description}

    def _counters(self) -> Note:
        tick = self.rig.tick
        return {
            "state": self.state,
            "tick": tick,
            "time": tick * self._loop.time_step,
            "beam_energy": self.rig.beam_energy,
            "tip_mass": self.live_rig.tip_mass,
            "snapshots": list(self.live_rig.snapshots),
            "faults": self.live_rig.faults(),
            "verified": self.tracker.verified,
            "model_mismatch": self._monitor.session_mismatch,
            "run_model_mismatch": self._monitor.mismatch,
            "missed_replies": self.missed_replies,
            "unattended_ticks": self.unattended_ticks,
            "overruns": self.pacer.overruns,
            **self.end.counts(),
        }

    def _count_miss(self, tick: int) -> None:
        self.missed_replies += 1
        if self.end.session:
            self._status_publisher.count_event("late", tick)
        else:
            self.unattended_ticks += 1

    def _sense(self, tick: int) -> None:
        self.tracker.update()
        self._link.sense(self.live_rig.link_faults, self.rig.clock, tick, self.rig.charges)

    def finish(self) -> dict[str, Any]:
        """End the run where it is, and return the summary."""
        rig, service, monitor, ticks = self.rig, self._service, self._monitor, self.rig.tick
        self._observe()
        if ticks == self.ticks:
            self.pacer.finish(ticks)
        wall = (self.end.now() - self._began - self._paused_ns) / 1e9
        trip_cause = rig.trip_cause or self.pacer.trip_cause
        reason = "tripped" if trip_cause else "duration" if ticks == self.ticks else "interrupted"
        monitor.judge()
        if absence := self._absence():
            self._warnings.add(absence)
        abandoned = self.unattended_ticks and not self.end.session and reason != "interrupted"
        self._phase = "ended"
        self._status_publisher.publish(ticks, self.end.now(), everything=True)
        self.end.dismiss(reason)
        self.executor.close()
        summary = {
            "stop_reason": reason,
            **rig.finish(),
            "trip_cause": trip_cause,
            "wall_s": wall,
            "paused_s": self._paused_ns / 1e9,
            "changes": self.executor.changes,
            "verified": self.tracker.all_verified and not (abandoned or self._fell_silent),
            "model_mismatch": monitor.mismatch,
            "model_error": monitor.errors or None,
            "model_compared_ticks": monitor.ticks,
            "controller": self.tracker.last_name,
            "warnings": list(self._warnings.given),
            "lockstep": self._lockstep,
            "speed": service.speed,
            "late_policy": service.late_policy,
            "overrun_policy": service.overrun_policy,
            "clock_error_s": None if self._lockstep else wall - ticks * self._loop.time_step / service.speed,
            "missed_replies": self.missed_replies,
            "unattended_ticks": self.unattended_ticks,
            "overruns": self.pacer.overruns,
            "compiled_ticks": self.compiled_ticks,
            **self.conditions,
            "injected_misses": self._link.lost,
            "slipped_s": self.pacer.slipped / 1e9,
            "lateness_us": self.pacer.lateness.microseconds(),
            "round_trip_us": self.end.round_trips.microseconds(),
            **self.end.counts(),
        }
        for last in ending(summary, self._loop.time_step):
            self._status_publisher.notify("events", last)
        return summary
