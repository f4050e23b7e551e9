"""Count a loop's unstable poles, for any delay, by the Nyquist criterion.

The cost does not depend on the delay, and grows only as the square of the number of modes.
"""

import numpy as np

from hil.analysis.linear_loop import LinearLoop
from hil.numerics.arrays import Complexes, Floats

NEUTRAL = 1e-11
"""A pole that grows by less than this share in a tick counts as stable. Undamped modes are then stable."""

_SPREAD = 2.5  # near a pole, each point is this many times further from the pole than the point before
_NEAR = 0.05  # a pole further than this from the contour is resolved by the even grid
_FAINT = 1e-3  # a mode's loop gain below this needs no points of its own
_LARGEST_STEP = 1.2  # in the complex logarithm of det(I + L), between neighbouring points
_HALVINGS = 50


class Nyquist:
    """The Nyquist curve of a linear loop, from which the unstable poles are counted for any delay.

    The contour is the upper half of the circle |z| = 1 + NEUTRAL. A point on the contour is given by its angle θ.
    """

    def __init__(self, loop: LinearLoop) -> None:
        self._loop = loop
        own_poles = np.concatenate([part.poles() for part in loop.electronics])
        self._angles, self._loci = self._refined(self._first_angles(own_poles))
        difference = np.prod(1 + self._loci, axis=1)
        turns = np.angle(difference[1:] / difference[:-1]).sum() / np.pi
        self._undelayed = int(np.sum(np.abs(own_poles) > 1 + NEUTRAL)) - round(float(turns))

    def growing_poles(self, delays: Floats) -> Floats:
        """Return the number of unstable closed-loop poles for each delay. The delays are in ticks.

        At the angle θ on the contour, a delay rotates each eigenvalue of the loop gain by −delay·θ. The rotation can
        change the number of encirclements of −1 only in bands of θ where the eigenvalue's magnitude is above 1. Only
        the edges of those bands are needed to compute the change.
        """
        counts = np.full(len(delays), float(self._undelayed))
        if delays.any():
            counts += delays * np.sum(np.abs(self._loci[-1]) > 1)
            for angle, phase, falling in zip(*self._edges(), strict=True):
                undelayed = np.floor((phase - np.pi) / (2 * np.pi))
                turns = np.floor((phase - delays * angle - np.pi) / (2 * np.pi)) - undelayed
                counts -= 2 * turns if falling else -2 * turns
        return counts

    def _loci_at(self, angles: Floats) -> Complexes:
        """Return the loop gain's eigenvalues at each angle, the larger first. A controller has one or two laws."""
        gain = self._loop.gain((1 + NEUTRAL) * np.exp(1j * angles))
        if gain.shape[1] == 1:
            return gain[:, 0]
        (a, b), (c, d) = gain.transpose(1, 2, 0)
        root = np.sqrt(((a - d) / 2) ** 2 + b * c)
        larger = (a + d) / 2 + np.where(((a + d) * root.conj()).real < 0, -root, root)
        return np.column_stack([larger, (a * d - b * c) / np.where(larger == 0, 1, larger)])

    def _first_angles(self, own_poles: Complexes) -> Floats:
        """Return an even grid of angles, with more points around each pole that is near the contour."""
        poles, residues = self._loop.mode_poles()
        beside = (1 + NEUTRAL) * np.exp(1j * np.angle(poles))
        feedback = np.max([np.abs(part.response(beside)) for part in self._loop.electronics], axis=0)
        others = np.concatenate([own_poles, [1, -1]])
        reach = np.concatenate([np.minimum(residues * feedback / _FAINT, _NEAR), np.full(len(others), _NEAR)])
        poles = np.concatenate([poles, others])
        centres = np.abs(np.angle(poles))
        offsets = np.maximum(np.abs(1 + NEUTRAL - np.abs(poles)), NEUTRAL)[:, None] * _SPREAD ** np.arange(-1, 26)
        wanted = offsets < reach[:, None]
        sides = [(centres[:, None] + side * offsets)[wanted] for side in (-1, 1)]
        return np.unique(np.clip(np.concatenate([np.linspace(0, np.pi, 200), centres[wanted[:, 0]], *sides]), 0, np.pi))

    def _refined(self, angles: Floats) -> tuple[Floats, Complexes]:
        """Add points to the contour until det(I + L) changes little between neighbours. L is the loop gain.

        Return the angles of all points, and the eigenvalues of L at each angle. An interval with a large change is
        halved. The intervals next to it are halved too, because the curve may make a full turn between two of their
        points.
        """
        loci = self._loci_at(angles)
        for _ in range(_HALVINGS):
            difference = np.prod(1 + loci, axis=1)
            coarse = np.abs(np.log(difference[1:] / difference[:-1])) > _LARGEST_STEP
            halve = np.flatnonzero((np.convolve(coarse, [1, 1, 1], "same") > 0) & (np.diff(angles) > 1e-14))
            if not halve.size:
                break
            middles = (angles[halve] + angles[halve + 1]) / 2
            angles = np.insert(angles, halve + 1, middles)
            loci = np.insert(loci, halve + 1, self._loci_at(middles), 0)
        return angles, loci

    def _edges(self) -> tuple[Floats, Floats, Floats]:
        """Find the points of the contour where the magnitude of an eigenvalue of the loop gain crosses 1.

        Return three arrays: the angle θ of each point, the eigenvalue's phase there, and the direction. The direction
        is 1.0 if the magnitude is falling, and 0.0 if it is rising.
        """
        above = np.abs(self._loci) > 1
        steps, which = np.nonzero(above[:-1] != above[1:])
        low, high = self._angles[steps], self._angles[steps + 1]
        falling = above[steps, which]
        values = self._loci[steps, which]
        for _ in range(30 if steps.size else 0):
            middle = (low + high) / 2
            values = self._loci_at(middle)[np.arange(len(which)), which]
            before = (np.abs(values) > 1) == falling
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        return (low + high) / 2, np.angle(values), falling.astype(float)
