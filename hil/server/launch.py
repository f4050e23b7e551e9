"""Starting the plant process: its sockets, its child processes and its service."""

import math
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from hil.config.schema import Config, require_beam, require_controller, require_loop
from hil.errors import InputError
from hil.host.queue_logger import Warnings
from hil.host.realtime import Claim, claimed, described, throttled_share
from hil.link.transport.base import Link
from hil.link.transport.in_process import InProcess
from hil.link.transport.keys import OPEN, Guard
from hil.server.commands.socket import CommandPort
from hil.server.stream.producer import Feed, Outlets
from hil.server.worker import Checker
from hil.telemetry import ring
from hil.telemetry.columns import row_columns
from hil.telemetry.histogram import Unkept
from hil.telemetry.notes import PLACES, run_info

if TYPE_CHECKING:
    from hil.server.service import PlantService

_FILES = ("output", "trace")
_AWAKE_NS = 5_000_000  # a plant with a core of its own polls through such a wait, so the core never has to wake
_RESTLESS_HZ = 3000


@dataclass(frozen=True)
class PlantTerms:
    """What a plant's run is told besides its config."""

    duration: float | None
    lockstep: bool
    allow_unverified: bool
    require_verified: bool
    claim: Claim
    name: str
    commands: str | None
    or_any_port: bool = False
    guard: Guard = OPEN
    require_controller: bool = False

    def ticks(self, config: Config) -> int | None:
        loop = require_loop(config)
        return None if self.duration is None or self.duration == math.inf else loop.ticks_in(self.duration)


@dataclass(frozen=True)
class Plant:
    """One that is built, compiled and ready for its first controller."""

    service: "PlantService"
    feed: Feed | None
    telemetry: str | None
    commands: str | None
    require_controller: bool

    def run(self) -> dict[str, Any]:
        """The summary, with what became of the rows. Its `error` says why any are missing from the output."""
        summary = self.service.run(self.require_controller)
        if not self.feed:
            return {**summary, "dropped": {}, "output": None}
        report = self.feed.finish()
        dropped, errors = report["dropped"], [*filter(None, [summary.get("error")]), *report["errors"]]
        errors += [
            f"the {name} lacks {dropped[name]} ticks: the disk fell behind" for name in _FILES if dropped.get(name)
        ]
        summary |= {"dropped": dropped, "output": report["output"]}
        return {**summary, "error": "\n".join(errors)} if errors else summary


@contextmanager
def start_plant(
    config: Config,
    terms: PlantTerms,
    link: Link,
    outlets: Outlets,
    stop: threading.Event,
    log: Callable[[str], None],
) -> Iterator[Plant]:
    length, cpu = require_beam(config).length, terms.claim.cpu
    rate = config.service.speed / require_loop(config).time_step
    own = require_controller(config) if link.in_process else None
    if own and terms.lockstep:
        raise InputError("with the controller in the plant's process, lockstep is hil simulate; use that instead")
    ticks = terms.ticks(config)
    with ExitStack() as stack:
        port = (
            stack.enter_context(CommandPort(terms.commands, terms.or_any_port, terms.guard)) if terms.commands else None
        )
        checker = stack.enter_context(Checker(cpu))
        info = run_info(config, terms.name, row_columns(config, full=True))
        info |= {"lockstep": terms.lockstep, "places": [share * length for share in PLACES]}
        rows = ring.rows_for(rate)
        wanted = outlets.telemetry or outlets.output or outlets.spool
        feed = stack.enter_context(Feed(info, outlets, terms.guard, rows, cpu, log)) if wanted else None
        # Imported only now, so that this process and its children load their libraries side by side.
        from hil.analysis.margins import instability
        from hil.control.law import Law
        from hil.server.admission import ModelGate
        from hil.server.commands.dispatcher import Steering
        from hil.server.service import PlantService
        from hil.simulation.changes import prepare_pickled
        from hil.simulation.rig import Rig

        telemetry = feed.ready() if feed else None
        rig = Rig(config, feed.ring.add if feed else None, full=True)
        rig.warm_up()
        warnings = Warnings(log)
        for warning in rig.warnings + instability(rig.hardware, config.controller):
            warnings.add(warning)
        gate = ModelGate(checker, rig, terms.allow_unverified, terms.require_verified, warnings.add)
        stack.callback(gate.close)
        notify = feed.notify if feed else lambda topic, payload: None
        service = PlantService(config, rig, link, gate, ticks, terms.lockstep, stop, log, warnings, notify)
        if feed:
            service.pacer.lateness.cells = feed.ring.timings["lateness"]
            service.end.round_trips.cells = feed.ring.timings["round_trip"]
        if isinstance(link, InProcess) and own:
            link.join(own, Law(own, rig.port).feedthrough, lambda: rig.answer)
            service.bench.has_link, service.end.round_trips = False, Unkept()
        if port:
            prepare = partial(checker.call, prepare_pickled, pickle.dumps(config))
            steering = Steering(info["run"], service.helm.inbox, service.status, service.bench.situation, prepare)
            stack.callback(steering.close)
            port.serve(steering.submit)

        if cpu is not None and not terms.lockstep:
            link.awake_ns = max(link.awake_ns, _AWAKE_NS)
        service.compile_loop(link, feed.ring if feed else ring.unread(len(rig.columns)))
        granted = stack.enter_context(claimed(terms.claim, link, warnings.add))
        service.conditions = {"link": link.name, "granted": granted}
        if granted["priority"] and (share := throttled_share()) and rate > _RESTLESS_HZ:
            warnings.add(
                f"at this rate the tick never sleeps, and Linux may stop a real-time thread that does not for "
                f"{share:.0%} of each second; set the sysctl kernel.sched_rt_runtime_us to -1, or leave --priority out"
            )

        plant = Plant(service, feed, telemetry, port.endpoint if port else None, terms.require_controller)
        if sockets := [f"{name} on {at}" for name in ("telemetry", "commands") if (at := getattr(plant, name))]:
            log(", ".join(sockets))
        if terms.guard.secret:
            log(f"every socket is encrypted, and admits {len(set(terms.guard.allowed))} client keys")
        pace = f"{'in lockstep' if terms.lockstep else f'at {rate:g} Hz'} {described(granted)}".strip()
        if own:
            log(f"running {pace}, with the config's controller in this process")
        else:
            log(f"listening on {link.endpoint}, to run {pace} once a controller is ready")
        yield plant
