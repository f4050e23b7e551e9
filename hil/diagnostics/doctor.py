"""Which tick rates this machine holds on each link, found by running them."""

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
"""A rate holds if its share of missed deadlines is no further above the empty loop's."""

_HOPELESS = 0.5
_FIRST_RATE = {"in-process": 20_000}
_STRETCHES = 5
# At rest, so that missed answers cannot trip the run. A tick costs the same.
_AT_REST = {"initial": None, "disturbances": None, "trajectory": None, "sensor": None}

Step = dict[str, Any]
Measure = Callable[[float], tuple[float, float]]
"""From a rate to the share of deadlines missed at it, and the empty loop's."""


def climb(measure: Measure, first: float, needed: float) -> list[Step]:
    """Up from `first` until it is hopeless, and if no rate held, down until one does. `needed` is among them."""
    steps: dict[float, Step] = {}

    def take(rate: float) -> Step:
        missed, floor = measure(rate)
        holds = missed <= floor + MARGIN and missed < _HOPELESS
        steps[rate] = {"rate_hz": rate, "missed_share": missed, "floor_share": floor, "holds": holds}
        return steps[rate]

    for rate in sorted({needed, *(rate for rate in RATES if rate >= first)}):
        if take(rate)["missed_share"] >= _HOPELESS:
            break
    for rate in (rate for rate in reversed(RATES) if rate < first and rate not in steps):
        if not any(step["holds"] for step in steps.values()):
            take(rate)
    return [steps[rate] for rate in sorted(steps)]


def examine(
    config: Config, realtime: RealtimeSettings, duration: float, stop: threading.Event, log: Callable[[str], None]
) -> dict[str, Any]:
    """`duration` is that of each rate's run. Both ends share the `realtime`."""
    if not SUPPORTED or realtime.cpu is None:
        raise HilError("hil doctor measures the compiled loop, which needs 64-bit Linux")
    require_controller(config)
    needed = float(f"{config.service.speed / require_loop(config).time_step:.6g}")
    judged, fit = max(needed, RATES[0]), []
    config, facts, links, stalls = config.updated(_AT_REST), host_facts(realtime.cpu), {}, [0.0]
    began, stolen = time.monotonic(), stolen_seconds(realtime.cpu)
    with realtime_settings(realtime, None, lambda warning: log(f"warning: {warning}")) as granted:
        idle_loop_shares(RATES, 1e-3)
    for name in defaults.PLANT_LINKS:
        log(f"trying the {name} link")
        with timing_run(config, name, (realtime, realtime), stop) as service:

            def measure(rate: float) -> tuple[float, float]:
                """In turns with the empty loop, so that both meet the same load."""
                missed = floor = 0.0
                for _ in range(_STRETCHES):
                    missed += missed_share(service, rate, duration / _STRETCHES)
                    if stop.is_set() or not service.rig.running:
                        raise HilError(service.rig.trip_cause or "the measurement was stopped")
                    time.sleep(0.03)  # until the controller has stopped polling
                    (share,), stall = idle_loop_shares([rate], duration / _STRETCHES)
                    floor, stalls[0] = floor + share, max(stalls[0], stall)
                return missed / _STRETCHES, floor / _STRETCHES

            steps = climb(measure, _FIRST_RATE.get(name, 1000), judged)
        fit += [name for one in steps if one["rate_hz"] == judged and one["holds"]]
        links[name] = {"rate_hz": max((one["rate_hz"] for one in steps if one["holds"]), default=None), "steps": steps}
    facts["stolen_share"] = (stolen_seconds(realtime.cpu) - stolen) / (time.monotonic() - began)
    facts["longest_stall_s"] = stalls[0]
    verdict = {"links": links, "needed_hz": needed, "fit_links": fit}
    return {**verdict, "granted": granted, "machine": facts, "advice": advice(facts, realtime.cpu)}
