"""Which sensors and actuators a config has, and the checks of where they are and what they are wired to."""

import difflib
from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING, Literal

import numpy as np

from hil.config.beam import Beam
from hil.config.chain import Actuator, Sensor
from hil.config.controller import CHANNELS
from hil.config.names import MAX_CHANNELS, unknown_name
from hil.config.profile import SAME_PLACE

if TYPE_CHECKING:
    from hil.config.schema import Config

Role = Literal["sensor", "actuator"]
ROLES: tuple[Role, Role] = ("sensor", "actuator")

_PLACEMENT = ("kind", "patch", "at", "side", "gain", "unit")
# For each kind of sensor or actuator on a beam, the keys that place it.
_PLACED_BY = {
    **dict.fromkeys(("charge", "voltage", "patch"), ("patch",)),
    **dict.fromkeys(("displacement", "velocity", "acceleration", "force"), ("at",)),
    "strain": ("at", "side"),
}


def has_own_channels(config: "Config") -> bool:
    """Say whether the config names a sensor or an actuator other than the paper's two."""
    return any(name not in CHANNELS for role in ROLES for name in _listed(config, role))


def channel_names(config: "Config", role: Role) -> list[str]:
    """Return the names of the rig's sensors or actuators, in the order of their values in messages and in the trace.

    A rig that names none of its own has the paper's two. Any other rig has those that it lists. Before them come any of
    the paper's that it does not list, but that have a wired layer, a gain in `[piezo]` or a control law.
    """
    if not has_own_channels(config):
        return list(CHANNELS)
    listed = _listed(config, role)
    implied = [name for name in CHANNELS if name not in listed and _is_implied(config, role, name)]
    return implied + listed


def is_shunted(config: "Config", channel: str, role: Role) -> bool:
    """Say whether a shunt has taken the place of the actuator or the sensor of one of the paper's channels."""
    return any(shunt.channel == channel for _, shunt in config.shunt) and role == (
        "actuator" if is_wired(config, "actuator", channel) else "sensor"
    )


def _listed(config: "Config", role: Role) -> list[str]:
    """Return the names in the `[sensor]` or `[actuator]` table. Without that table, `[[modes]]` gives the names."""
    names: list[str] = getattr(config, role).names
    return names or list(dict.fromkeys(name for mode in config.modes for name in getattr(mode, f"{role}s").names))


def is_wired(config: "Config", role: Role, channel: str) -> bool:
    """Say whether some layer is wired as the sensor or the actuator of one of the paper's channels."""
    layers = config.beam.layers if config.beam else ()
    return any(layer.circuit in ((channel, role), (channel, "both")) for layer in layers)


def _is_implied(config: "Config", role: Role, channel: str) -> bool:
    gain = getattr(getattr(config.piezo, f"{role}_gain"), channel)
    present = is_wired(config, role, channel) or channel in config.controller.driven if gain is None else gain != 0
    return present and not is_shunted(config, channel, role)


def _can_be_driven(config: "Config", channel: str) -> bool:
    gain = getattr(config.piezo.actuator_gain, channel)
    has_layers = bool(config.beam and config.beam.layers)
    present = is_wired(config, "actuator", channel) or not has_layers if gain is None else gain != 0
    return present and not is_shunted(config, channel, "actuator")


def wiring_conflicts(config: "Config") -> Iterator[str]:
    """Yield a message for each patch, sensor, actuator or shunt that does not fit the rest of the rig."""
    if config.modes:
        yield from _of_a_mode_table(config)
    for role in ROLES:
        for name, table in getattr(config, role):
            yield from _misplaced(config, role, name, table)
        if (count := len(channel_names(config, role))) > MAX_CHANNELS:
            yield f"the rig has {count} {role}s; it may have at most {MAX_CHANNELS}"
    if config.beam:
        yield from _misfit_patches(config, config.beam)
    yield from _shared_patches(config)
    yield from _shunted_channels(config)
    actuators = channel_names(config, "actuator")
    for index, disturbance in enumerate(config.disturbances):
        if disturbance.actuator is not None and disturbance.actuator not in actuators:
            yield f"disturbances[{index}].actuator: {unknown_name(disturbance.actuator, 'actuator', actuators)}"
        if (name := disturbance.actuator or "") in CHANNELS and not _can_be_driven(config, name):
            yield f"disturbances[{index}].actuator: the {name} channel is shunted or has no actuator"


