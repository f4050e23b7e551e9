"""Check whether the poles of a law allow the law to be passive."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hil.control.response import rounding_factor
from hil.control.system import System
from hil.numerics.arrays import Complexes, Floats

# Rounding splits a double pole by about the square root of the machine precision.
_SAME_POLE = 1e-6


@dataclass(frozen=True)
class PoleReport:
    """What the poles of a system say about its passivity, and the stable part that remains to be checked."""

    stable_part: System
    """G without its poles on the imaginary axis. If there is no fault, this part has the same real part as G."""
    fault: str | None = None
    """Why the poles rule out passivity."""
    frequency: float | None = None
    """The frequency, in rad/s, of the pole that is at fault, or else of a pole on the imaginary axis."""


def examine_poles(system: System) -> PoleReport:
    """Check the system's poles for passivity, and split off the poles on the imaginary axis.

    A passive system has no unstable pole. Its poles on the imaginary axis are simple, and have positive residues.
    """
    if system.order == 0:
        return PoleReport(system)
    rate = float(np.linalg.norm(system.A, 1))
    tolerance = rounding_factor(system) * rate
    poles, errors = _poles_and_errors(system, tolerance)
    if (poles.real < -errors).all():
        return PoleReport(system)
    if (unstable := poles[poles.real > errors]).size:
        worst = unstable[unstable.real.argmax()]
        place = f"{worst.real:.4g}" + (f" ± {abs(worst.imag):.4g}i" if worst.imag else "")
        fault = f"it has an unstable pole at s = {place}; every pole must be stable, even one that a zero cancels"
        return PoleReport(system, fault, abs(worst.imag))

    on_axis = poles.real >= -errors
    T, Z, count = scipy.linalg.schur(system.A, sort=lambda re, im: on_axis[np.abs(poles - complex(re, im)).argmin()])
    b, c = Z.T @ system.b, system.c @ Z
    axis, rest = slice(count), slice(count, None)
    coupling = np.zeros((count, system.order - count))
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(T[axis, axis], -T[rest, rest], -T[axis, rest])
    stable = System(T[rest, rest], b[rest], c[rest] + c[axis] @ coupling, system.d)
    lossless = System(T[axis, axis], b[axis] - coupling @ b[rest], c[axis], 0.0)
    sizes = np.abs(Z) + 1e-3  # the 1e-3 stands for Z's own rounding; the factor 1e3 below makes up for its size
    b_size, c_size = np.abs(system.b) @ sizes, np.abs(system.c) @ sizes
    b_size = b_size[axis] + np.abs(coupling) @ b_size[rest]
    noise = 1e3 * rounding_factor(system) * float(np.linalg.norm(b_size) * np.linalg.norm(c_size[axis]))
    frequencies = np.unique(np.abs(np.linalg.eigvals(lossless.A).imag))
    for frequency in frequencies:
        if flaw := _axis_fault(lossless, frequency, _SAME_POLE * frequency + 4 * tolerance, noise, rate):
            return PoleReport(stable, flaw, frequency)
    return PoleReport(stable, None, frequencies[0])


def _poles_and_errors(system: System, tolerance: float) -> tuple[Complexes, Floats]:
    """Return the poles, and for each pole a bound on its rounding error.

    `tolerance` is a rough estimate of that error from the norm of A. The true error is often far smaller for a slow
    pole in a system that also has fast poles. The true error is larger for a repeated pole.
    """
    poles, left, right = scipy.linalg.eig(system.A, left=True)
    with np.errstate(all="ignore"):  # the eigenvectors of a repeated pole may be orthogonal
        overlap = np.sum(left.conj() * right, axis=0)
        correction = np.sum(left.conj() * (system.A @ right - right * poles), axis=0) / overlap
        errors = rounding_factor(system) * np.sum(np.abs(left) * (np.abs(system.A) @ np.abs(right)), axis=0)
        errors = (errors + 1e-3 * np.abs(correction * overlap)) / np.abs(overlap)
    poles = poles + np.where(np.abs(correction) <= tolerance, correction, 0)
    return poles, np.fmin(errors, np.maximum(tolerance, _SAME_POLE * np.abs(poles)))


def _axis_fault(system: System, frequency: float, radius: float, noise: float, rate: float) -> str | None:
    """Return why the pole at i·`frequency` is not passive, or None if it is passive.

    All poles within `radius` count as one pole, because rounding may have split that pole.
    """
    T, Z, count = scipy.linalg.schur(system.A, "complex", sort=lambda pole: abs(pole - 1j * frequency) <= radius)
    b, c = Z.conj().T @ system.b, system.c @ Z
    here, rest = slice(count), slice(count, None)
    b_here = b[here]
    if count < system.order:
        b_here = b_here - scipy.linalg.solve_sylvester(T[here, here], -T[rest, rest], -T[here, rest]) @ b[rest]
    residue = c[here] @ b_here
    if np.abs(np.triu(T[here, here], 1)).max(initial=0.0) > _SAME_POLE * rate:
        return "it has a repeated pole on the imaginary axis"
    if residue.real < -noise or abs(residue.imag) > noise:
        return "it has a pole on the imaginary axis whose residue is not real and positive"
    return None
