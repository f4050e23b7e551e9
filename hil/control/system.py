"""The dynamic part of one channel, G(s), as a state-space system."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from hil.config.controller import Channel
from hil.config.table import LARGEST
from hil.errors import InputError
from hil.numerics.arrays import Floats

_LOW_ORDER = 4
_MOST_CONDITION = 1e3


@dataclass(frozen=True, eq=False)
class System:
    """One input and one output in state-space form, G(s) = cᵀ(sI − A)⁻¹b + d.

    For a law, the input is the tip's rate, and the output is the load that opposes the motion.
    """

    A: Floats
    b: Floats
    c: Floats
    d: float

    @property
    def order(self) -> int:
        return len(self.b)

    def scaled(self, scale: Floats) -> "System":
        """Return the same G with the state ζ/scale. If the scales are powers of two, there is no rounding."""
        return System(self.A * scale / scale[:, None], self.b / scale, self.c * scale, self.d)

    def transformed(self, forward: Floats, backward: Floats) -> "System":
        """Return the same G with the state forward·ζ. `backward` is the inverse of `forward`."""
        return System(forward @ self.A @ backward, forward @ self.b, self.c @ backward, self.d)

    def balanced(self) -> "System":
        """Return the same G, with its states scaled by `balancing_scale`."""
        return self.scaled(balancing_scale(self))


def balancing_scale(system: System) -> Floats:
    """Return a scale factor for each state that improves the system's conditioning. Each is a power of two.

    The factors first give the rows and the columns of A similar sizes. They then give b and c similar sizes.
    """
    if system.order == 0:
        return np.ones(0)
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers for a permutation not used here
        _, (scale, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    b, c = np.abs(system.b / scale), np.abs(system.c * scale)
    # Parts of the state that A does not join can each be scaled alone.
    count, labels = connected_components(system.A != 0, directed=False)
    for part in (labels == label for label in range(count)):
        if b[part].any() and c[part].any():
            scale[part] *= 2.0 ** np.round((np.log2(b[part].max()) - np.log2(c[part].max())) / 2)
    return np.asarray(scale)


@lru_cache(maxsize=16)
def realise(channel: Channel) -> System:
    """Return the state-space system of a law. The same system is used to verify the law and to run it.

    Normally the system has the user's matrices, or is the companion form of the user's transfer function. If that form
    is too badly conditioned for double precision, the system comes from `cascade_form` instead.
    """
    with np.errstate(all="ignore"):
        direct = _direct_form(channel)
        if _in_range(direct, LARGEST) and (direct.order <= _LOW_ORDER or well_conditioned(direct)):
            return direct

    from hil.control.cascade import cascade_form

    with suppress(OverflowError), np.errstate(all="ignore"):
        matrices = cascade_form(channel) if direct.order else None
        system = System(*matrices) if matrices else direct
        if _in_range(system, LARGEST**2):
            return system
    raise InputError("the controller has a pole or a gain too large to compute with; check its units")


def _direct_form(channel: Channel) -> System:
    """Return the user's matrices as they are, or a balanced companion form of the transfer function."""
    if channel.numerator is None or channel.denominator is None:
        order = len(channel.b or ())
        A = np.array(channel.A or (), float).reshape(order, order)
        return System(A, np.array(channel.b or (), float), np.array(channel.c or (), float), channel.d or 0.0)

    numerator, denominator = (np.array(part) for part in channel.fraction())
    numerator, denominator = numerator / denominator[0], denominator / denominator[0]
    order = len(denominator) - 1
    d = float(numerator[0])
    A = np.eye(order, k=-1)
    A[:1] = -denominator[1:]
    system = System(A, np.eye(1, order)[0], numerator[1:] - d * denominator[1:], d)
    return system.balanced() if _in_range(system, LARGEST**2) else system


def _in_range(system: System, largest: float) -> bool:
    return all((np.abs(part) <= largest).all() for part in (system.A, system.b, system.c, system.d))


def well_conditioned(system: System) -> bool:
    """Say whether the eigenvectors of A form a well-conditioned matrix, after the states have been scaled."""
    try:
        return bool(np.linalg.cond(np.linalg.eig(system.balanced().A).eigenvectors) <= _MOST_CONDITION)
    except np.linalg.LinAlgError:
        return False
