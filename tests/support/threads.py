"""A plant in this process on a real link, and a controller for it in a thread."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

from hil.clients.controller import SoftwareController
from hil.config.schema import controller_of
from hil.host.queue_logger import Warnings
from hil.link.law_responder import RigLawResponder
from hil.link.transport.choice import controller_link, plant_link
from hil.server.service import PlantService
from hil.simulation.rig import Rig
from hil.telemetry.ring import Ring
from hil.telemetry.trace import as_trace
from tests.support.fake_link import AdmitVerified
from tests.support.processes import ANY_PORT, PATIENCE_S
from tests.support.rigs import layout_of

PATIENT = {"service.timeout": float("inf"), "service.lockstep_timeout": float("inf"), "service.late_policy": "wait"}


def built_in(config, link):
    def control(endpoint, stop):
        with controller_link(link, endpoint) as end:
            return SoftwareController(end, controller_of(config), stop, lambda line: None).run(stay=False)

    return control


@contextmanager
def plant(config, ticks, link, control=None, lockstep=True):
    """`control` takes the endpoint and a stop request. Afterwards the result has the `trace` and what it `returned`."""
    columns, stop, notes = layout_of(config).columns, threading.Event(), []
    ring = Ring(len(columns), min((ticks or 1 << 17) + 1, 1 << 17))
    rig = Rig(config, ring.add, full=True)
    with ExitStack() as stack:
        stack.enter_context(open(ring.descriptor))  # noqa: PTH123
        pool = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(stop.set)
        opened = stack.enter_context(closing(plant_link(link, ANY_PORT)))
        reports = lambda line: None, Warnings(lambda line: None), lambda *note: notes.append(note)
        service = PlantService(config, rig, opened, AdmitVerified(rig), ticks, lockstep, stop, *reports, ring)
        if opened.in_process:
            opened.join(RigLawResponder(controller_of(config), lambda: rig.readings_and_answers()[1].tolist()))
        else:
            far = pool.submit(control, opened.endpoint, stop)
            far.add_done_callback(lambda done: done.exception() and stop.set())
        yield (run := SimpleNamespace(service=service, endpoint=opened.endpoint, notes=notes))
        run.returned = None if opened.in_process else far.result(PATIENCE_S)
    run.trace = as_trace(ring.read(0, ring.written), columns)


def served(*terms, **options):
    with plant(*terms, **options) as run:
        run.summary = run.service.run()
    return run
