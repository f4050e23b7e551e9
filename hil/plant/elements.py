"""Hermite cubic elements for a clamped Euler-Bernoulli beam with a tip body.

The unknowns are (deflection, angle) at each node but the clamped one, from the clamp to the tip. If the clamp is soft,
its angle comes before them. *Nodal weights* have an entry for the deflection and the angle at every node, even the
clamp's.
"""

from collections.abc import Callable

import numpy as np

from hil.config.beam import Beam, Tip
from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.plant import section

HALF_BANDWIDTH = 3
TIP_ANGLE, TIP_DEFLECTION = TIP = [-1, -2]
"""The indices of the tip's angle and the tip's deflection among the unknowns."""


def mesh(beam: Beam) -> Floats:
    """Return the position of every node, from the clamp to the tip.

    There is a node wherever the cross-section changes abruptly, and at each mass and each point force.
    """
    points = np.array([*(body.at for body in beam.masses), *beam.force_places])
    edges = section.distinct(beam.length, section.jumps(beam), points)
    lengths = np.diff(edges)
    if len(lengths) > beam.elements:
        raise InputError(
            f"beam.elements is {beam.elements}, but the changes of section divide the beam into {len(lengths)} parts; "
            "each part needs an element" + (". Masses and point forces divide it too" if len(points) else "")
        )
    counts = np.ones(len(lengths), int)
    for _ in range(beam.elements - len(lengths)):
        counts[(lengths / counts).argmax()] += 1
    parts = [np.linspace(edges[index], edges[index + 1], count + 1)[1:] for index, count in enumerate(counts)]
    return np.concatenate([[0.0], *parts])


def quadrature(beam: Beam, nodes: Floats) -> tuple[Floats, Floats]:
    """Return Gauss points and their weights, with one row for each smooth part of an element."""
    edges = section.distinct(beam.length, nodes, section.knots(beam))
    return section.gauss_points(edges, section.degree(beam) // 2 + 4)


def _integrals(
    beam: Beam, nodes: Floats, density: Callable[[Beam, Floats], Floats], basis: Callable[[Floats], Floats]
) -> Floats:
    """Return ∫ density·basisᵢ·basisⱼ dx over each element.

    The basis is cubic in ξ, which goes from 0 to 1 in an element.
    """
    x, weights = quadrature(beam, nodes)
    element = np.searchsorted(nodes, x.mean(axis=1)) - 1
    values = basis((x - nodes[element, None]) / np.diff(nodes)[element, None])
    integrals = np.zeros((len(nodes) - 1, len(values), len(values)))
    np.add.at(integrals, element, np.einsum("pq,ipq,jpq->pij", density(beam, x) * weights, values, values))
    return integrals


def _hermite(xi: Floats) -> Floats:
    return np.array([1 - xi**2 * (3 - 2 * xi), xi * (1 - xi) ** 2, xi**2 * (3 - 2 * xi), xi**2 * (xi - 1)])


def deflection_at(nodes: Floats, at: float) -> Floats:
    """Return the nodal weights that give the deflection at one place."""
    element = int(np.searchsorted(nodes[1:-1], at))
    h = nodes[element + 1] - nodes[element]
    weights = np.zeros(2 * len(nodes))
    weights[2 * element : 2 * element + 4] = _hermite(np.array(min((at - nodes[element]) / h, 1.0))) * [1, h, 1, h]
    return weights


def curvature_integral(nodes: Floats, x: Floats, factors: Floats) -> Floats:
    """Return the nodal weights that give Σ factors·u″(x). Each row of `x` must lie within one element."""
    element = np.searchsorted(nodes, x.mean(axis=1)) - 1
    h = np.diff(nodes)[element, None]
    xi = (x - nodes[element, None]) / h
    curvatures = (12 * xi - 6) / h**2, (6 * xi - 4) / h, (6 - 12 * xi) / h**2, (6 * xi - 2) / h
    weights = np.zeros(2 * len(nodes))
    for unknown, curvature in enumerate(curvatures):
        np.add.at(weights, 2 * element + unknown, np.sum(factors * curvature, axis=1))
    return weights


def inertia(beam: Beam, tip: Tip, nodes: Floats) -> tuple[Floats, Floats]:
    """Return the mass matrix in LAPACK's lower banded form, and the nodal load of a unit acceleration of the clamp."""
    h = np.diff(nodes)
    scale = h[:, None] ** (np.arange(4) % 2)
    masses = _integrals(beam, nodes, section.mass_per_length, _hermite) * scale[:, None] * scale[:, :, None]
    bands = np.zeros((HALF_BANDWIDTH + 1, 2 * len(nodes)))
    load = np.zeros(2 * len(nodes))
    for row in range(4):
        load[row : row + 2 * len(h) : 2] -= masses[:, row, 0] + masses[:, row, 2]
        for column in range(row + 1):
            bands[row - column, column : column + 2 * len(h) : 2] += masses[:, row, column]
    bands[0, TIP] += tip.inertia, tip.mass
    load[TIP_DEFLECTION] -= tip.mass
    for body in beam.masses:
        first = 2 * np.abs(nodes - body.at).argmin()
        bands[0, first : first + 2] += body.mass, body.inertia
        load[first] -= body.mass
    return bands[:, -beam.mode_count :], load[-beam.mode_count :]


def flexibility_root(beam: Beam, nodes: Floats) -> Floats:
    """Return the matrix F with F·Fᵀ = K⁻¹, where K is the beam's stiffness matrix.

    K itself is never built, because its condition number grows as the fourth power of the number of elements.

    In an element, ξ goes from 0 to 1 and the curvature is α₀ + α₁(2ξ − 1). The strain energy is ½‖Rα‖² for a 2×2 matrix
    R. F converts the vectors Rα of all elements to the deflections and angles at the nodes, by integrating the
    curvature twice from the clamp. A soft clamp adds a first column, which turns the whole beam.
    """
    stiffness = _integrals(beam, nodes, section.flexural_rigidity, lambda xi: np.array([xi**0, 2 * xi - 1]))
    to_curvature = np.linalg.inv(np.linalg.cholesky(stiffness)).transpose(0, 2, 1)

    h = np.diff(nodes)
    count = len(h)
    outboard = np.tri(count)  # an element moves the nodes beyond it
    response = np.zeros((count, 2, count, 2))  # node, unknown, element, α
    response[:, 0, :, 0] = outboard * h * (nodes[1:, None] - (nodes[:-1] + h / 2))
    response[:, 0, :, 1] = outboard * -(h**2) / 6
    response[:, 1, :, 0] = outboard * h
    root: Floats = np.einsum("nuea,eab->nueb", response, to_curvature).reshape(2 * count, 2 * count)
    if beam.clamp_stiffness is None:
        return root
    turn = np.column_stack([nodes, np.ones_like(nodes)]).ravel()[1:] / np.sqrt(beam.clamp_stiffness)
    return np.column_stack([turn, np.pad(root, ((1, 0), (0, 0)))])
