"""The figure that a design minimises: the worst growth rate among the chosen modes and the controller's own poles.

Any other mode counts too, if the controller has taken too much of its damping.
"""

import numpy as np
import scipy.linalg

from hil.analysis.linear_loop import LinearLoop
from hil.analysis.loop_matrices import plant_matrices
from hil.numerics.arrays import Complexes

KEPT_SHARE = 0.9
"""A mode that was not chosen must keep this share of its own decay, or else decay as fast as the chosen modes."""
_KEPT_SHARE_OF_A_LAG = 0.5  # creep and leakage do not ring, and the loop's static gain always moves their poles


class Goal:
    """Tells the poles of a closed loop that count from the poles that the plant has anyway."""

    def __init__(self, loop: LinearLoop, chosen: list[int], has_filter: bool) -> None:
        """`chosen` are the indices of the modes to damp, among the modes of the loop's hardware.

        `has_filter` says that the controller has a Kalman filter, whose model has a copy of some of the other modes.
        """
        self._has_filter = has_filter
        self._time_step = loop.time_step
        poles = scipy.linalg.eigvals(plant_matrices(loop).system.A)
        self.own_growth_rate = float(np.log(np.abs(poles).max())) / loop.time_step
        """The growth rate of the open plant's worst pole, in 1/s."""
        is_chosen = np.zeros(len(poles), bool)
        for pole in 1 + np.concatenate([shifted[chosen] for shifted in loop.modes.shifted_poles]):
            is_chosen[np.where(is_chosen, np.inf, np.abs(poles - pole)).argmin()] = True
        self.own_modes_growth_rate = float(np.log(np.abs(poles[is_chosen]).max())) / loop.time_step
        self._chosen = poles[is_chosen]
        self._others = poles[~is_chosen]
        self._others = self._others[np.argsort(-np.abs(self._others))]
        lags = (self._others.imag == 0) & (self._others.real > 0)
        shares = np.where(lags, _KEPT_SHARE_OF_A_LAG, KEPT_SHARE)
        if loop.hardware.loop.integrator == "crank-nicolson":
            # It has taken almost all the damping of the modes above the Nyquist frequency. They need only stay stable.
            shares[np.abs(np.angle(self._others)) > 2 * np.arctan(np.pi / 2)] = 0.0
        self._largest = np.abs(self._others) ** shares

    def growth_rate(self, poles: Complexes) -> float:
        """Return the growth rate, in 1/s, of the worst pole that counts. `poles` are the closed loop's, in z.

        Each other pole of the open plant excuses one pole of the closed loop, the nearest, if that one has kept enough
        of its decay and is not nearer to a chosen mode. It may also excuse a filter's copy, which lies close beside it.
        Every other pole of the controller counts.
        """
        sizes = np.abs(poles)
        distances = np.abs(self._others[:, None] - poles)
        distances[distances > np.abs(self._chosen[:, None] - poles).min(axis=0)] = np.inf
        for reach in [np.full(len(self._others), 2.0), *[2 * (1 - np.abs(self._others))] * self._has_filter]:
            for row, largest, farthest in zip(distances, self._largest, reach, strict=True):
                if row[nearest := row.argmin()] <= farthest:
                    distances[:, nearest] = np.inf
                    sizes[nearest] *= sizes[nearest] > largest
        return float(np.log(max(sizes.max(), 1e-300))) / self._time_step
