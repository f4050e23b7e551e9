"""Run a rig without some of its parts, such as its controller, for comparison with the complete rig."""

import threading
from typing import NamedTuple

from hil.config.schema import Config, controller_of, controller_removed
from hil.config.wiring import ROLES
from hil.simulation.offline import Simulation
from hil.simulation.studies.bursts import Bursts
from hil.telemetry.decay import decay_rate
from hil.telemetry.trace import Spool, Trace

_COMPARED_S = 60.0


class Comparison(NamedTuple):
    """The run of a rig without its controller, and how fast the ringing decays with and without it, in 1/s."""

    alone: Trace | None = None
    decay_rate: float | None = None
    decay_rate_alone: float | None = None


def without_control(config: Config, duration: float, stop: threading.Event | None = None) -> Trace:
    """Simulate the config without its controller for `duration` seconds, and return the trace."""
    spool = Spool()
    simulation = Simulation(config.updated(controller_removed(config)), duration, spool.add, allow_unverified=False)
    simulation.run(stop or threading.Event())
    return spool.finish(simulation.rig.columns)


def compare_with_beam_alone(config: Config, bursts: Bursts | None, trace: Trace, duration: float) -> Comparison:
    """Compare `trace`, a run of `config` with `bursts` added, with the same run without the controller.

    The rates describe the free ringing from the initial state, which lasts until the first burst. A config with
    disturbances or moves of its own does not ring freely, and has no rates. A config without a controller has only
    its own rate.
    """
    rings_freely = not (config.disturbances or config.trajectory.waypoints)
    if controller_of(config).is_empty:
        return Comparison(decay_rate_alone=decay_rate(_before(trace, bursts)) if rings_freely else None)
    if bursts is None:
        alone = without_control(config, duration)
        return Comparison(alone, decay_rate(trace), decay_rate(alone)) if rings_freely else Comparison(alone)

    # The bursts only repeat, so the start of a long run is enough to compare with.
    duration = min(duration, max(_COMPARED_S, 2 * bursts.close_up(config)))
    alone = without_control(bursts.added_to(config), duration)
    if not rings_freely:
        return Comparison(alone)
    return Comparison(alone, decay_rate(_before(trace, bursts)), decay_rate(without_control(config, duration)))


def _before(trace: Trace, bursts: Bursts | None) -> Trace:
    """Return the rows of the trace until the first burst."""
    rows = trace["time"].searchsorted(bursts.start, "right") if bursts else None
    return {name: values[:rows] for name, values in trace.items()}


def feedforward_alone(config: Config) -> Trace:
    """Simulate the config's plan without feedback, on a straight, undisturbed beam with ideal electronics.

    After the last move has ended, the run continues for the duration of that move.
    """
    start, end = config.trajectory.spans[-1]
    chains = [
        f"{role}.{name}.{part}"
        for role in ROLES
        for name, table in getattr(config, role)
        for part in table.linear + table.nonlinear
    ]
    ideal = dict.fromkeys((*chains, "disturbances", "initial"))
    return without_control(config.updated(ideal), 2 * end - start)
