"""Count a loop's unstable poles, for any delay, by the Nyquist criterion.

The cost does not depend on the delay, and grows only as the square of the number of modes.
"""

from collections.abc import Callable

import numpy as np

from hil.analysis.linear_loop import LinearLoop
from hil.errors import InputError
from hil.numerics.arrays import Complexes, Flags, Floats

NEUTRAL = 1e-11
"""A pole that grows by less than this share in a tick counts as stable. Undamped modes are then stable."""

Loci = Callable[[Floats], Complexes]
"""Gives the eigenvalues of a loop gain at each angle of the contour, with a row for each angle."""

_SPREAD = 2.5  # near a pole, each point is this many times further from the pole than the point before
_NEAR = 0.05  # a pole further than this from the contour is resolved by the even grid
_FAINT = 1e-3  # a mode's loop gain below this needs no points of its own
_LARGEST_STEP = 1.2  # in the complex logarithm of det(I + L), between neighbouring points
_EVEN_POINTS = 200
_HALVINGS = 50
_MOST_GROWTH, _SPARE_POINTS = 10, 5000  # a curve that needs more points than this is rounding noise


class UnresolvedError(InputError):
    """A loop's frequency response cannot be traced."""


class Nyquist:
    """The Nyquist curve of a linear loop, from which the unstable poles are counted for any whole frames of delay.

    The contour is the upper half of the circle |Z| = 1 + NEUTRAL. A point on the contour is given by its angle θ.
    """

    def __init__(self, loop: LinearLoop, delay: int = 0) -> None:
        """Trace the curve of the loop with `delay` ticks of delay, which must be less than a frame."""
        self._loop = loop
        self._delay = delay
        self._angles, self._loci = refined(self._loci_at, first_angles(loop, _FAINT), _turns_too_fast)
        difference = np.prod(1 + self._loci, axis=1)
        turns = np.angle(difference[1:] / difference[:-1]).sum() / np.pi
        self._undelayed = int(np.sum(np.abs(loop.own_poles()) > 1 + NEUTRAL)) - round(float(turns))

    def growing_poles(self, delays: Floats) -> Floats:
        """Return the number of unstable closed-loop poles for each further delay. The delays are in frames.

        At the angle θ on the contour, a delay rotates each eigenvalue of the loop gain by −delay·θ. The rotation can
        change the number of encirclements of −1 only in bands of θ where the eigenvalue's magnitude is above 1. Only
        the edges of those bands are needed to compute the change.
        """
        counts = np.full(len(delays), float(self._undelayed))
        if delays.any():
            counts += delays * np.sum(np.abs(self._loci[-1]) > 1)
            for angle, value, falling in zip(
                *crossings(self._loci_at, self._angles, self._loci, lambda loci: np.abs(loci) - 1), strict=True
            ):
                phase = np.angle(value)
                undelayed = np.floor((phase - np.pi) / (2 * np.pi))
                turns = np.floor((phase - delays * angle - np.pi) / (2 * np.pi)) - undelayed
                counts -= 2 * turns if falling else -2 * turns
        return counts

    def _loci_at(self, angles: Floats) -> Complexes:
        return eigenvalues(self._loop.gain(on_contour(angles), self._delay))


def on_contour(angles: Floats) -> Complexes:
    """Return the logarithm of Z at each angle of the contour."""
    return np.asarray(NEUTRAL + 1j * angles)


def eigenvalues(gain: Complexes) -> Complexes:
    """Return the eigenvalues of each matrix, the largest first."""
    if gain.shape[1] == 1:
        return gain[:, 0]
    if gain.shape[1] > 2:
        values = np.linalg.eigvals(gain).astype(complex)
        return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1), axis=1)
    (a, b), (c, d) = gain.transpose(1, 2, 0)
    root = np.sqrt(((a - d) / 2) ** 2 + b * c)
    larger = (a + d) / 2 + np.where(((a + d) * root.conj()).real < 0, -root, root)
    return np.column_stack([larger, (a * d - b * c) / np.where(larger == 0, 1, larger)])


