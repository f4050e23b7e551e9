"""A plant and its controller that run for a few ticks at a time, so that the ticks can be timed."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from hil.clients.launch import ControllerOptions, run_software_controller
from hil.config.schema import Config
from hil.host.controller_process import ControllerProcess
from hil.host.realtime import RealtimeSettings
from hil.link.transport.choice import plant_link
from hil.link.transport.sockets import ANY_LOCAL_PORT
from hil.server.launch import PlantOptions, start_plant
from hil.server.service import PlantService
from hil.server.stream.producer import SinkOptions

_PATIENT = {f"service.{key}": float("inf") for key in ("timeout", "lockstep_timeout", "max_lag")}
_WARM_UP_TICKS = 20


@contextmanager
def timing_run(
    config: Config,
    link_name: str,
    realtime: tuple[RealtimeSettings, RealtimeSettings],
    stop: threading.Event,
    lockstep: bool = False,
    endpoint: str = ANY_LOCAL_PORT,
) -> Iterator[PlantService]:
    """Start a plant and its controller, and yield the plant, connected and halted between two ticks.

    `realtime` is a pair: the real-time settings of the plant, and those of the controller.
    """
    config = config.updated({**_PATIENT, "service.late_policy": "hold", "service.overrun_policy": "catch-up"})
    terms = PlantOptions(None, lockstep, True, False, realtime[0], "workout", None)
    with ExitStack() as stack:
        link, controller_process = stack.enter_context(plant_link(link_name, endpoint)), None
        if not link.in_process:
            job = partial(
                run_software_controller, config, ControllerOptions(link.endpoint, True, False, realtime[1], link_name)
            )
            controller_process = stack.enter_context(ControllerProcess(job, lambda error: stop.set()))
        service = stack.enter_context(start_plant(config, terms, link, SinkOptions(), stop, lambda line: None)).service
        service.executor.process_commands()
        service.pacer.retime(0, 1000.0)
        service.advance(_WARM_UP_TICKS)
        if controller_process and controller_process.failure:
            raise controller_process.failure
        yield service


def missed_share(service: PlantService, rate: float, duration: float) -> float:
    """Run the plant for `duration` seconds at `rate` ticks a second, and return the fraction of deadlines missed.

    A tick that began late counts as one miss, and so does a tick whose answer did not come in time. One tick can
    therefore count twice, but the result is at most 1.
    """
    first, before = service.rig.tick, service.missed_replies + service.pacer.overruns
    service.pacer.retime(first - 1, rate)
    service.advance(first + max(round(rate * duration), 1))
    return min((service.missed_replies + service.pacer.overruns - before) / max(service.rig.tick - first, 1), 1.0)
