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
from hil.config.schema import Config, require_beam
from hil.config.wiring import Role, channel_names, is_shunted
from hil.errors import InputError
from hil.numerics.arrays import Floats, Pair
from hil.plant import section

_PANELS, _POINTS = 256, 6
_INSIDE = 1e-10  # the cross-section is also sampled this fraction of a panel's width inside each panel edge


@dataclass(frozen=True, eq=False)
class Circuit:
    """Piezoelectric layers that are wired together.

    The direction of each layer's polarisation is such that the effects of all the layers add.
    """

    channel: str
    role: str
    layers: tuple[int, ...]
    gain: float
    capacitance: float
    """The capacitance, in F, while the beam can neither bend nor stretch."""
    coverage: float
    """The share of its layers' area that the electrodes cover."""
    shaped: bool
    """Whether an electrode's width is adjusted, to compensate for a neutral axis whose height varies along the beam."""
    stretching: Floats
    """The axial force per volt at the quadrature points, scaled so that the sum of its squares is a capacitance."""

    @property
    def blocked_capacitance(self) -> float:
        """The capacitance, in F, while the beam cannot bend. The beam is free to stretch, as a cantilever always is."""
        return self.capacitance + float(self.stretching @ self.stretching)


def circuits(config: Config) -> list[Circuit]:
    """Return the circuits that the beam's wired layers form: one for each channel and role that has layers."""
    if config.beam is None:
        return []
    beam = require_beam(config)
    groups: dict[tuple[str, str], list[Circuit]] = {}
    for index, layer in enumerate(beam.layers):
        if layer.circuit:
            groups.setdefault(layer.circuit, []).append(_one_layer(beam, index, *layer.circuit))
    return [_wired(group, config.piezo.wiring == "series") for _, group in sorted(groups.items())]


def gains(config: Config) -> tuple[Pair, Pair]:
    """Return the sensor gains and the actuator gains, each as (angle, deflection).

    A gain that is given in `[piezo]` is always used. Any other gain is computed from the layers that are wired to its
    channel, and is 0 if there are no such layers. For a beam with no layers at all, the default gain is 1. The
    gain is 0 where a shunt has taken the channel's wires, and for a channel that the rig does not have.
    """

    def kept(role: Role, pair: Pair) -> Pair:
        names = [name for name in channel_names(config, role) if not is_shunted(config, name, role)]
        return pair[0] if CHANNELS[0] in names else 0.0, pair[1] if CHANNELS[1] in names else 0.0

    sensor, actuator = _unshunted_gains(config)
    return kept("sensor", sensor), kept("actuator", actuator)


def _unshunted_gains(config: Config) -> tuple[Pair, Pair]:
    found = circuits(config)
    default = 0.0 if config.modes or (config.beam and config.beam.layers) else 1.0

    def gain(role: str, channel: str) -> float:
        given: float | None = getattr(getattr(config.piezo, f"{role}_gain"), channel)
        derived = (circuit.gain for circuit in found if circuit.channel == channel and circuit.role in (role, "both"))
        return next(derived, default) if given is None else given

    sensor, actuator = ((gain(role, "angle"), gain(role, "deflection")) for role in ("sensor", "actuator"))
    return sensor, actuator


def bend_of(channel: str, nodes: Floats) -> Floats:
    """Return the nodal weights of the tip's angle or deflection, measured from the direction of the clamp."""
    weights = np.zeros(2 * len(nodes))
    at_tip, per_clamp_angle = (-1, 1.0) if channel == "angle" else (-2, nodes[-1])
    weights[at_tip], weights[1] = 1.0, -per_clamp_angle
    return weights


def shunted_circuit(config: Config, channel: str) -> Circuit:
    """Return the circuit that a shunt on `channel` lies across: the one that could be driven, or else the sensor's."""
    return min((one for one in circuits(config) if one.channel == channel), key=lambda one: one.role == "sensor")