def _misplaced(config: "Config", role: Role, name: str, table: Sensor | Actuator) -> Iterator[str]:
    place = f"{role}.{name}"
    given = [key for key in _PLACEMENT if getattr(table, key, None) is not None]
    if name in CHANNELS:
        if given:
            yield (
                f"{place} has {' and '.join(given)}, but {name} is the name of one of the paper's channels, which "
                f"[[beam.layers]] and [piezo] describe; choose another name for this {role}"
            )
        return
    if name.lower() in CHANNELS:
        yield f"{place} differs only in case from {name.lower()}, one of the paper's channels; choose another name"
    allowed = {"kind", "gain", "unit"} if role == "sensor" else set()
    if config.modes:
        if extra := [key for key in given if key not in allowed]:
            yield f"{place} takes no {' or '.join(extra)}, because [[modes]] says how it meets each mode"
        return
    kind = table.kind or ("patch" if role == "actuator" and table.patch else None)
    if kind is None:
        close = difflib.get_close_matches(name, CHANNELS, n=1, cutoff=0.75)
        needs = 'a kind, as in kind = "displacement"' if role == "sensor" else 'a patch, or kind = "force"'
        yield f"{place} needs {needs}" + (f"; or did you mean {role}.{close[0]}?" if close else "")
        return
    needed = _PLACED_BY[kind]
    allowed |= {"kind", "gain", *needed} if kind == "force" else {"kind", *needed}
    if missing := [key for key in needed if key not in given]:
        yield f"{place} is of kind {kind!r}, so it needs {' and '.join(missing)}"
    if extra := [key for key in given if key not in allowed]:
        hint = "; a patch has a gain_factor" if "gain" in extra else ""
        yield f"{place} is of kind {kind!r}, which takes no {' or '.join(extra)}{hint}"
    if (beam := config.beam) and (table.at or 0) > beam.length * (1 + SAME_PLACE):
        yield f"{place}.at is {table.at:g} m, which is off the beam; the beam is {beam.length:g} m long"
    if kind == "strain" and config.beam and not config.beam.layers:
        yield f"{place} reads the strain on a face, so the beam needs [[beam.layers]] to give its thickness"


def _misfit_patches(config: "Config", beam: Beam) -> Iterator[str]:
    slack = SAME_PLACE * beam.length
    for name, patch in config.patch:
        if not beam.layers:
            yield f"patch.{name} is bonded to the beam's layers, but there are none; add [[beam.layers]]"
        if patch.end > beam.length + slack:
            yield (
                f"patch.{name} runs from {patch.start:g} to {patch.end:g} m, which is off the beam; the beam is "
                f"{beam.length:g} m long, so change the patch's start or its length"
            )
        if patch.length < 1000 * slack:
            yield f"patch.{name}.length is {patch.length:g} m, which is too short for a beam of {beam.length:g} m"
        x = np.linspace(patch.start + slack, patch.end - slack, 65)
        widths = [profile.at(x, beam.length) for layer in beam.layers if (profile := layer.width or beam.width)]
        if patch.width and patch.width > (room := np.max(widths, axis=0).min()) * (1 + 1e-6):
            yield f"patch.{name}.width is {patch.width:g} m, but the beam is only {room:g} m wide there"
    for (first, one), (second, other) in combinations(config.patch, 2):
        start, end = max(one.start, other.start), min(one.end, other.end)
        if end - start > slack and (faces := [face for face in one.faces if face in other.faces]):
            yield (
                f"patch.{first} and patch.{second} overlap on the {faces[-1]} face, from {start:g} to {end:g} m; move "
                "one of them, or give two patches that lie side by side as one wider patch"
            )


