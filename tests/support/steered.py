"""Live commands to a plant on the fake clock, and a tunable controller written from docs/protocol.md alone."""

from pathlib import Path

import numpy as np

from hil.config.schema import controller_of
from hil.control.interface import PlantInterface
from hil.control.law import Law
from hil.errors import HilError
from hil.server.commands.dispatcher import Pause
from hil.simulation.changes import prepare
from hil.telemetry.payloads import run_info
from hil.telemetry.recorder import Recorder
from tests.support.fake_link import AdmitVerified, FakeLink, Script, serve

NAMES = ("angle", "deflection")


class Tunable(Script):
    """It runs the config's law until a `tune`, and from then on the formula in the protocol's page."""

    def __init__(self, link, config, tunable=True, **options):
        self.port = PlantInterface(config.loop.time_step, config.loop.coupling, (1.0, 1.0), (1.0, 1.0))
        self.own, self.tuning = Law(controller_of(config), self.port), None
        hello = {"model": config.controller.model_dump(exclude_none=True), "tunable": tunable}
        super().__init__(link, law=self.answer, hello=hello, ready={"feedthrough": self.own.feedthrough}, **options)

    def receive(self, message):
        self.tuning = message[2] if message[0] == "tune" else self.tuning
        super().receive(message)

    def answer(self, tick, charges):
        if self.tuning is None:
            return self.own.answer(charges)
        return [
            self.step(self.tuning[name], y) if name in self.tuning else 0
            for name, y in zip(NAMES, charges, strict=True)
        ]

    @staticmethod
    def step(law, y):
        motion, state = 0 if law["last"] is None else y - law["last"], np.array(law["state"])
        if law["last"] is not None and len(state):
            state = state + (np.array(law["change"]) @ state + np.array(law["input"]) * motion)
        law["state"], law["last"] = state, y
        return -float(law["k"] * y + law["per_motion"] * motion + np.array(law["output"]) @ state)


class Steered:
    """With 1 ms ticks, a command posted `at` tick n lands on it."""

    def __init__(self, config, **controller):
        self.config, self.link, self.replies = config, FakeLink(), []
        self.script = Tunable(self.link, config, **controller)

    def at(self, tick, command, **arguments):
        def post():
            service = self.link.service
            try:
                order = prepare(self.config, service.live_rig.rig_status(), {"command": command, **arguments})
                self.replies.append(service.executor.queue.post(order))
            except HilError as error:
                self.replies.append(error)

        self.link.at(tick - 0.95, post)
        return self

    def pause(self, milliseconds, after):
        self.link.at(milliseconds, lambda: self.replies.append(self.link.service.executor.queue.post(Pause(after))))
        return self

    def run(self, ticks, lockstep=False):
        return serve(self.link, self.config, ticks, lockstep, AdmitVerified)


def record(run, config, name="run.mcap", rows=slice(None)):
    recorder = Recorder(Path(name), False, run_info(config, "fake", run.layout))
    for event in run.events:
        recorder.add_message("events", event)
    recorder.add(
        np.column_stack([run.trace.get(name, run.trace["tick"] * np.nan) for name in run.layout.columns])[rows]
    )
    recorder.close()
    return name
