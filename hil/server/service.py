"""The plant service. It joins the rig, the link and the live commands to the real-time loop, and writes the summary."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from hil.config.schema import Config, require_loop
from hil.host.queue_logger import Warnings
from hil.host.realtime import no_garbage_collection
from hil.link.faults import FaultyLink
from hil.link.handshake import AdmissionPolicy, Handshake
from hil.link.plant_end import PlantEnd
from hil.link.transport.base import Transport
from hil.server.commands.executor import CommandExecutor
from hil.server.loop.monitor import ModelMonitor
from hil.server.loop.pacer import Pacer
from hil.server.loop.realtime_loop import run_ticks
from hil.server.loop.state import NO_TICK
from hil.server.session_tracker import SessionTracker
from hil.server.status import StatusPublisher
from hil.simulation.live_rig import LiveRig
from hil.simulation.rig import Rig
from hil.telemetry.histogram import Histogram
from hil.telemetry.payloads import Notify, Stats, Summary, ending
from hil.telemetry.ring import COUNTERS, Ring


class PlantService:
    """One run of the plant, against whichever controllers connect to `transport`.

    The tick's thread calls `log` and `notify`, so they must not block. With a `ring`, the loop writes its rows and its
    timings straight to that ring, and the rig must hand its other rows to the same ring.
    """

    def __init__(
        self,
        config: Config,
        rig: Rig,
        transport: Transport,
        admission: AdmissionPolicy,
        ticks: int | None,
        lockstep: bool,
        stop: threading.Event,
        log: Callable[[str], None],
        warnings: Warnings,
        notify: Notify,
        ring: Ring | None = None,
    ) -> None:
        self.rig = rig
        self.ticks = ticks
        self.live_rig = LiveRig(config, rig)
        self.conditions: Summary = {}
        """What the summary says of the link and the machine."""
        self._loop = require_loop(config)
        self._service = config.service
        self._warnings = warnings
        # Rows that nobody takes go to a ring of one row, so that the loop need not return to Python to empty its block.
        scratch = np.zeros(COUNTERS, np.int64), np.zeros((0 if rig.on_rows else 1, len(rig.columns)))
        self._ring = ring.arrays if ring else scratch
        lateness, round_trips = (Histogram(ring and ring.timings[name]) for name in ("lateness", "round_trip"))
        handshake = Handshake(transport, admission, rig.channels, config, lockstep, log)
        self.end = PlantEnd(transport, handshake, rig.channels, self._loop.delay_ticks, stop, log, round_trips)
        self.pacer = Pacer(self.end, self._loop, config.service, lockstep, self._sense, self._may_lend, lateness)
        self._faulty_link = FaultyLink(self.end)
        self._monitor = ModelMonitor(rig.channels, warnings.add)
        self._publisher = StatusPublisher(notify, self._loop.time_step, self._counters, self.live_rig.shape)
        self.tracker = SessionTracker(self.live_rig, self.end, self.pacer, self._monitor, self._publisher)
        self.executor = CommandExecutor(self.live_rig, self.end, self.tracker, self._publisher, log, warnings.add)
        warnings.forward(self._publisher.warn)
        self._phase = "waiting"
        self._began = self._paused_ns = 0
        self._fell_silent = False
        rig.warm_up()
        self._call_loop(last_tick=None)  # this only compiles the loop, which takes no tick until tick 0 is observed

    @property
    def state(self) -> str:
        return "paused" if self.executor.paused and self._phase != "ended" else self._phase

    @property
    def missed_replies(self) -> int:
        return int(self.pacer.state["missed"])

    def run(self, require_controller: bool = False) -> dict[str, Any]:
        """Wait for a controller, then run for `ticks` ticks, or until a stop request or a trip. Return the summary.

        With `require_controller`, the summary has an `error` unless a controller was connected and answering for the
        whole run.
        """
        self.executor.process_commands()
        self.advance(self.ticks)
        if require_controller and not self.end.stop.is_set():
            self._fell_silent = not self.end.await_answers(self._service.timeout)
        summary = self.finish()
        if require_controller and (absence := self._absence() if self.end.sessions else "no controller connected"):
            return {**summary, "error": f"{absence}, and --require-controller was given"}
        return summary

    def advance(self, until: int | None) -> bool:
        """Run to the tick `until`, or without end if it is None. Return False if the run was stopped or has tripped.

        The sensors are not read at `until`, so that a live change can still be applied at that tick.
        """
        rig = self.rig
        executor = self.executor
        state = self.pacer.state
        with no_garbage_collection():
            while rig.tick != until:
                self._observe()
                if not rig.running or state["tripped_by"] or self.end.stop.is_set():
                    return False
                if self.end.now() >= self._publisher.due:
                    self.tracker.update()
                    self._publisher.publish(rig.tick, self.end.now(), period=self.pacer.period)
                self._call_loop(min((tick for tick in (until, executor.pause_at) if tick is not None), default=None))
                if not rig.observed and rig.tick != until:
                    paused = executor.process_commands()
                    state["origin"] += paused
                    self._paused_ns += paused
        return rig.running

    def _call_loop(self, last_tick: int | None) -> None:
        """Run the compiled loop until it returns. Then report its rows, model errors, late ticks and late answers."""
        state = self.pacer.state
        overruns, late = state["overruns"], state["missed"] - state["unattended"]
        with self.pacer.running(last_tick, self._publisher.due) as loop:
            run_ticks(loop, self.rig.kernel, self._monitor.state, self._ring, self.executor.queue.pending)
        self.rig.flush()
        self._monitor.review()
        if state["first_overrun"] != NO_TICK:
            self._publisher.count_event("overrun", int(state["first_overrun"]), int(state["overruns"] - overruns))
        if state["first_missed"] != NO_TICK:
            count = state["missed"] - state["unattended"] - late
            self._publisher.count_event("late", int(state["first_missed"]), int(count))
        state["first_overrun"] = state["first_missed"] = NO_TICK

    def _observe(self) -> None:
        if self._phase == "waiting":
            self._publisher.event("started", 0, "the run began")
            self._phase = "running"
            self._began = self.pacer.start()
        if not self.rig.observed:
            self.rig.observe()
            self.rig.flush()

    def _sense(self, tick: int) -> None:
        """Send a tick's readings from Python, through any link faults."""
        if self.tracker.update():
            self.pacer.state["needs_python"] = True  # the running loop still holds the previous controller's law
        self._faulty_link.sense(self.live_rig.link_faults, self.rig.clock, tick, self.rig.readings_and_answers()[0])

    def _may_lend(self) -> bool:
        """Say whether compiled I/O may carry the next messages. Link faults and handshakes need Python's I/O."""
        faulty = self._faulty_link.is_active(self.live_rig.link_faults, self.rig.clock)
        return self.end.is_steady and self.end.session is self.tracker.session and not faulty

    def status(self) -> Stats:
        """Return the present counters and the controller's description. Any thread may call this."""
        return {**self._counters(), "controller": self.tracker.description}

    def _counters(self) -> Stats:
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
            **self._link_counts(),
        }

    def _link_counts(self) -> dict[str, int]:
        unattended = int(self.pacer.state["unattended"])
        missed = {"missed_replies": self.missed_replies, "unattended_ticks": unattended}
        return {**missed, "overruns": self.pacer.overruns, **self.end.counts()}

    def _absence(self) -> str | None:
        """Return a message if the controller was missing for some ticks, never answered in time, or stopped answering.

        Otherwise return None.
        """
        state, ticks = self.pacer.state, self.rig.tick
        missed = state["missed"] - state["injected"]
        if state["unattended"]:
            return f"{state['unattended']} of {ticks} ticks had no controller, so the beam ran at zero volts"
        if missed and missed >= ticks - self._loop.delay_ticks and state["acted"] == NO_TICK:
            return "no answer of the controller came in time, so the beam ran at zero volts"
        if self._fell_silent:
            return f"the controller answered nothing after tick {self.end.newest_answered}"
        return None

    def _verified(self, reason: str) -> bool | None:
        """Say whether every controller of the run was proved, and its answers matched its declared model.

        Return None if no controller connected. Add a warning if a controller was missing or silent, or if too few
        answers could be compared.
        """
        monitor = self._monitor
        monitor.judge()
        if absence := self._absence():
            self._warnings.add(absence)
        if few_compared := monitor.left_out > monitor.ticks:
            self._warnings.add(
                f"only {monitor.ticks} of {monitor.ticks + monitor.left_out} answers could be compared with the "
                "declared model, because the others came soon after ticks that had no answer; the run is not verified"
            )
        abandoned = self.pacer.state["unattended"] and not self.end.session and reason != "interrupted"
        return self.tracker.all_verified and not (abandoned or self._fell_silent or few_compared)

    def finish(self) -> dict[str, Any]:
        """End the run where it is, and return the summary."""
        rig = self.rig
        service = self._service
        monitor = self._monitor
        state = self.pacer.state
        self._observe()
        if rig.tick == self.ticks:
            self.pacer.finish(rig.tick)
        wall = (self.end.now() - self._began - self._paused_ns) / 1e9
        trip_cause = rig.trip_cause
        if late := state["tripped_by"]:
            trip_cause = f'tick {rig.tick} began {late / 1e6:.3g} ms late, and service.overrun_policy is "trip"'
        reason = "tripped" if trip_cause else "duration" if rig.tick == self.ticks else "interrupted"
        verified = self._verified(reason)
        self._phase = "ended"
        self._publisher.publish(rig.tick, self.end.now(), everything=True)
        self.end.dismiss(reason)
        self.executor.close()
        summary = {
            "stop_reason": reason,
            **rig.finish(),
            "trip_cause": trip_cause,
            "wall_s": wall,
            "paused_s": self._paused_ns / 1e9,
            "changes": self.executor.changes,
            "verified": verified,
            "proof": self.live_rig.controller.proof if verified else None,
            "model_mismatch": monitor.mismatch,
            "model_error": monitor.errors or None,
            "model_compared_ticks": monitor.ticks,
            "controller": self.tracker.last_name,
            "warnings": list(self._warnings.given),
            "lockstep": bool(state["lockstep"]),
            "speed": service.speed,
            "late_policy": service.late_policy,
            "overrun_policy": service.overrun_policy,
            "clock_error_s": None if state["lockstep"] else wall - rig.tick * self._loop.time_step / service.speed,
            "compiled_ticks": int(state["compiled_ticks"]),
            **self.conditions,
            "injected_misses": int(state["injected"]),
            "slipped_s": int(state["slipped"]) / 1e9,
            "lateness_us": self.pacer.lateness.microseconds(),
            "round_trip_us": self.end.round_trips.microseconds(),
            **self._link_counts(),
        }
        for last in ending(summary, self._loop.time_step):
            self._publisher.notify("events", last)
        return summary
