"""Measure how fast the vibration in a trace decays."""

import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.trace import Trace

_RANGE = 1e-6  # a ratio of energies, which is 60 dB of amplitude


def plant_energy(trace: Trace) -> Floats:
    """Return the energy of the beam and its shunts together. A tuned shunt passes energy to and from the beam."""
    return trace["beam_energy"] + trace["shunt_energy"] if "shunt_energy" in trace else trace["beam_energy"]


def ringing_rows(trace: Trace) -> int:
    """Return the number of rows until the plant's energy stays 60 dB below its peak."""
    energy = plant_energy(trace)
    loud = energy > _RANGE * np.nanmax(energy, initial=0.0)
    return min(len(energy) - int(loud[::-1].argmax()) + 1, len(energy)) if len(energy) else 0


def decay_rate(trace: Trace) -> float | None:
    """Return the decay rate σ in 1/s, where the amplitude is proportional to exp(−σt).

    σ comes from a least-squares fit to the logarithm of the plant's energy, over the first 60 dB of its fall. Return
    None if the energy has not fallen to half, or if there are too few usable rows.
    """
    rows = ringing_rows(trace)
    time, energy = trace["time"][:rows], plant_energy(trace)[:rows]
    if rows < 3 or not (energy[-1] < energy[0] / 2 and energy.min() > 0):
        return None
    return -float(np.polyfit(time, np.log(energy), 1)[0]) / 2