def first_angles(loop: LinearLoop, faint: float, more: int = 0) -> Floats:
    """Return an even grid of angles, with more points around each pole that is near the contour.

    A mode gets points as far from its pole as it adds more than `faint` to the loop gain. The even grid gets `more`
    points than usual.
    """
    poles = loop.resonances()
    poles = poles[1 - np.abs(poles) < _NEAR * _SPREAD]
    reach = np.zeros(len(poles))
    distance = np.maximum(np.abs(1 + NEUTRAL - np.abs(poles)), NEUTRAL)
    for side in (0, 1) if poles.size else ():  # at two points, the other modes cannot hide this one
        peaks = np.linalg.norm(loop.gain(on_contour(np.abs(np.angle(poles)) + side * distance)), axis=(1, 2))
        reach = np.maximum(reach, np.minimum(2 * peaks * distance / faint, _NEAR))
    others = np.concatenate([loop.own_poles(), [1, -1]])
    return angles_around(
        np.concatenate([poles, others]), np.append(reach, np.full(len(others), _NEAR)), _EVEN_POINTS + more
    )


def angles_around(poles: Complexes, reach: Floats, even: int, spread: float = _SPREAD) -> Floats:
    """Return `even` angles from 0 to π, and more on both sides of each pole, as far from it as its `reach`."""
    centres = np.abs(np.angle(poles))
    steps = np.arange(np.floor(-1 / np.log(spread)), -np.log(NEUTRAL) / np.log(spread))
    offsets = np.maximum(np.abs(1 + NEUTRAL - np.abs(poles)), NEUTRAL)[:, None] * spread**steps
    wanted = offsets < reach[:, None]
    sides = [(centres[:, None] + side * offsets)[wanted] for side in (-1, 1)]
    return np.unique(np.clip(np.concatenate([np.linspace(0, np.pi, even), centres[wanted[:, 0]], *sides]), 0, np.pi))


def _turns_too_fast(loci: Complexes) -> Flags:
    difference = np.prod(1 + loci, axis=1)
    return np.asarray(np.abs(np.log(difference[1:] / difference[:-1])) > _LARGEST_STEP)


def refined(loci_at: Loci, angles: Floats, is_coarse: Callable[[Complexes], Flags]) -> tuple[Floats, Complexes]:
    """Add points to the contour until `is_coarse` marks no interval between neighbours.

    Return the angles of all points, and the loci at each angle. A coarse interval is halved. The intervals next to it
    are halved too, because the curve may make a full turn between two of their points.
    """
    loci, most = loci_at(angles), _MOST_GROWTH * len(angles) + _SPARE_POINTS
    for _ in range(_HALVINGS):
        halve = np.flatnonzero((np.convolve(is_coarse(loci), [1, 1, 1], "same") > 0) & (np.diff(angles) > 1e-14))
        if not halve.size:
            break
        if len(angles) + len(halve) > most:
            raise UnresolvedError("the loop's gain is so high that rounding hides its Nyquist curve; check the gains")
        middles = (angles[halve] + angles[halve + 1]) / 2
        angles = np.insert(angles, halve + 1, middles)
        loci = np.insert(loci, halve + 1, loci_at(middles), 0)
    return angles, loci


def crossings(
    loci_at: Loci, angles: Floats, loci: Complexes, level: Callable[[Complexes], Floats]
) -> tuple[Floats, Complexes, Flags]:
    """Find the points of the contour where the `level` of an eigenvalue changes its sign.

    Return three arrays: the angle of each point, the eigenvalue there, and whether its level is falling. In order of
    their levels, the eigenvalues are continuous functions of the angle, so none has to be followed along its locus.
    """

    def in_order(values: Complexes) -> Complexes:
        return np.take_along_axis(values, np.argsort(level(values), axis=1), axis=1)

    ordered = in_order(loci)
    above = level(ordered) > 0
    steps, which = np.nonzero(above[:-1] != above[1:])
    low, high = angles[steps], angles[steps + 1]
    falling, values = above[steps, which], ordered[steps, which]
    for _ in range(30 if steps.size else 0):
        middle = (low + high) / 2
        values = in_order(loci_at(middle))[np.arange(len(which)), which]
        before = (level(values) > 0) == falling
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return (low + high) / 2, values, falling
