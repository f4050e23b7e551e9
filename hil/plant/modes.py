"""Solve for every mode of the finite element beam, or take the modes from the config's table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from hil.config.beam import Beam, Tip
from hil.config.mode_table import Mode
from hil.config.schema import Config, require_beam
from hil.config.wiring import Role
from hil.errors import InputError
from hil.numerics.arrays import EPS, Floats
from hil.numerics.blas import one_thread
from hil.plant import electrodes, elements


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
    """The places of the nodes. A table of modes has none."""
    shapes: Floats
    """The matrix that takes the modal displacements x to the unknowns of `elements`, or to the tip's two alone."""
    base: Floats
    """A steady acceleration a of the clamp gives x = base·a."""

    @property
    def tip_shapes(self) -> Floats:
        """The 2×N matrix that takes the modal displacements x to the tip's angle and deflection.

        Its transpose takes a static moment and force at the tip to x.
        """
        return self.shapes[elements.TIP]

    @property
    def nodal_shapes(self) -> Floats:
        """The matrix that takes the modal displacements x to the deflection and the angle at every node."""
        return np.pad(self.shapes, ((2 * len(self.nodes) - len(self.shapes), 0), (0, 0)))

    @property
    def first_at_tip(self) -> int:
        """The index of the slowest mode that moves the tip. In a table of modes, that need not be the first mode."""
        return int(np.flatnonzero(self.shapes[elements.TIP_DEFLECTION])[0])

    def weights(self, nodal: Floats) -> Floats:
        """Convert the nodal weights of one or more quantities to weights on the modal displacements x."""
        return np.asarray(nodal[..., -len(self.shapes) :] @ self.shapes)

    def from_nodes(self, deflections: Floats, angles: Floats) -> Floats:
        """Return the modal displacements x of the shape that has these values at every node except the clamp."""
        unknowns = np.append(0.0, np.column_stack([deflections, angles]))[-len(self.shapes) :]
        with one_thread():
            return np.asarray(np.linalg.solve(self.shapes, unknowns), float)

    def curve(self, x: Floats) -> Any:
        """Return the deflection for the modal displacements `x`, as a SciPy piecewise polynomial of the position.

        `x` may have several columns, one for each shape.
        """
        from scipy.interpolate import CubicHermiteSpline

        nodal = self.nodal_shapes @ x
        return CubicHermiteSpline(self.nodes, nodal[::2], nodal[1::2])

    def outline(self, shares: tuple[float, ...]) -> Floats:
        """Return the matrix that converts the modal displacements x to the deflections at some places on the beam.

        `shares` gives each place as a fraction of the length: 0 is the clamp, and 1 is the tip. A table of modes has
        no shape, so its matrix has no rows.
        """
        if not len(self.nodes):
            return np.zeros((0, len(self.frequencies)))
        with one_thread():
            return self.weights(np.array([elements.deflection_at(self.nodes, self.nodes[-1] * s) for s in shares]))

    def static_bend(self, tip_deflection: float) -> Floats:
        """Return the modal displacements x of the beam when a force at the tip bends it to `tip_deflection`."""
        per_newton: Floats = self.shapes[elements.TIP_DEFLECTION]
        return per_newton * (tip_deflection / (float(np.sum(per_newton**2)) or 1.0))


def modes_of(config: Config) -> Modes:
    """Return all the modes of the config's plant as it is wired, with any measured frequencies in place.

    A patch is open if a voltage sensor reads it. Every other patch is shorted. Do not change the result's arrays.
    """
    if config.modes:
        return _from_table(_tabled_modes(config))
    return _as_measured(require_beam(config), config.tip, electrodes.open_groups(config))


def computed_frequencies(config: Config) -> Floats:
    """Return the beam's frequencies in rad/s as they are computed, before any measured ones replace them."""
    return _as_wired(require_beam(config), config.tip, electrodes.open_groups(config)).frequencies


def tabled_weights(config: Config, role: Role, name: str) -> Floats:
    """Return the weight that `[[modes]]` gives one sensor or actuator in each mode, the slowest mode first."""
    return np.array([getattr(mode, f"{role}s").root.get(name, 0.0) for mode in _tabled_modes(config)])


def _tabled_modes(config: Config) -> list[Mode]:
    """Return the entries of `[[modes]]`, the slowest first."""
    return sorted(config.modes, key=lambda mode: mode.frequency_hz)


