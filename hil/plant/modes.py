"""Solve for every mode of the finite element beam."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from hil.config.beam import Beam, Tip
from hil.errors import InputError
from hil.numerics.arrays import EPS, Floats
from hil.numerics.blas import one_thread
from hil.plant import elements


@dataclass(frozen=True, eq=False)
class Modes:
    """The undamped modes of a beam, the slowest first.

    A mode's state is (x, v) = (ω·η, η̇) for its mass-normalised coordinate η, so its energy is ½(x² + v²).
    """

    frequencies: Floats
    """The natural frequency ω of each mode, in rad/s."""
    damping: Floats
    """The damping ratio ζ of each mode."""
    nodes: Floats
    shapes: Floats
    """The matrix that takes the modal displacements x to the deflection and the angle at each node."""
    base: Floats
    """A steady acceleration a of the clamp gives x = base·a."""

    @property
    def tip_shapes(self) -> Floats:
        """The 2×N matrix that takes the modal displacements x to the tip's angle and deflection.

        Its transpose takes a static moment and force at the tip to x.
        """
        return self.shapes[elements.TIP]

    def from_nodes(self, deflections: Floats, angles: Floats) -> Floats:
        """Return the modal displacements x of the shape that has these values at every node except the clamp."""
        with one_thread():
            return np.asarray(np.linalg.solve(self.shapes, np.column_stack([deflections, angles]).ravel()), float)

    def curve(self, x: Floats) -> Any:
        """Return the deflection for the modal displacements `x`, as a SciPy piecewise polynomial of the position.

        `x` may have several columns, one for each shape.
        """
        from scipy.interpolate import CubicHermiteSpline

        nodal = np.concatenate([np.zeros((2, *x.shape[1:])), self.shapes @ x])
        return CubicHermiteSpline(self.nodes, nodal[::2], nodal[1::2])

    def outline(self, shares: tuple[float, ...]) -> Floats:
        """Return the matrix that converts the modal displacements x to the deflections at some places on the beam.

        `shares` gives each place as a fraction of the length: 0 is the clamp, and 1 is the tip.
        """
        places = np.array(shares) * self.nodes[-1]
        element = np.searchsorted(self.nodes[1:-1], places)
        h = np.diff(self.nodes)[element]
        s = (places - self.nodes[element]) / h
        weights = (1 + 2 * s) * (1 - s) ** 2, h * s * (1 - s) ** 2, s * s * (3 - 2 * s), h * s * s * (s - 1)
        rows = [2 * element + offset for offset in range(-2, 2)]  # those below 0 are the clamp's
        terms = [(w * (row >= 0))[:, None] * self.shapes[row] for w, row in zip(weights, rows, strict=True)]
        return np.asarray(np.sum(terms, axis=0))

    def static_bend(self, tip_deflection: float) -> Floats:
        """Return the modal displacements x of the beam when a force at the tip bends it to `tip_deflection`."""
        per_newton: Floats = self.shapes[elements.TIP_DEFLECTION]
        return per_newton * (tip_deflection / float(np.sum(per_newton**2)))


@lru_cache(maxsize=8)
def solve_modes(beam: Beam, tip: Tip) -> Modes:
    """Return all the modes of the beam with this tip body. The results are cached, so do not change their arrays."""
    with _solving():
        nodes = elements.mesh(beam)
        mass, base_load = elements.inertia(beam, tip, nodes)
        flexibility = elements.flexibility_root(beam, nodes)
        _, periods, directions = scipy.linalg.svd(_dynamic(mass, flexibility), overwrite_a=True)
        frequencies = _frequencies(periods)
        shapes = flexibility @ directions.T
        return Modes(frequencies, _damping(beam, frequencies), nodes, shapes, base_load @ shapes)


def mode_count(beam: Beam, count: int | None, default: int | None = None) -> int:
    """Return how many of the beam's modes to use.

    Return `count` if it is given, and raise an InputError if it is out of range. Otherwise return the number of modes
    that the beam has, limited to `default` if that is given.
    """
    most = 2 * beam.elements
    if count is not None and not 1 <= count <= most:
        raise InputError(f"the mode count is {count}; a beam of {beam.elements} elements has modes 1 to {most}")
    return count or min(default or most, most)


def stiffened_frequencies(modes: Modes, stiffness: Floats) -> Floats:
    """Return the beam's natural frequencies, in rad/s, when a spring is added at the tip.

    `stiffness` is the spring's 2×2 matrix, which acts on the tip's angle and deflection.
    """
    with _solving():
        root = np.linalg.cholesky(np.eye(len(modes.frequencies)) + modes.tip_shapes.T @ stiffness @ modes.tip_shapes)
        dynamic = scipy.linalg.solve_triangular(root, np.diag(1 / modes.frequencies), lower=True)
        return _frequencies(scipy.linalg.svdvals(dynamic, overwrite_a=True))


def _damping(beam: Beam, frequencies: Floats) -> Floats:
    ratios = np.full_like(frequencies, beam.damping_ratio)
    listed = beam.modal_damping[: len(frequencies)]
    ratios[: len(listed)] = listed
    return ratios + (beam.rayleigh.mass / frequencies + beam.rayleigh.stiffness * frequencies) / 2


def _dynamic(mass_bands: Floats, flexibility: Floats) -> Floats:
    """Return Lᵀ·F, where K⁻¹ = F·Fᵀ and the mass matrix is L·Lᵀ.

    The singular values of Lᵀ·F are 1/ω. The slowest modes have the largest singular values, so they get full precision.
    """
    lower = scipy.linalg.cholesky_banded(mass_bands, lower=True)
    dynamic = lower[0, :, None] * flexibility
    for offset in range(1, elements.HALF_BANDWIDTH + 1):
        dynamic[:-offset] += lower[offset, :-offset, None] * flexibility[offset:]
    return np.asarray(dynamic)


def _frequencies(periods: Floats) -> Floats:
    if not periods[-1] > 10 * EPS * periods[0]:
        raise FloatingPointError("the highest frequency is too far above the lowest for double precision")
    return 1 / periods


@contextmanager
def _solving() -> Iterator[None]:
    try:
        with one_thread(), np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(
            "the modes of this beam cannot be computed in double precision; check the sizes and units in "
            "[beam] and [tip], or use fewer elements"
        ) from None
    except MemoryError:
        raise InputError("there is not enough memory to solve for the modes of this beam; use fewer elements") from None
