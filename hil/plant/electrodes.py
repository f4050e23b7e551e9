"""The electrical side of the patches: how each one couples to the bending, and the capacitances between them.

A *sheet* is the part of a patch that lies on one face. A *port* is one pair of wires, to one patch or to several in
parallel. With the deflections and angles u at the nodes, and a voltage V at each port,

    the loads on the nodes are Θᵀ·V,    and the ports hold the charges Θ·u + C·V.

A sheet of width b and thickness t, whose middle is z above the neutral axis, has the row Θ·u = ∫ e·b·|z|·u″ dx, where
e = |d₃₁|·Y. The beam carries no axial force, so a sheet also stretches it, with the force f = e·b·sign(z) for each
volt. That gives Cᵢⱼ = δᵢⱼ·∫ εˢ·b/t dx + ∫ fᵢ·fⱼ/(EA) dx.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hil.config.beam import Beam
from hil.config.patch import Patch
from hil.config.profile import SAME_PLACE
from hil.config.schema import Config
from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.plant import elements, section

Group = tuple[str, ...]
"""The names of the patches that share a port, in alphabetical order."""

_MOST_MISMATCH = 20  # a measured capacitance that is further than this factor from the computed one is a slip
_UNCOUPLED = 1e-12  # a series joint whose coupling is below this share of its patch's has only rounding error


class Terminals(NamedTuple):
    """The terminals of the patches: one for each patch, and then the joint between the sheets of each series pair."""

    coupling: Floats
    capacitance: Floats
    to_sheets: Floats
    """The matrix that gives each sheet's voltage from the terminals' voltages."""


@dataclass(frozen=True, eq=False)
class Ports:
    """The ports of a rig's patches. A port that is not open has a known voltage: it is driven, shunted or shorted."""

    coupling: Floats
    capacitance: Floats
    to_sheets: Floats
    index: dict[Group, int]
    open: list[int]

    def without_open_ports(self, nodal: Floats, direct: Floats) -> tuple[Floats, Floats]:
        """Rewrite the quantity nodal·u + direct·V so that it no longer depends on the open ports' voltages.

        An open port holds no charge, and that fixes its voltage.
        """
        if not self.open:
            return nodal, direct
        weights = np.linalg.solve(self.capacitance[np.ix_(self.open, self.open)], direct[..., self.open].T).T
        return nodal - weights @ self.coupling[self.open], direct - weights @ self.capacitance[self.open]

    def charges(self, ports: int | list[int]) -> tuple[Floats, Floats]:
        """Return the rows of Θ and of C for ports that are not open, with the effect of the open ports included."""
        return self.without_open_ports(self.coupling[ports], self.capacitance[ports])


def stiffness_root(coupling: Floats, capacitance: Floats) -> Floats:
    """Return G, where GᵀG = Θᵀ·C⁻¹·Θ is the stiffness that ports add when they are open."""
    return np.asarray(np.linalg.solve(np.linalg.cholesky(capacitance), coupling)) if len(coupling) else coupling


def open_groups(config: Config) -> tuple[Group, ...]:
    """Return the groups of patches that voltage sensors leave open."""
    return tuple({tuple(sorted(one.patch)): None for _, one in config.sensor if one.kind == "voltage" and one.patch})


def wired_groups(config: Config) -> tuple[Group, ...]:
    """Return every group of patches that an actuator, a sensor or a shunt is wired to."""
    parts = [part for table in (config.actuator, config.sensor, config.shunt) for _, part in table]
    return tuple({tuple(sorted(part.patch)): None for part in parts if part.patch})


def ports_of(beam: Beam, groups: tuple[Group, ...], opened: tuple[Group, ...]) -> Ports:
    """Join the patches into ports. A patch that is in none of the `groups` gets a port of its own."""
    names, found = beam.patches.names, terminals(beam)
    grouped = {name for group in groups for name in group}
    groups = (*groups, *((name,) for name in names if name not in grouped))
    joints = len(found.coupling) - len(names)
    joined = np.zeros((len(found.coupling), len(groups) + joints))
    for port, group in enumerate(groups):
        joined[[names.index(name) for name in group], port] = 1.0
    joined[len(names) :, len(groups) :] = np.eye(joints)
    index = {group: port for port, group in enumerate(groups)}
    return Ports(
        coupling=joined.T @ found.coupling,
        capacitance=joined.T @ found.capacitance @ joined,
        to_sheets=found.to_sheets @ joined,
        index=index,
        open=[index[group] for group in opened] + list(range(len(groups), len(groups) + joints)),
    )


