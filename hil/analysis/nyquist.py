"""How many of a loop's poles grow, for any delay, by the Nyquist criterion.

Its cost does not depend on the delay, and grows only as the square of the mode count.
"""

import numpy as np

from hil.analysis.linear_loop import LinearLoop
from hil.numerics.arrays import Complexes, Floats

NEUTRAL = 1e-11
"""Growth of less than this share in a tick counts as none. It leaves undamped modes inside the contour."""

_SPREAD = 2.5  # between neighbouring distances from a pole
_NEAR = 0.05  # a pole further than this from the contour is resolved by the even grid
_FAINT = 1e-3  # a mode's loop gain below this needs no points of its own
_LARGEST_STEP = 1.2  # in the complex logarithm of det(I + L), between neighbouring points
_HALVINGS = 50


class Nyquist:
    """The contour is the upper half of the circle |z| = 1 + NEUTRAL, by its angle θ."""

    def __init__(self, loop: LinearLoop) -> None:
        self._loop = loop
        own_poles = np.concatenate([part.poles() for part in loop.electronics])
        self._angles, self._loci = self._refined(self._first_angles(own_poles))
        difference = np.prod(1 + self._loci, axis=1)
        turns = np.angle(difference[1:] / difference[:-1]).sum() / np.pi
        self._undelayed = int(np.sum(np.abs(own_poles) > 1 + NEUTRAL)) - round(float(turns))

    def growing_poles(self, delays: Floats) -> Floats:
        """The count for each delay in ticks.

        A delay turns each eigenvalue of the loop gain by −delay·θ. That changes how often it circles −1 only in
        the bands where its size exceeds 1, and there only by what happens at their edges.
        """
        counts = np.full(len(delays), float(self._undelayed))
        if delays.any():
            counts += delays * np.sum(np.abs(self._loci[-1]) > 1)
            for angle, phase, falling in zip(*self._edges(), strict=True):
                turns = np.floor((phase - delays * angle - np.pi) / (2 * np.pi)) - np.floor(
                    (phase - np.pi) / (2 * np.pi)
                )
                counts -= 2 * turns if falling else -2 * turns
        return counts

    def _loci_at(self, angles: Floats) -> Complexes:
        """The eigenvalues of the loop gain, the larger first."""
        gain = self._loop.gain((1 + NEUTRAL) * np.exp(1j * angles))
        if gain.shape[1] == 1:
            return gain[:, 0]
        (a, b), (c, d) = gain.transpose(1, 2, 0)
        root = np.sqrt(((a - d) / 2) ** 2 + b * c)
        larger = (a + d) / 2 + np.where(((a + d) * root.conj()).real < 0, -root, root)
        return np.column_stack([larger, (a * d - b * c) / np.where(larger == 0, 1, larger)])

    def _first_angles(self, own_poles: Complexes) -> Floats:
        """An even grid, and points that close in on each pole near the contour."""
        poles, residues = self._loop.mode_poles()
        beside = (1 + NEUTRAL) * np.exp(1j * np.angle(poles))
        feedback = np.max([np.abs(part.response(beside)) for part in self._loop.electronics], axis=0)
        others = np.concatenate([own_poles, [1, -1]])
        reach = np.concatenate([np.minimum(residues * feedback / _FAINT, _NEAR), np.full(len(others), _NEAR)])
        poles = np.concatenate([poles, others])
        width, centres = np.abs(1 + NEUTRAL - np.abs(poles)), np.abs(np.angle(poles))
        offsets = np.maximum(width, NEUTRAL)[:, None] * _SPREAD ** np.arange(-1, 26)
        wanted = offsets < reach[:, None]
        sides = [(centres[:, None] + side * offsets)[wanted] for side in (-1, 1)]
        return np.unique(np.clip(np.concatenate([np.linspace(0, np.pi, 200), centres[wanted[:, 0]], *sides]), 0, np.pi))

    def _refined(self, angles: Floats) -> tuple[Floats, Complexes]:
        """Halve every step across which det(I + L) changes much, and its neighbours, which may hide a whole turn."""
        loci = self._loci_at(angles)
        for _ in range(_HALVINGS):
            difference = np.prod(1 + loci, axis=1)
            coarse = np.abs(np.log(difference[1:] / difference[:-1])) > _LARGEST_STEP
            halve = np.flatnonzero((np.convolve(coarse, [1, 1, 1], "same") > 0) & (np.diff(angles) > 1e-14))
            if not halve.size:
                break
            middles = (angles[halve] + angles[halve + 1]) / 2
            angles, loci = np.insert(angles, halve + 1, middles), np.insert(loci, halve + 1, self._loci_at(middles), 0)
        return angles, loci

    def _edges(self) -> tuple[Floats, Floats, Floats]:
        """Where an eigenvalue's size passes 1: the angle, its phase, and whether the size is falling."""
        above = np.abs(self._loci) > 1
        steps, which = np.nonzero(above[:-1] != above[1:])
        low, high, falling = self._angles[steps], self._angles[steps + 1], above[steps, which]
        values = self._loci[steps, which]
        for _ in range(30 if steps.size else 0):
            middle = (low + high) / 2
            values = self._loci_at(middle)[np.arange(len(which)), which]
            before = (np.abs(values) > 1) == falling
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        return (low + high) / 2, np.angle(values), falling.astype(float)
