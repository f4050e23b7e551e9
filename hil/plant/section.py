"""The beam's cross-section along its length. The config gives the section directly, or as layers."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from hil.config.beam import Beam
from hil.config.profile import SAME_PLACE
from hil.errors import InputError
from hil.numerics.arrays import Floats


class Stack(NamedTuple):
    """The cross-section of a layered beam at some positions along the beam.

    The first axis of `thickness`, `width` and `lever` runs over the layers, from the bottom.
    """

    thickness: Floats
    width: Floats
    lever: Floats
    """The height of each layer's middle above the neutral axis."""
    neutral_axis: Floats
    """The height of the neutral axis above the bottom face."""
    axial_rigidity: Floats
    mass_per_length: Floats
    flexural_rigidity: Floats


def stack(beam: Beam, x: Floats) -> Stack:
    """Return the cross-section of a layered beam at the positions x.

    The layers are perfectly bonded, and sections stay plane: Λ = Σ Y·b·(t³/12 + t·z²), with z from the neutral axis.
    """
    widths = [profile for layer in beam.layers if (profile := layer.width or beam.width)]
    b = np.array([profile.at(x, beam.length) for profile in widths])
    t = np.array([layer.thickness.at(x, beam.length) for layer in beam.layers])
    by_layer = (-1,) + (1,) * x.ndim
    stiffness = np.reshape([layer.properties.modulus for layer in beam.layers], by_layer) * b * t
    mass = np.reshape([layer.properties.density for layer in beam.layers], by_layer) * b * t
    middle = np.cumsum(t, axis=0) - t / 2
    axial = stiffness.sum(axis=0)
    if not (axial > 0).all():
        raise InputError(f"beam.layers have no thickness at x = {x.flat[axial.argmin()]:g} m")
    neutral = (stiffness * middle).sum(axis=0) / axial
    z = middle - neutral
    return Stack(t, b, z, neutral, axial, mass.sum(axis=0), (stiffness * (t**2 / 12 + z**2)).sum(axis=0))


def mass_per_length(beam: Beam, x: Floats) -> Floats:
    return beam.mass_per_length.at(x, beam.length) if beam.mass_per_length else stack(beam, x).mass_per_length


def flexural_rigidity(beam: Beam, x: Floats) -> Floats:
    return beam.flexural_rigidity.at(x, beam.length) if beam.flexural_rigidity else stack(beam, x).flexural_rigidity


def jumps(beam: Beam) -> Floats:
    """Return the positions of the clamp, the tip, and every abrupt change of the cross-section between them."""
    return distinct(beam.length, *(profile.jumps for profile in beam.profiles.values()))


def knots(beam: Beam) -> Floats:
    """Return the positions of the clamp, the tip, and every place between them where the section is not smooth."""
    return distinct(beam.length, *(profile.knots for profile in beam.profiles.values()))


def distinct(length: float, *places: Floats) -> Floats:
    """Return 0, all the `places` and `length` in order. Places that differ only by rounding are merged."""
    inner = np.unique(np.concatenate([[0.0], *places]))
    inner = inner[1:][(np.diff(inner) > SAME_PLACE * length)]
    return np.concatenate([[0.0], inner[(inner > SAME_PLACE * length) & (inner < length * (1 - SAME_PLACE))], [length]])


def degree(beam: Beam) -> int:
    """Return the polynomial degree that is needed to represent the mass per length and the flexural rigidity.

    The degree applies to each part of the beam in which the cross-section is smooth. The representation is exact,
    unless the height of the neutral axis varies along the beam.
    """
    highest = max(profile.degree for profile in beam.profiles.values())
    return 4 * highest + 8 if beam.layers and highest else highest


def panels(beam: Beam, least: int) -> Floats:
    """Divide the beam into at least `least` panels, on each of which the section is smooth. Return their edges."""
    return distinct(beam.length, knots(beam), np.linspace(0, beam.length, least + 1))


def gauss_points(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Return `count` Gauss points and weights for each panel between the `edges`, with one row for each panel.

    They integrate polynomials of degree 2·count − 1 exactly.
    """
    points, weights = leggauss(count)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (points + 1), half * weights
