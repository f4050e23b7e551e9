"""The frequency response of a channel, and the true minimum of its real part."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar

from hil.control.system import System
from hil.numerics.arrays import EPS, Complexes, Floats

_MOST_LEVELS = 40  # the search converges quadratically, and takes about five
# SciPy finds a numerator as the difference of two polynomials whose ratio is 1 + G, so its error is a share of 1 + |G|.
_CONVERSION_ERROR = 1e-12
_NEGLIGIBLE = 1e-7  # a share of the largest |Re G|


def rounding_factor(system: System) -> float:
    """Return the relative rounding error to assume for each coefficient of the system.

    The value covers the rounding of the coefficient itself, and the rounding in sums over all states.
    """
    return 4 * (system.order + 1) * EPS


def _resolve(A: Floats, vector: Floats, frequencies: Floats) -> Complexes:
    """Return (iωI − A)⁻¹·vector, with one row for each frequency ω.

    One round of iterative refinement makes the small entries of the result accurate too.
    """
    pencil = 1j * frequencies[:, None, None] * np.eye(len(A)) - A
    right = np.broadcast_to(vector[:, None], (len(frequencies), len(A), 1))
    x = np.linalg.solve(pencil, right)
    return np.asarray(x + np.linalg.solve(pencil, right - pencil @ x), np.complex128)[..., 0]


def state_response(system: System, frequencies: Floats) -> Complexes:
    """Return the response of the states, (iωI − A)⁻¹b, with one row for each ω in rad/s."""
    return _resolve(system.A, system.b, frequencies)


def response(system: System, frequencies: Floats) -> Complexes:
    """Return the frequency response G(iω) at each ω, in rad/s."""
    return np.asarray(state_response(system, frequencies) @ system.c + system.d)


def real_part_error(system: System, frequencies: Floats) -> Floats:
    """Return how far the rounding of the coefficients could move Re G(iω) at each ω, to first order."""
    x, y = state_response(system, frequencies), _resolve(system.A.T, system.c, frequencies)
    through_state = np.einsum("fi,ij,fj->f", np.abs(y), np.abs(system.A), np.abs(x))
    at_the_ends = np.abs(x.real) @ np.abs(system.c) + np.abs(y.real) @ np.abs(system.b)
    return np.asarray(rounding_factor(system) * (through_state + at_the_ends + abs(system.d)))


def telling_frequencies(system: System) -> Floats:
    """Return frequencies, in rad/s, that show the shape of the system's response.

    They are zero, the frequency and the half-power points of each pole, and a logarithmic grid. The grid extends from
    far below the slowest pole to far above the fastest pole.
    """
    poles = np.linalg.eigvals(system.A)
    sizes = np.abs(poles[poles != 0])
    if not sizes.size:
        return np.zeros(1)
    sweep = np.geomspace(sizes.min() / 100, sizes.max() * 100, 60)
    near_poles = [np.abs(np.abs(poles.imag) + side * poles.real) for side in (-1, 0, 1)]
    return np.unique(np.concatenate([[0.0], sizes, sweep, *near_poles]))


@dataclass(frozen=True)
class RealPart:
    """Samples of Re G(iω) and their rounding errors.

    The frequencies are finite. They include the lowest point of Re G, and a point in each band where Re G is negative.
    """

    frequencies: Floats
    values: Floats
    errors: Floats


def search_real_part(system: System) -> RealPart:
    """Sample Re G(iω) of a stable system, so that the samples include its minimum.

    A fixed grid of frequencies could miss a narrow dip, so the search uses level sets. For a level γ, it finds every
    frequency at which Re G = γ. These are the zeros of G(s) + G(−s) − 2γ on the imaginary axis.

    Between two neighbouring zeros, Re G is always above γ or always below γ. Samples at the midpoints therefore find
    every band below γ. The search then sets γ to the lowest sample, and repeats until γ stops falling.
    """
    return _search(system.A.tobytes(), system.b.tobytes(), system.c.tobytes(), system.d)


def rounding_at_zero(system: System, samples: RealPart) -> Floats:
    """Return an extra rounding error for each sample of Re G, for a law whose G(0) should be exactly zero.

    A band-pass law has G(0) = 0. Converting such a law to another form can leave a very small G(0), positive or
    negative. This error can be larger than the rounding of the new coefficients, and it shifts Re G at all frequencies
    below the slowest pole. For those samples, the result is 2·|G(0)|.

    The result is all zeros if G(0) is too large to be such an error, or if G(0) comes from a small positive d.
    """
    at_zero = samples.values[samples.frequencies.argmin()]
    largest = np.abs(samples.values).max()
    negligible = abs(at_zero) <= min(_CONVERSION_ERROR * (1 + largest), _NEGLIGIBLE * largest)
    if not (system.order and negligible) or 0 < system.d <= 2 * at_zero:
        return np.zeros_like(samples.values)
    slowest = np.abs(np.linalg.eigvals(system.A)).min()
    return np.where(samples.frequencies < slowest, 2 * abs(at_zero), 0.0)


@lru_cache(maxsize=16)  # the verdict, the certificate and its check each ask about the same system
def _search(A: bytes, b: bytes, c: bytes, d: float) -> RealPart:
    order = len(np.frombuffer(b))
    system = System(np.frombuffer(A).reshape(order, order), np.frombuffer(b), np.frombuffer(c), d)
    frequencies = np.union1d(telling_frequencies(system), _around_crossings(system, 0.0))
    values = response(system, frequencies).real
    for _ in range(_MOST_LEVELS):
        level = min(values.min(), system.d)
        further = _around_crossings(system, level)
        frequencies, first = np.unique(np.concatenate([frequencies, further]), return_index=True)
        values = np.concatenate([values, response(system, further).real])[first]
        if values.min() >= level - 1e-9 * abs(level):
            break
    bottoms = _polish(system, frequencies, values)
    frequencies = np.concatenate([frequencies, bottoms])
    values = np.concatenate([values, response(system, bottoms).real])
    return RealPart(frequencies, values, real_part_error(system, frequencies))


def _around_crossings(system: System, level: float) -> Floats:
    """Return frequencies at, between and beyond the places where Re G may equal `level`."""
    n = system.order
    rate, b_size, c_size = (np.abs(part).max(initial=0.0) for part in (system.A, system.b, system.c))
    if not (b_size and c_size):
        return np.zeros(1)
    A, b, c = system.A / rate, system.b / b_size, system.c / c_size
    corner = 2 * (system.d - level) * rate / b_size / c_size
    shrink = 1 / np.sqrt(max(1.0, abs(corner)))
    pencil = scipy.linalg.block_diag(A, -A.T, corner * shrink**2)
    pencil[:-1, -1] = shrink * np.concatenate([b, -c])
    pencil[-1, :-1] = shrink * np.concatenate([c, b])
    top, bottom = scipy.linalg.eigvals(pencil, np.diag([1.0] * 2 * n + [0.0]), homogeneous_eigvals=True)
    finite = np.abs(bottom) > EPS * np.abs(top)
    # Rounding moves zeros off the axis, so all are kept: a spare one costs only an evaluation.
    crossings = np.union1d([0.0], np.abs((top[finite] / bottom[finite]).imag) * rate)
    low, high = crossings[:-1], crossings[1:]
    return np.concatenate([crossings, (low + high) / 2, np.sqrt(low * high), crossings[-1:] * 2])


def _polish(system: System, frequencies: Floats, values: Floats) -> Floats:
    """Return the exact frequency of the minimum of Re G near each local minimum of the samples.

    The samples may miss the exact minimum, because their frequencies were computed with rounding errors.
    """
    # Samples that coincide but for rounding would make a bracket of no width.
    distinct = np.concatenate([[True], np.diff(frequencies) > 1e-12 * frequencies[1:]])
    frequencies, values = frequencies[distinct], values[distinct]
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    bottoms = []
    for dip in dips[np.argsort(values[dips])][: system.order]:
        low, width = frequencies[dip - 1], frequencies[dip + 1] - frequencies[dip - 1]
        best = minimize_scalar(
            lambda share, low=low, width=width: response(system, np.array([low + share * width]))[0].real,
            bounds=(0, 1),
            options={"xatol": 1e-9},
        )
        bottoms.append(low + best.x * width)
    return np.array(bottoms)