@lru_cache(maxsize=8)
def patch_gains(beam: Beam) -> dict[str, float]:
    """Return the bending moment for a volt on each patch, in N m/V, as a mean over the patch's length.

    The result is cached, so do not change it.
    """
    ports, nodes = ports_of(beam, (), ()), elements.mesh(beam)
    curved = np.column_stack([nodes**2 / 2, nodes]).ravel()  # a curvature of 1 along the whole beam
    return {name: float(ports.charges(port)[0] @ curved) / one.length for port, (name, one) in enumerate(beam.patches)}


def stress_constant(patch: Patch) -> float:
    """Return e = |d₃₁|·Y in C/m², times the patch's gain factor."""
    return abs(patch.properties.d31) * patch.properties.modulus * patch.gain_factor


def axial_forces(beam: Beam, stack: section.Stack) -> Floats:
    """Return the force f with which each sheet shortens the beam for each volt. The first axis runs over the sheets."""
    rows = enumerate(section.sheets(beam), len(beam.layers))
    return np.array(
        [
            stress_constant(sheet.patch) * stack.width[row] * (stack.thickness[row] > 0) * sheet.sign
            for row, sheet in rows
        ]
    ).reshape(-1, *stack.axial_rigidity.shape)


@lru_cache(maxsize=8)
def terminals(beam: Beam) -> Terminals:
    """Return the coupling and the capacitances of the beam's patches. The result is cached, so do not change it."""
    nodes = elements.mesh(beam)
    if not beam.patches:
        return Terminals(np.zeros((0, 2 * len(nodes))), np.zeros((0, 0)), np.zeros((0, 0)))
    x, weights = elements.quadrature(beam, nodes)
    stack, sheets = section.stack(beam, x), section.sheets(beam)
    own = slice(len(beam.layers), None)
    forces = axial_forces(beam, stack)
    coupling = np.array(
        [elements.curvature_integral(nodes, x, moment * weights) for moment in forces * stack.lever[own]]
    )
    stretching = (forces * np.sqrt(weights / stack.axial_rigidity)).reshape(len(sheets), -1)
    areas = np.sum(stack.width[own] * (stack.thickness[own] > 0) * weights, axis=(1, 2))
    dielectric = areas * [sheet.patch.properties.clamped_permittivity / sheet.patch.thickness for sheet in sheets]

    columns, joints = [], []
    for name, patch in beam.patches:
        mine = np.array([sheet.name == name for sheet in sheets])
        shares = mine * (0.5 if patch.wiring == "series" else 1.0)
        columns.append(shares)
        if patch.capacitance:
            dielectric[mine] *= _measured_share(name, patch.capacitance, shares, dielectric, stretching)
        joint = mine * np.array([sheet.sign for sheet in sheets], float)
        if patch.wiring == "series" and np.abs(joint @ coupling).max() > _UNCOUPLED * np.abs(shares @ coupling).max():
            joints.append(joint)
    to_sheets = np.column_stack(columns + joints)
    capacitance = np.diag(dielectric) + stretching @ stretching.T
    return Terminals(to_sheets.T @ coupling, to_sheets.T @ capacitance @ to_sheets, to_sheets)


def _measured_share(name: str, measured: float, shares: Floats, dielectric: Floats, stretching: Floats) -> float:
    """Return the factor on a patch's permittivity that gives the patch its measured capacitance."""
    stretch = float(np.sum((shares @ stretching) ** 2))
    computed = float(shares**2 @ dielectric)
    if not computed / _MOST_MISMATCH < measured - stretch < computed * _MOST_MISMATCH:
        raise InputError(
            f"patch.{name}.capacitance is {measured:g} F, which is impossible for this patch: its size and material "
            f'give {computed + stretch:.4g} F; check the unit, as in "46 nF"'
        )
    return (measured - stretch) / computed


def strain_on_face(beam: Beam, ports: Ports, at: float, side: str) -> tuple[Floats, Floats]:
    """Return the strain on the top or bottom face at one place, as weights on the nodes and on the ports' voltages.

    Tension is positive. At an abrupt change of section, the strain is that of the side nearer to the tip.
    """
    nudge = 2 * SAME_PLACE * beam.length
    x = np.array([[min(at + nudge, beam.length - nudge)]])
    stack = section.stack(beam, x)
    present = stack.thickness > 0
    sign = 1 if side == "top" else -1
    height = sign * (sign * stack.lever + stack.thickness / 2)[present].max()
    stretch = -(axial_forces(beam, stack) / stack.axial_rigidity).ravel()
    bending = elements.curvature_integral(elements.mesh(beam), x, np.full_like(x, -height))
    return ports.without_open_ports(bending, stretch @ ports.to_sheets)
