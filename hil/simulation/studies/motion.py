"""Record the deflection of the whole beam during a run. An ordinary trace has the deflection of the tip only."""

from dataclasses import dataclass

import numpy as np

from hil.config.schema import Config, require_beam
from hil.numerics.arrays import Floats
from hil.simulation.offline import Simulation
from hil.telemetry.trace import Spool, Trace

_TIMES = 1000
_PLACES = 41


@dataclass(frozen=True, eq=False)
class Motion:
    """The beam's deflection u(t, x) in m, sampled at the times `time` and the positions `x`."""

    time: Floats
    x: Floats
    deflection: Floats
    """One row for each position, and one column for each time."""
    trace: Trace
    """The trace of the whole run, which goes on after the last sampled time."""


def record_motion(config: Config, duration: float, longer: int) -> Motion:
    """Sample the deflection u(t, x) for `duration` seconds. The run itself lasts `longer` times as long."""
    require_beam(config, "a plot of the deflection along the beam")
    spool = Spool()
    simulation = Simulation(config, duration * longer, spool.add, allow_unverified=False)
    rig = simulation.rig
    ticks, states = [], []
    sampled = np.unique(np.linspace(0, simulation.ticks // longer, _TIMES + 1).astype(int)).tolist()
    for tick in [*sampled, simulation.ticks]:
        while rig.tick < tick and rig.run_closed(tick - rig.tick):
            pass
        ticks.append(rig.tick)
        states.append(rig.modal_state[0].copy())
    rig.finish()
    x = np.linspace(0, rig.modes.nodes[-1], _PLACES)
    deflection = rig.modes.curve(np.array(states[:-1]).T)(x)
    return Motion(np.array(ticks[:-1]) * rig.time_step, x, deflection, spool.finish(rig.columns))
