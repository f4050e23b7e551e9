"""The electrical side of the layers: gains and capacitances.

A layer with an electrode of width b(x), at a distance z(x) from the neutral axis, gathers the charge
∫ e₃₁·b·z·u_xx dx, where e₃₁ = d₃₁·Y. That is a gain times the tip's angle if b·z is constant, and a gain times
its deflection if b·z falls as L − x. A voltage exerts the matching tip load with the same gain.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil.config.beam import Beam
from hil.config.controller import CHANNELS
from hil.config.schema import Config
from hil.errors import InputError
from hil.numerics.arrays import Floats, Pair
from hil.plant import section

_PANELS, _POINTS = 256, 6
_INSIDE = 1e-10  # of a panel's width: steps are looked at from both sides


@dataclass(frozen=True, eq=False)
class Circuit:
    """Layers wired together, each poled so that its bending adds to the others'."""

    channel: str
    role: str
    layers: tuple[int, ...]
    gain: float
    capacitance: float
    """With the beam held still."""
    coverage: float
    """The share of its layers' area that the electrodes cover."""
    shaped: bool
    """Whether an electrode departs from its plain outline, to make up for a neutral axis that moves."""
    stretching: Floats
    """The axial force of a volt at the quadrature points, scaled so that its square sums to a capacitance."""


def circuits(config: Config) -> list[Circuit]:
    beam = config.beam
    if beam is None:
        return []
    groups: dict[tuple[str, str], list[Circuit]] = {}
    for index, layer in enumerate(beam.layers):
        if layer.circuit:
            groups.setdefault(layer.circuit, []).append(_one_layer(beam, index, *layer.circuit))
    return [_wired(group, config.piezo.wiring == "series") for _, group in sorted(groups.items())]


def gains(config: Config) -> tuple[Pair, Pair]:
    """The sensor gains and the actuator gains."""
    found, default = circuits(config), 0.0 if config.beam and config.beam.layers else 1.0

    def gain(role: str, channel: str) -> float:
        given: float | None = getattr(getattr(config.piezo, f"{role}_gain"), channel)
        derived = (circuit.gain for circuit in found if circuit.channel == channel and circuit.role in (role, "both"))
        return next(derived, default) if given is None else given

    sensor, actuator = ((gain(role, "angle"), gain(role, "deflection")) for role in ("sensor", "actuator"))
    return sensor, actuator


def open_circuit_stiffness(found: list[Circuit], sensor: Pair, actuator: Pair) -> Floats:
    """The 2×2 stiffness at the tip that circuits add when no charge can leave them.

    The beam is free to stretch, which adds to the capacitance of a circuit that is not symmetric about it.
    """
    by_role = {
        "sensor": np.abs(sensor),
        "actuator": np.abs(actuator),
        "both": np.abs(np.multiply(sensor, actuator)) ** 0.5,
    }
    coupling = np.array([by_role[c.role] * [c.channel == name for name in CHANNELS] for c in found])
    stretching = np.array([circuit.stretching for circuit in found])
    capacitance = np.diag([circuit.capacitance for circuit in found]) + stretching @ stretching.T
    return np.asarray(coupling.T @ np.linalg.solve(capacitance, coupling))


@lru_cache(maxsize=32)
def _one_layer(beam: Beam, index: int, channel: str, role: str) -> Circuit:
    layer, edges = beam.layers[index], section.panels(beam, _PANELS)
    x, weights = section.gauss_points(edges, _POINTS)
    inset = _INSIDE * np.diff(edges)
    x = np.concatenate([x.ravel(), edges[:-1] + inset, edges[1:] - inset])
    weights = np.concatenate([weights.ravel(), np.zeros(2 * len(inset))])
    stack = section.stack(beam, x)
    thickness, room, lever = stack.thickness[index], stack.width[index], stack.lever[index]
    side, place = np.sign(lever[0]), f"beam.layers[{index}]"
    if thickness.min() <= 1e-6 * thickness.max():
        raise InputError(
            f"{place} has no thickness at x = {x[thickness.argmin()]:.4g} m. The channels are the tip's angle and "
            'deflection, so a wired layer must run the whole length; one with role = "none" need not'
        )
    if (side * lever <= 1e-6 * thickness).any():
        raise InputError(
            f"{place} lies on the neutral axis at x = {x[(side * lever).argmin()]:.4g} m, where it neither senses nor "
            'causes bending; add a substrate to one side of it, or give it role = "none"'
        )
    weighting = np.ones_like(x) if channel == "angle" else beam.length - x
    outline = weighting / np.abs(lever)
    scale = 1 / (outline / room).max()  # the widest electrode that fits
    if layer.electrode_width:
        widest = scale * outline.max()
        if layer.electrode_width > widest * (1 + 1e-6):
            raise InputError(f"{place}.electrode_width is {layer.electrode_width:g} m; at most {widest:g} m fits")
        scale *= layer.electrode_width / widest
    properties, electrode = layer.properties, scale * outline
    e31 = abs(properties.d31) * properties.modulus
    capacitance = properties.clamped_permittivity * float(weights @ (electrode / thickness))
    stretching = side * e31 * electrode * np.sqrt(weights / stack.axial_rigidity)
    coverage = float(weights @ electrode / (weights @ room))
    shaped = bool(np.ptp(lever) > 1e-6 * np.abs(lever).max())
    return Circuit(channel, role, (index,), float(e31 * scale), capacitance, coverage, shaped, stretching)


def _wired(layers: list[Circuit], series: bool) -> Circuit:
    first, indices = layers[0], tuple(layer.layers[0] for layer in layers)
    layer_gains, capacitances = np.array([(layer.gain, layer.capacitance) for layer in layers]).T
    if series and np.ptp(layer_gains) > 0.05 * layer_gains.max():
        raise InputError(
            f"beam.layers {', '.join(map(str, indices))} are in series, but their gains run from "
            f"{layer_gains.min():.4g} to {layer_gains.max():.4g}. Charge trapped between unlike layers stiffens the "
            'beam, which is not modelled; keep them within 5%, or set piezo.wiring = "parallel"'
        )
    capacitance = 1 / np.sum(1 / capacitances) if series else capacitances.sum()
    shares = capacitance / capacitances if series else np.ones(len(layers))  # of the voltage
    stretching = shares @ np.array([layer.stretching for layer in layers])
    shaped = any(layer.shaped for layer in layers)
    gain, coverage = float(shares @ layer_gains), float(np.mean([layer.coverage for layer in layers]))
    return Circuit(first.channel, first.role, indices, gain, float(capacitance), coverage, shaped, stretching)