def _shared_patches(config: "Config") -> Iterator[str]:
    """Check what is wired to each patch. Sensors of one kind may share a patch, and a driven patch may be read."""
    uses = [(f"actuator.{name}", "driven", one.patch) for name, one in config.actuator]
    uses += [(f"shunt.{name}", "shunted", one.patch) for name, one in config.shunt]
    uses += [
        (f"sensor.{name}", "open" if one.kind == "voltage" else "shorted", one.patch) for name, one in config.sensor
    ]
    wired = [(place, state, patches) for place, state, patches in uses if patches]
    for place, _, patches in wired:
        for name in patches:
            if name not in config.patch:
                yield f"{place}.patch: {unknown_name(name, 'patch', config.patch.names)}"
            if not config.patch[name].properties.d31:
                yield f"{place}.patch is {name}, which is not piezoelectric; give it such a material, or d31"
    for (first, one, these), (second, other, those) in combinations(wired, 2):
        shared = next((name for name in these if name in those), None)
        if shared is None:
            continue
        if (one, other) not in (("driven", "shorted"), ("shorted", "shorted"), ("open", "open")):
            hint = (
                f"; the column shunt_voltage_{first[6:]} has its voltage" if (one, other) == ("shunted", "open") else ""
            )
            both = f"{one} twice" if one == other else f"both {one} and {other}"
            yield f"patch.{shared} is {both}, by {first} and {second}; a patch has only one pair of wires{hint}"
        if set(these) != set(those):
            yield f"{first} and {second} share patch.{shared}, so they must list the same patches"


def _shunted_channels(config: "Config") -> Iterator[str]:
    taken: dict[str, str] = {}
    for name, shunt in config.shunt:
        if not (channel := shunt.channel):
            continue
        if not any(is_wired(config, role, channel) for role in ROLES):
            yield f"shunt.{name}.channel is {channel}, but no layer is wired to that channel"
        if (other := taken.setdefault(channel, name)) != name:
            yield f"the {channel} channel is shunted twice, by shunt.{other} and shunt.{name}"
        if channel in config.controller.driven:
            yield (
                f"the {channel} channel is both driven and shunted, by controller.{channel} and shunt.{name}; remove "
                f"one of them, as with --set controller.{channel}=none"
            )


def _of_a_mode_table(config: "Config") -> Iterator[str]:
    if config.beam:
        yield "there are both [beam] and [[modes]]; the plant is one or the other, so remove one"
    parts = {"[tip]": config.tip != type(config.tip)(), "[patch]": config.patch, "[shunt]": config.shunt}
    parts |= {"[piezo]": config.piezo != type(config.piezo)(), "[controller]": config.controller.driven}
    parts |= {f"initial.{key}": shape for key, shape in config.initial.shapes.items()}
    for part, given in parts.items():
        if given:
            yield f"{part} needs a [beam], but the plant is a table of [[modes]]"
    for role in ROLES:
        names = _listed(config, role)
        for name in set(names) & set(CHANNELS):
            yield f"the {role} {name} has the name of one of the paper's channels, which need a [beam]; rename it"
        for index, mode in enumerate(config.modes):
            for name in getattr(mode, f"{role}s").names:
                if name not in names:
                    yield f"modes[{index}].{role}s: {unknown_name(name, role, names)}"
        for name in names:
            if not any(name in getattr(mode, f"{role}s") for mode in config.modes):
                yield f"{role}.{name} is in no mode; add it to the {role}s of [[modes]], as in {{ {name} = 1.0 }}"
    if config.initial.tip_deflection and why_unreached(config, "tip-force"):
        yield "initial.tip_deflection is given, but no mode moves the tip; give [[modes]] a tip"
    for index, disturbance in enumerate(config.disturbances):
        if reason := why_unreached(config, disturbance.target):
            yield f"disturbances[{index}] is a {disturbance.target}, but {reason}"


def why_unreached(config: "Config", target: str) -> str | None:
    """Say why a disturbance of this target does not move the plant, or return None if it does.

    Every target moves a beam. A table of modes may lack the shape that the target acts on.
    """
    if not config.modes or target == "voltage":
        return None
    if target == "tip-moment":
        return "a table of [[modes]] has no tip angle"
    key = "tip" if target == "tip-force" else "participation"
    return None if any(getattr(mode, key) for mode in config.modes) else f"no entry of [[modes]] has a {key}"
