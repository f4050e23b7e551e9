"""A whole closed-loop tick of the bimorph in lockstep, on each link, against echoes that do nothing else."""

import math
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import hil
from benchmarks.echo import Exchanges, pyzmq_echo, raw_echo
from benchmarks.report import figure, ratios, table
from hil.diagnostics.timing_run import timing_run
from hil.host.realtime import RealtimeSettings, usable_cpus

ROUNDS, BLOCKS, TICKS = 15, 9, 200
PYZMQ, FLOOR, MACHINE = "plain pyzmq and msgpack echo", "raw socket echo, the floor", "raw socket echo, compiled"
LIBZMQ, DIRECT = "a tick over libzmq", "a tick over `--link direct`"
RATIOS = {
    "direct ÷ floor": (DIRECT, FLOOR),
    "direct ÷ compiled floor": (DIRECT, MACHINE),
    "pyzmq echo ÷ direct": (PYZMQ, DIRECT),
    "libzmq ÷ pyzmq echo": (LIBZMQ, PYZMQ),
}


@contextmanager
def closed_loop(link: str, endpoint: str, cpu: int) -> Iterator[Callable[[int], Exchanges]]:
    config = hil.load_config("bimorph", {"disturbances": [{"target": "tip-force", "kind": "noise", "amplitude": 0.01}]})
    with timing_run(
        config, link, (RealtimeSettings(), RealtimeSettings(cpu)), threading.Event(), True, endpoint
    ) as service:
        yield lambda count: lambda ticks: service.advance(service.rig.tick + ticks)
        offline = hil.simulate(config, service.rig.tick * service.rig.time_step).summary["energy"]["beam"]
        if service.missed_replies or service.rig.beam_energy != offline:
            sys.exit(f"the run over {link} is not the one that hil simulate gives")


def in_turns(scheme: str, far_cpu: int, rounds: int) -> dict[str, list[float]]:
    """For each round, the median of its blocks' microseconds an exchange."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        places = iter("tcp://127.0.0.1:*" if scheme == "tcp" else f"ipc://{folder}/{name}" for name in "abcde")
        entrants = {
            PYZMQ: stack.enter_context(pyzmq_echo(next(places), far_cpu)),
            FLOOR: stack.enter_context(raw_echo("python", next(places), far_cpu)),
            MACHINE: stack.enter_context(raw_echo("compiled", next(places), far_cpu)),
            LIBZMQ: stack.enter_context(closed_loop("libzmq", next(places), far_cpu)),
            DIRECT: stack.enter_context(closed_loop("direct", next(places), far_cpu)),
        }
        times: dict[str, list[float]] = {name: [] for name in entrants}
        for _ in range(rounds):
            for name, wake in entrants.items():
                exchanges, blocks = wake(BLOCKS * TICKS), []
                for _ in range(BLOCKS):
                    began = time.perf_counter()
                    exchanges(TICKS)
                    blocks.append(1e6 * (time.perf_counter() - began) / TICKS)
                times[name].append(statistics.median(blocks))
                time.sleep(0.05)  # until its far end has stopped polling
    return times


def measure(scale: float) -> str:
    cpus, found = usable_cpus(), {}
    os.sched_setaffinity(0, cpus[-1:])
    try:
        for scheme in ("tcp", "ipc"):
            for placing, cpu in (("one core", cpus[-1]), ("two cores", cpus[0])):
                found[f"{scheme}, {placing}"] = in_turns(scheme, cpu, math.ceil(ROUNDS * scale))
    finally:
        os.sched_setaffinity(0, cpus)
    rows = [
        [f"{name}, µs", *(figure(statistics.median(times[name])) for times in found.values())]
        for name in (PYZMQ, FLOOR, MACHINE, LIBZMQ, DIRECT)
    ]
    for label, (one, other) in RATIOS.items():
        medians = (statistics.median(ratios(times[one], times[other])) for times in found.values())
        rows.append([f"**{label}**", *(f"{median:.2f}" for median in medians)])
    return table(["", *found], rows)
