"""The whole beam's deflection through a run, which a trace does not hold."""

from dataclasses import dataclass

import numpy as np

from hil.config.schema import Config
from hil.numerics.arrays import Floats
from hil.simulation.offline import Simulation
from hil.telemetry.trace import Spool, Trace

_TIMES, _PLACES = 1000, 41


@dataclass(frozen=True, eq=False)
class Motion:
    time: Floats
    x: Floats
    deflection: Floats
    """By place, then time."""
    trace: Trace
    """Of the longer run."""


def record_motion(config: Config, duration: float, longer: int) -> Motion:
    """Sample u(t, x) for `duration`, then run on until `longer` times that."""
    spool = Spool()
    simulation = Simulation(config, duration * longer, spool.add, allow_unverified=False)
    rig, ticks, states = simulation.rig, [], []
    sampled = np.unique(np.linspace(0, simulation.ticks // longer, _TIMES + 1).astype(int)).tolist()
    for tick in [*sampled, simulation.ticks]:
        while rig.tick < tick and rig.run_closed(tick - rig.tick):
            pass
        ticks.append(rig.tick)
        states.append(rig.modal_state[0].copy())
    rig.finish()
    x = np.linspace(0, rig.modes.nodes[-1], _PLACES)
    deflection = rig.modes.curve(np.array(states[:-1]).T)(x)
    return Motion(np.array(ticks[:-1]) * rig.port.time_step, x, deflection, spool.finish(rig.columns))
