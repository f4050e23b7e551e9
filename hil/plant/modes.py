"""Every mode of the finite element beam."""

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
    """Undamped modes, slowest first.

    A mode's state is (x, v) = (ω·η, η̇) for its mass-normalised coordinate η, so its energy is ½(x² + v²).
    """

    frequencies: Floats
    """ω, in rad/s."""
    damping: Floats
    """ζ of each."""
    nodes: Floats
    shapes: Floats
    """The nodal unknowns are shapes·x."""
    base: Floats
    """A steady acceleration a of the clamp gives x = base·a."""

    @property
    def port(self) -> Floats:
        """2×N. The tip's angle and deflection are port·x, and a static tip load F gives x = portᵀ·F."""
        return self.shapes[elements.TIP]

    def from_nodes(self, deflections: Floats, angles: Floats) -> Floats:
        """x of the shape that has these values at every node but the clamp."""
        with one_thread():
            return np.asarray(np.linalg.solve(self.shapes, np.column_stack([deflections, angles]).ravel()), float)

    def curve(self, x: Floats) -> Any:
        """The deflection as a SciPy piecewise polynomial of the position. `x` may have a column for each of several."""
        from scipy.interpolate import CubicHermiteSpline

        nodal = np.concatenate([np.zeros((2, *x.shape[1:])), self.shapes @ x])
        return CubicHermiteSpline(self.nodes, nodal[::2], nodal[1::2])

    def outline(self, shares: tuple[float, ...]) -> Floats:
        """The matrix that takes x to the deflection at these shares of the length."""
        places, sizes = np.array(shares) * self.nodes[-1], np.diff(self.nodes)
        element = np.searchsorted(self.nodes[1:-1], places)
        h = sizes[element]
        s = (places - self.nodes[element]) / h
        weights = (1 + 2 * s) * (1 - s) ** 2, h * s * (1 - s) ** 2, s * s * (3 - 2 * s), h * s * s * (s - 1)
        rows = [2 * element + offset for offset in range(-2, 2)]  # those below 0 are the clamp's
        terms = [(w * (row >= 0))[:, None] * self.shapes[row] for w, row in zip(weights, rows, strict=True)]
        return np.asarray(np.sum(terms, axis=0))

    def static_bend(self, tip_deflection: float) -> Floats:
        """x of the beam bent to `tip_deflection` by a tip force alone."""
        per_newton: Floats = self.port[1]
        return per_newton * (tip_deflection / float(np.sum(per_newton**2)))


@lru_cache(maxsize=8)
def solve_modes(beam: Beam, tip: Tip) -> Modes:
    with _solving():
        nodes = elements.mesh(beam)
        mass, base_load = elements.inertia(beam, tip, nodes)
        flexibility = elements.flexibility_root(beam, nodes)
        _, periods, directions = scipy.linalg.svd(_dynamic(mass, flexibility), overwrite_a=True)
        frequencies, shapes = _frequencies(periods), flexibility @ directions.T
        return Modes(frequencies, _damping(beam, frequencies), nodes, shapes, base_load @ shapes)


def mode_count(beam: Beam, count: int | None, default: int | None = None) -> int:
    """How many modes a user has asked for: `count`, else up to `default`, else all."""
    most = 2 * beam.elements
    if count is not None and not 1 <= count <= most:
        raise InputError(f"the count is {count}; a beam of {beam.elements} elements has modes 1 to {most}")
    return count or min(default or most, most)


def stiffened_frequencies(modes: Modes, stiffness: Floats) -> Floats:
    """ω with a spring at the tip, whose 2×2 `stiffness` acts on the angle and the deflection."""
    with _solving():
        root = np.linalg.cholesky(np.eye(len(modes.frequencies)) + modes.port.T @ stiffness @ modes.port)
        dynamic = scipy.linalg.solve_triangular(root, np.diag(1 / modes.frequencies), lower=True)
        return _frequencies(scipy.linalg.svdvals(dynamic, overwrite_a=True))


def _damping(beam: Beam, frequencies: Floats) -> Floats:
    ratios, listed = np.full_like(frequencies, beam.damping_ratio), beam.modal_damping[: len(frequencies)]
    ratios[: len(listed)] = listed
    return ratios + (beam.rayleigh.mass / frequencies + beam.rayleigh.stiffness * frequencies) / 2


def _dynamic(mass_bands: Floats, flexibility: Floats) -> Floats:
    """Lᵀ·F, where K⁻¹ = F·Fᵀ and the mass matrix is L·Lᵀ.

    The singular values of Lᵀ·F are 1/ω. The slowest modes are its largest, so they get full precision.
    """
    lower = scipy.linalg.cholesky_banded(mass_bands, lower=True)
    dynamic = lower[0, :, None] * flexibility
    for offset in range(1, elements.HALF_BANDWIDTH + 1):
        dynamic[:-offset] += lower[offset, :-offset, None] * flexibility[offset:]
    return np.asarray(dynamic)


def _frequencies(periods: Floats) -> Floats:
    if not periods[-1] > 10 * EPS * periods[0]:
        raise FloatingPointError("the fastest mode is lost in rounding")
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
