"""Measure which tick rates this machine can sustain on each link, by running the plant at those rates."""

import threading
import time
from collections.abc import Callable
from typing import Any

from hil import defaults
from hil.config.schema import Config, require_controller, require_loop
from hil.diagnostics.idle_loop import idle_loop_shares
from hil.diagnostics.machine import advice, host_facts, stolen_seconds
from hil.diagnostics.timing_run import missed_share, timing_run
from hil.errors import HilError
from hil.host.realtime import RealtimeSettings, realtime_settings
from hil.link.transport.compiled_io import SUPPORTED

RATES = tuple(step * 10**power for power in range(2, 7) for step in (1, 2, 5))
MARGIN = 0.01
"""A rate holds if its share of missed deadlines exceeds the idle loop's share by at most this much."""

_HOPELESS = 0.5
_FIRST_RATE = {"in-process": 20_000}
_STRETCHES = 5

Step = dict[str, Any]
Measure = Callable[[float], tuple[float, float]]
"""A function that takes a tick rate, and returns the shares of deadlines missed by the plant and by the idle loop."""


def climb(measure: Measure, first: float, needed: float) -> list[Step]:
    """Measure rising tick rates from `first`, until half of the deadlines are missed. Return the results by rate.

    The rates are the standard `RATES` and the rate `needed`. A rate passes if the plant misses fewer than half of its
    deadlines, and at most `MARGIN` more than an idle loop misses. If no rate passes, lower rates are measured until one
    passes.
    """
    steps: dict[float, Step] = {}

    def take(rate: float) -> Step:
        missed, idle = measure(rate)
        holds = missed <= idle + MARGIN and missed < _HOPELESS
        steps[rate] = {"rate_hz": rate, "missed_share": missed, "floor_share": idle, "holds": holds}
        return steps[rate]

    for rate in sorted({needed, *(rate for rate in RATES if rate >= first)}):
        if take(rate)["missed_share"] >= _HOPELESS:
            break
    for rate in (rate for rate in reversed(RATES) if rate < first and rate not in steps):
        if not any(step["holds"] for step in steps.values()):
            take(rate)
    return [steps[rate] for rate in sorted(steps)]


def at_rest(config: Config) -> Config:
    """Return the config without anything that moves the beam, so that missed answers cannot trip the run.

    A tick takes the same time as with motion.
    """
    return config.updated({"initial": None, "disturbances": None, "trajectory": None, **config.sensor.noise_removed()})


def examine(
    config: Config, realtime: RealtimeSettings, duration: float, stop: threading.Event, log: Callable[[str], None]
) -> dict[str, Any]:
    """Return the report of `hil doctor`: the tick rates that each link sustains, facts about the machine, and advice.

    Each rate runs for `duration` seconds. The plant and the controller both use the `realtime` settings.
    """
    if not SUPPORTED or realtime.cpu is None:
        raise HilError("hil doctor measures compiled I/O, which needs 64-bit Linux")
    require_controller(config)
    needed = float(f"{config.service.speed / require_loop(config).time_step:.6g}")
    judged = max(needed, RATES[0])
    config = at_rest(config)
    facts = host_facts(realtime.cpu)
    links = {}
    fit_links = []
    stalls = [0.0]
    began = time.monotonic()
    stolen = stolen_seconds(realtime.cpu)
    with realtime_settings(realtime, None, lambda warning: log(f"warning: {warning}")) as granted:
        idle_loop_shares(RATES, 1e-3)
    for name in defaults.PLANT_LINKS:
        log(f"trying the {name} link")
        with timing_run(config, name, (realtime, realtime), stop) as service:

            def measure(rate: float) -> tuple[float, float]:
                """Return the fractions of deadlines that the plant and an idle loop miss at this tick rate.

                The two take turns in short runs, so that the machine's other load affects both equally.
                """
                missed = idle = 0.0
                for _ in range(_STRETCHES):
                    missed += missed_share(service, rate, duration / _STRETCHES)
                    if stop.is_set() or not service.rig.running:
                        raise HilError(service.rig.trip_cause or "the measurement was stopped")
                    time.sleep(0.03)  # until the controller has stopped polling
                    (share,), stall = idle_loop_shares([rate], duration / _STRETCHES)
                    idle += share
                    stalls.append(stall)
                return missed / _STRETCHES, idle / _STRETCHES

            steps = climb(measure, _FIRST_RATE.get(name, 1000), judged)
        held = [step["rate_hz"] for step in steps if step["holds"]]
        links[name] = {"rate_hz": max(held, default=None), "steps": steps}
        if judged in held:
            fit_links.append(name)
    facts["stolen_share"] = (stolen_seconds(realtime.cpu) - stolen) / (time.monotonic() - began)
    facts["longest_stall_s"] = max(stalls)
    verdict = {"links": links, "needed_hz": needed, "fit_links": fit_links}
    return {**verdict, "granted": granted, "machine": facts, "advice": advice(facts, realtime.cpu)}
