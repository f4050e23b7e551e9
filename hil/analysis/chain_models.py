"""The linear parts of a signal chain, as the kernel steps them: leakage, the amplifier's lag, and creep."""

import numpy as np

from hil.config.chain import Actuator, Sensor
from hil.control.system import System
from hil.numerics.arrays import Complexes, Floats
from hil.plant.actuator import amplifier_lag, creep_lags, lag_factors
from hil.plant.sensor import leak


def chain_response(table: Sensor | Actuator, time_step: float, z: Complexes) -> Complexes:
    """Return the response, at each z, of the linear parts of one sensor's or actuator's signal chain."""
    return _through(chain_systems(table, time_step), z, np.ones_like(z))


def chain_systems(table: Sensor | Actuator, time_step: float) -> list[System]:
    """Return the linear parts of one sensor's or actuator's signal chain, in the order that the signal passes them."""
    if isinstance(table, Sensor):
        kept, passed = leak(table, time_step)
        leaking = System(np.array([[kept]]), np.array([kept - 1]), np.array([passed]), passed)
        return [leaking] if table.leakage_time else []
    parts = [_lags(np.array([amplifier_lag(table, time_step)]), 0.0, 1.0)] if table.bandwidth_hz else []
    return [*parts, _lags(creep_lags(table, time_step), 1.0, table.creep.per_decade)] if table.creep else parts


def _through(parts: list[System], z: Complexes, gain: Complexes) -> Complexes:
    """Multiply `gain` by the response of each part. The matrix A of every part is diagonal."""
    for part in parts:
        gain = gain * (part.d + np.sum(part.b * part.c / (z[:, None] - np.diag(part.A)), axis=1))
    return np.asarray(gain)


def _lags(lags: Floats, direct: float, weight: float) -> System:
    """Return the system whose output is direct·input + weight·Σ (each lag's output, averaged over a tick)."""
    decay, mean = lag_factors(lags)
    return System(np.diag(decay), 1 - decay, weight * mean, direct + weight * float(np.sum(1 - mean)))