@lru_cache(maxsize=8)
def solve_modes(beam: Beam, tip: Tip) -> Modes:
    """Return all the computed modes of the beam with this tip body, and with every patch shorted.

    The results are cached, so do not change their arrays.
    """
    with _solving():
        nodes = elements.mesh(beam)
        mass, base_load = elements.inertia(beam, tip, nodes)
        flexibility = elements.flexibility_root(beam, nodes)
        _, periods, directions = scipy.linalg.svd(_dynamic(mass, flexibility), overwrite_a=True)
        frequencies = _frequencies(periods)
        shapes = flexibility @ directions.T
        return Modes(frequencies, _damping(beam, frequencies), nodes, shapes, base_load @ shapes)


@lru_cache(maxsize=8)
def _as_wired(beam: Beam, tip: Tip, opened: tuple[electrodes.Group, ...]) -> Modes:
    shorted = solve_modes(beam, tip)
    with _solving():
        ports = electrodes.ports_of(beam, opened, opened)
        if not ports.open:
            return shorted
        root = electrodes.stiffness_root(ports.coupling[ports.open], ports.capacitance[np.ix_(ports.open, ports.open)])
        frequencies, change = stiffened(shorted, root)
        return Modes(
            frequencies, _damping(beam, frequencies), shorted.nodes, shorted.shapes @ change, shorted.base @ change
        )


@lru_cache(maxsize=8)
def _as_measured(beam: Beam, tip: Tip, opened: tuple[electrodes.Group, ...]) -> Modes:
    """Give the first modes their measured frequencies. Each keeps its shape and its mass, so its stiffness changes."""
    computed = _as_wired(beam, tip, opened)
    if not (count := len(beam.modal_frequencies_hz)):
        return computed
    frequencies = np.append(2 * np.pi * np.array(beam.modal_frequencies_hz), computed.frequencies[count:])
    if (np.diff(frequencies) < 0).any():
        raise InputError(
            f"beam.modal_frequencies_hz ends at {beam.modal_frequencies_hz[-1]:g} Hz, which is above the next computed "
            f"mode, at {frequencies[count] / (2 * np.pi):.4g} Hz; list every bending mode from the first on, in Hz"
        )
    scale = computed.frequencies / frequencies
    changes = {"shapes": computed.shapes * scale, "base": computed.base * scale}
    return replace(computed, frequencies=frequencies, damping=_damping(beam, frequencies), **changes)


def _from_table(table: list[Mode]) -> Modes:
    hertz, damping, tip, participation = np.array(
        [(mode.frequency_hz, mode.damping_ratio, mode.tip, mode.participation) for mode in table]
    ).T
    omega = 2 * np.pi * hertz
    return Modes(omega, damping, np.zeros(0), np.array([tip / omega, 0 * omega]), -participation / omega)


def mode_count(config: Config, count: int | None, default: int | None = None) -> int:
    """Return how many of the plant's modes to use.

    Return `count` if it is given, and raise an InputError if it is out of range. Otherwise return the number of modes
    that the plant has, limited to `default` if that is given.
    """
    most = len(config.modes) or require_beam(config).mode_count
    if count is not None and not isinstance(count, int | np.integer):
        raise InputError(f"the mode count is {count!r:.40}; it must be one whole number: how many of the lowest modes")
    if count is not None and not 1 <= count <= most:
        plant = f"a beam of {config.beam.elements} elements" if config.beam else "the table"
        raise InputError(f"the mode count is {count}; {plant} has modes 1 to {most}")
    return count or min(default or most, most)


def stiffened(modes: Modes, root: Floats) -> tuple[Floats, Floats]:
    """Add the stiffness GᵀG to the beam, where the rows of G, which is `root`, are nodal weights.

    Return the new frequencies in rad/s, and the matrix that takes the new modal displacements x to the old ones.
    """
    with _solving():
        modal = modes.weights(root)
        lower = np.linalg.cholesky(np.eye(len(modes.frequencies)) + modal.T @ modal)
        dynamic = scipy.linalg.solve_triangular(lower, np.diag(1 / modes.frequencies), lower=True)
        directions, periods, _ = scipy.linalg.svd(dynamic, overwrite_a=True)
        return _frequencies(periods), scipy.linalg.solve_triangular(lower, directions, lower=True, trans="T")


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