def circuit_ports(config: Config, found: list[Circuit], nodes: Floats) -> tuple[Floats, Floats]:
    """Return the circuits' coupling Θ, as nodal weights, and their capacitance matrix C. Their charges are Θ·u + C·V.

    The calculation lets the beam stretch along its length. Stretching increases the capacitance of a circuit whose
    layers are not symmetric about the neutral axis.
    """
    sensor, actuator = np.abs(_unshunted_gains(config))
    by_role = {"sensor": sensor, "actuator": actuator, "both": (sensor * actuator) ** 0.5}
    shunted = [shunt.channel for _, shunt in config.shunt]
    # A gain of 0 in [piezo] removes a sensor or an actuator. It does not take the layers away from their shunt.
    sizes = [by_role[c.role][CHANNELS.index(c.channel)] or c.gain * (c.channel in shunted) for c in found]
    coupling = np.array([size * bend_of(c.channel, nodes) for size, c in zip(sizes, found, strict=True)])
    stretching = np.array([circuit.stretching for circuit in found])
    return coupling, np.diag([circuit.capacitance for circuit in found]) + stretching @ stretching.T


@lru_cache(maxsize=32)
def _one_layer(beam: Beam, index: int, channel: str, role: str) -> Circuit:
    """Return the circuit of the layer `index` alone, with its electrode shaped for `channel`."""
    layer = beam.layers[index]
    place = f"beam.layers[{index}]"
    edges = section.panels(beam, _PANELS)
    x, weights = section.gauss_points(edges, _POINTS)
    inset = _INSIDE * np.diff(edges)
    x = np.concatenate([x.ravel(), edges[:-1] + inset, edges[1:] - inset])
    weights = np.concatenate([weights.ravel(), np.zeros(2 * len(inset))])
    stack = section.stack(beam, x)
    thickness, room, lever = stack.thickness[index], stack.width[index], stack.lever[index]
    side = np.sign(lever[0])
    if thickness.min() <= 1e-6 * thickness.max():
        raise InputError(
            f"{place} has no thickness at x = {x[thickness.argmin()]:.4g} m. The channels are the tip's angle and "
            'deflection, so a wired layer must run the whole length; a layer with role = "none" may be shorter, '
            "and a [patch.NAME] may be wired"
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
            raise InputError(
                f"{place}.electrode_width is {layer.electrode_width:g} m; at most {widest:g} m fits on this layer"
            )
        scale *= layer.electrode_width / widest
    electrode = scale * outline
    e31 = abs(layer.properties.d31) * layer.properties.modulus
    capacitance = layer.properties.clamped_permittivity * float(weights @ (electrode / thickness))
    stretching = side * e31 * electrode * np.sqrt(weights / stack.axial_rigidity)
    coverage = float(weights @ electrode / (weights @ room))
    shaped = bool(np.ptp(lever) > 1e-6 * np.abs(lever).max())
    return Circuit(channel, role, (index,), float(e31 * scale), capacitance, coverage, shaped, stretching)


def _wired(layers: list[Circuit], series: bool) -> Circuit:
    """Join the circuits of single layers into one circuit, in series or in parallel."""
    indices = tuple(layer.layers[0] for layer in layers)
    layer_gains, capacitances = np.array([(layer.gain, layer.capacitance) for layer in layers]).T
    if series and np.ptp(layer_gains) > 0.05 * layer_gains.max():
        raise InputError(
            f"beam.layers {', '.join(map(str, indices))} are in series, but their gains run from "
            f"{layer_gains.min():.4g} to {layer_gains.max():.4g}. Charge trapped between layers with different gains "
            "stiffens the beam, and this effect is not modelled; keep the gains within 5% of each other, "
            'or set piezo.wiring = "parallel"'
        )
    capacitance = 1 / np.sum(1 / capacitances) if series else capacitances.sum()
    shares = capacitance / capacitances if series else np.ones(len(layers))  # each layer's share of the voltage
    stretching = shares @ np.array([layer.stretching for layer in layers])
    shaped = any(layer.shaped for layer in layers)
    gain = float(shares @ layer_gains)
    coverage = float(np.mean([layer.coverage for layer in layers]))
    return Circuit(layers[0].channel, layers[0].role, indices, gain, float(capacitance), coverage, shaped, stretching)
