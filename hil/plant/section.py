"""The beam's cross-section along its length: as given, or from its layers."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from hil.config.beam import Beam
from hil.config.profile import SAME_PLACE
from hil.errors import InputError
from hil.numerics.arrays import Floats


class Stack(NamedTuple):
    """The layers at some places. The first axis of the first three runs over the layers, from the bottom."""

    thickness: Floats
    width: Floats
    lever: Floats
    """From the neutral axis up to the layer's middle."""
    neutral_axis: Floats
    """Its height above the bottom face."""
    axial_rigidity: Floats
    mass_per_length: Floats
    flexural_rigidity: Floats


def stack(beam: Beam, x: Floats) -> Stack:
    """Perfectly bonded layers in plane sections: Λ = Σ Y·b·(t³/12 + t·z²), with z from the neutral axis."""
    widths = [profile for layer in beam.layers if (profile := layer.width or beam.width)]
    b = np.array([profile.at(x, beam.length) for profile in widths])
    t = np.array([layer.thickness.at(x, beam.length) for layer in beam.layers])
    modulus, density = np.array([layer.properties[:2] for layer in beam.layers]).T.reshape(2, -1, *[1] * x.ndim)
    stiffness, middle = modulus * b * t, np.cumsum(t, axis=0) - t / 2
    axial = stiffness.sum(axis=0)
    if not (axial > 0).all():
        raise InputError(f"beam.layers have no thickness at x = {x.flat[axial.argmin()]:g} m")
    neutral = (stiffness * middle).sum(axis=0) / axial
    z = middle - neutral
    return Stack(t, b, z, neutral, axial, (density * b * t).sum(axis=0), (stiffness * (t**2 / 12 + z**2)).sum(axis=0))


def mass_per_length(beam: Beam, x: Floats) -> Floats:
    return beam.mass_per_length.at(x, beam.length) if beam.mass_per_length else stack(beam, x).mass_per_length


def flexural_rigidity(beam: Beam, x: Floats) -> Floats:
    return beam.flexural_rigidity.at(x, beam.length) if beam.flexural_rigidity else stack(beam, x).flexural_rigidity


def jumps(beam: Beam) -> Floats:
    """The clamp, the tip, and every place between them where the section steps."""
    return distinct(beam.length, *(profile.jumps for profile in beam.profiles.values()))


def knots(beam: Beam) -> Floats:
    """The clamp, the tip, and every place between them where the section is not smooth."""
    return distinct(beam.length, *(profile.knots for profile in beam.profiles.values()))


def distinct(length: float, *places: Floats) -> Floats:
    """The places in order, from 0 to `length`, with those that differ only by rounding as one."""
    inner = np.unique(np.concatenate([[0.0], *places]))
    inner = inner[1:][(np.diff(inner) > SAME_PLACE * length)]
    return np.concatenate([[0.0], inner[(inner > SAME_PLACE * length) & (inner < length * (1 - SAME_PLACE))], [length]])


def degree(beam: Beam) -> int:
    """Of polynomials that match μ and Λ between knots: exactly, unless the neutral axis moves."""
    highest = max(profile.degree for profile in beam.profiles.values())
    return 4 * highest + 8 if beam.layers and highest else highest


def panels(beam: Beam, least: int) -> Floats:
    """The edges of at least `least` panels, on each of which the section is smooth."""
    return distinct(beam.length, knots(beam), np.linspace(0, beam.length, least + 1))


def gauss_points(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Places and weights, with one row a panel, that integrate polynomials of degree 2·count − 1 exactly."""
    points, weights = leggauss(count)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (points + 1), half * weights
