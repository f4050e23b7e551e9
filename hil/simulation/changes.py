"""Turn a live command into a change that the tick can apply at once.

The slow work is done here: solving for new modes, planning moves and verifying new gains.
"""

import math
import pickle
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from hil.analysis.hardware import hardware_of
from hil.analysis.margins import instability
from hil.analysis.verification import verify_on
from hil.config import commands
from hil.config.controller import CHANNELS
from hil.config.controller_model import ControllerModel
from hil.config.faults import Fault
from hil.config.names import unknown_name
from hil.config.readings import in_reading_unit
from hil.config.schema import Config, build_config, controller_of, length_of, require_loop
from hil.config.stimuli import Disturbance
from hil.config.wiring import channel_names, why_unreached
from hil.control.planner import FEWEST_TICKS, plan_moves
from hil.control.verdict import objections
from hil.errors import InputError
from hil.numerics.blas import one_thread
from hil.plant import step
from hil.plant.channels import TIP_DEFLECTION, Channels
from hil.plant.disturbances import build_disturbances
from hil.plant.faults import LinkFault, build_fault
from hil.plant.modes import computed_frequencies, modes_of
from hil.plant.noise import stream_key
from hil.plant.piezo import gains
from hil.plant.placement import channels_of
from hil.plant.plausibility import plausibility_warnings
from hil.plant.shunts import build_shunts, shunt_table
from hil.simulation.live_rig import Change, LiveRig, RigStatus, TipBody
from hil.simulation.new_gains import prepare_gains
from hil.simulation.rig import Rig
from hil.telemetry.payloads import PLACES

Arguments = dict[str, Any]

_TAP_LENGTHS = 1e-3
_MOVE_PERIODS = 10


def prepare(config: Config, rig_status: RigStatus, request: Any) -> Change:
    """Validate a command and prepare its change, or raise a HilError. `config` is the run's initial config."""
    name, arguments = commands.split_command(request)
    with one_thread():
        change = _PREPARERS[name](_with_tip_mass(config, rig_status.tip_mass), rig_status, arguments, name)
    change.command["command"] = name
    return change


def prepare_pickled(config: bytes, rig_status: RigStatus, request: Any) -> Change:
    """Unpickle `config`, and call `prepare`.

    The plant pickles its config only once, because doing so for each command would take too long.
    """
    return prepare(_unpickled(config), rig_status, request)


@lru_cache(maxsize=1)
def _unpickled(config: bytes) -> Config:
    loaded: Config = pickle.loads(config)
    return loaded


def _with(config: Config, overrides: Arguments, name: str) -> Config:
    """Return a validated copy of the config with the overrides. An error names the command `name`."""
    return build_config(config.model_dump(exclude_none=True), overrides, name)


def _with_tip_mass(config: Config, mass: float) -> Config:
    """Return the config with another tip mass. Measured frequencies change in the same ratio as the computed ones."""
    changed = config.model_copy(update={"tip": config.tip.model_copy(update={"mass": mass})})
    if mass == config.tip.mass or not (config.beam and (measured := config.beam.modal_frequencies_hz)):
        return changed
    ratios = (computed_frequencies(changed) / computed_frequencies(config))[: len(measured)]
    beam = config.beam.model_copy(update={"modal_frequencies_hz": tuple((ratios * measured).tolist())})
    return changed.model_copy(update={"beam": beam})


def _plausibility_warnings(changed: Config, key: str) -> list[str]:
    """Return only the warnings about `key`. The config's other warnings were shown when the run began."""
    return [warning for warning in plausibility_warnings(changed) if warning.startswith(key)]


def _reset(config: Config, _: RigStatus, arguments: Arguments, name: str) -> Change:
    commands.Bare.parse(arguments, name)
    return Change({}, "reset to the initial state", LiveRig(config, Rig(config, full=True)).snapshot())


def _fault(config: Config, _: RigStatus, arguments: Arguments, name: str) -> Change:
    channels = channels_of(config)
    fault, loop = Fault.parse(_in_the_sensors_unit(arguments, channels, name), name), require_loop(config)
    if loop.coupling == "implicit":
        raise InputError(
            f"{name}: implicit coupling solves the controller and the beam together within each tick, which leaves no "
            'place for a fault between them; set loop.coupling = "sampled"'
        )
    (start, stop), command = fault.span(loop.time_step), fault.model_dump(exclude_none=True)
    if start == stop:
        raise InputError(
            f"{name}: the duration of {fault.duration:g} s rounds to no tick; make it at least one time step"
        )
    names = [one.name for one in (channels.actuators if fault.part == "actuator" else channels.sensors) if one.gain]
    if fault.channel in CHANNELS and fault.channel not in names:
        raise InputError(f"{name}: this beam has no {fault.part} on the {fault.channel} channel")
    if fault.channel and fault.channel not in names:
        raise InputError(f"{name}: {unknown_name(fault.channel, fault.part, names)}")
    if fault.kind == "swap" and len(channels.sensors) < 2:
        raise InputError(f"{name}: swap exchanges the first two sensors, but the rig has only {len(channels.sensors)}")
    # A rig that has only shunts still has the paper's two channels, whose gains are then 0.
    if fault.part != "link" and not (names if config.shunt else getattr(channels, f"{fault.part}s")):
        raise InputError(f"{name}: the rig has no {fault.part}")
    message = f"began the fault {fault.name}{_figures(command, ': ')}"
    if fault.part != "link":
        return Change(command, message, build_fault(fault, channels, loop))
    how = fault.probability or 0.0, fault.ticks or 0, fault.direction or "drive"
    return Change(command, message, LinkFault(stream_key(loop.seed, fault.name), fault.kind, start, stop, *how))


def _in_the_sensors_unit(arguments: Arguments, channels: Channels, name: str) -> Arguments:
    """Convert the value of a sensor's fault to the unit of that sensor's reading."""
    if arguments.get("part") != "sensor" or "value" not in arguments:
        return arguments
    chosen = arguments.get("channel")
    units = {one.unit for one in channels.sensors if chosen in (None, one.name)}
    if len(units) > 1:
        raise InputError(f"{name}: the sensors have different units, so give the channel that the value is for")
    if not units:  # the unknown name is reported later
        return arguments | {"value": 0.0}
    unit = units.pop()
    try:
        return arguments | {
            "value": in_reading_unit(arguments["value"], unit + "/s" * (arguments.get("kind") == "drift"))
        }
    except ValueError as error:
        raise InputError(f"{name}: value {error}") from None


def _figures(command: Arguments, lead: str) -> str:
    found = [
        f"{key} {value:g}" for key, value in command.items() if not isinstance(value, str) and (value or key != "start")
    ]
    return lead * bool(found) + ", ".join(found)


def _end_all(config: Config, _: RigStatus, arguments: Arguments, name: str) -> Change:
    commands.Bare.parse(arguments, name)
    return Change({}, f"ended every {'disturbance' if name == 'calm' else 'fault'}")


def _snapshot(config: Config, _: RigStatus, arguments: Arguments, name: str) -> Change:
    label = commands.Named.parse(arguments, name).name
    return Change({"name": label}, f"{name}d the snapshot {label!r}")


def _tap(config: Config, _: RigStatus, arguments: Arguments, name: str) -> Change:
    impulse = commands.Tap.parse(arguments, name).impulse
    if reason := why_unreached(config, "tip-force"):
        raise InputError(f"{name}: a tap acts on the tip, but {reason}")
    if impulse is None:
        modes, swing = modes_of(config), abs(config.initial.tip_deflection) or _TAP_LENGTHS * length_of(config)
        first = modes.first_at_tip
        swing = min(swing, (config.limits.tip_deflection or math.inf) / 4)
        impulse = float(f"{swing / (modes.tip_shapes[TIP_DEFLECTION, first] ** 2 * modes.frequencies[first]):.2g}")
    tap = Disturbance(target="tip-force", kind="impulse", amplitude=impulse)
    source = build_disturbances((tap,), require_loop(config))[0]
    source["key"] = 0
    return Change({"impulse": impulse}, f"tapped the tip with {impulse:g} N s", source)


def _disturb(config: Config, _: RigStatus, arguments: Arguments, name: str) -> Change:
    # Before parsing, which would open any file that a client names.
    if {"file", "table"} & arguments.keys() or arguments.get("kind") == "table":
        raise InputError(f"{name}: a table or a file cannot be sent live; put it in the config's [[disturbances]]")
    given, loop = Disturbance.parse(arguments, name), require_loop(config)
    command = given.model_dump(exclude_none=True)
    try:
        changed = _with(config, {"disturbances": [command]}, name)
    except InputError as error:
        raise InputError(
            re.sub(r"disturbances\[0\](\.actuator: )?", lambda place: "" if place[1] else "it", str(error))
        ) from None
    source = build_disturbances((given,), loop, channel_names(config, "actuator"))[0]
    target = f"voltage of {given.actuator}" if given.actuator else given.target
    source["key"] = stream_key(loop.seed, f"live {target}")
    message = f"set the {'added ' * bool(given.actuator)}{target} to a {given.kind}{_figures(command, ': ')}"
    warnings = [
        warning.replace("disturbances[0].", "the ") for warning in _plausibility_warnings(changed, "disturbances")
    ]
    return Change(command, message, source, warnings=warnings)


def _move(config: Config, rig_status: RigStatus, arguments: Arguments, name: str) -> Change:
    command = commands.MoveCommand.parse(arguments, name).model_dump(exclude_none=True)
    if not command.keys() - {"duration"}:
        raise InputError(f"{name}: give a tip_angle, a tip_deflection or both")
    period = 2 * math.pi / modes_of(config).frequencies[0]
    usual = max(float(f"{_MOVE_PERIODS * period:.2g}"), FEWEST_TICKS * require_loop(config).time_step)
    command.setdefault("duration", usual)
    try:
        changed = _with(config, {"trajectory.waypoints": [command]}, name)
        plan = plan_moves(changed, gains(config)[1], rig_status.destination)
    except InputError as error:
        raise InputError(_of_the_move(str(error))) from None
    move, limit = plan.moves[0], config.limits.tip_deflection or math.inf
    if abs(move.tip_deflection) > limit:
        raise InputError(f"{name}: {move.tip_deflection:g} m would trip the run, as limits.tip_deflection is {limit:g}")
    goal = {"tip_deflection": move.tip_deflection, "tip_angle": move.tip_angle, **command}
    message = "set the tip's goal to {tip_deflection:.4g} m and {tip_angle:.4g} rad".format(**goal)
    warnings = [*map(_of_the_move, _plausibility_warnings(changed, "trajectory") + plan.warnings)]
    return Change(command, message, plan.table, {"destination": rig_status.destination}, warnings)


def _of_the_move(complaint: str) -> str:
    """Reword an error or warning of the planner, so that it says "the move" instead of "trajectory.waypoints[0]"."""
    place = "trajectory.waypoints[0]"
    complaint = complaint.replace("there are trajectory.waypoints, but", "a move cannot be planned, because")
    return complaint.replace(f"{place}.", "the move's ").replace(f"{place}, at 0 s,", place).replace(place, "the move")


def _tip_mass(config: Config, rig_status: RigStatus, arguments: Arguments, name: str) -> Change:
    mass = commands.TipMass.parse(arguments, name).mass
    if config.modes:
        raise InputError(f"{name}: a change of the tip mass needs a [beam], but the plant is a table of [[modes]]")
    loop = require_loop(config)
    changed = _with_tip_mass(config, mass)
    old, new, channels = modes_of(config), modes_of(changed), channels_of(changed)
    table = step.mode_table(new, channels, loop.time_step, loop.integrator)
    hardware = hardware_of(changed, channels)
    controller = ControllerModel.parse(rig_status.declared, name) if rig_status.declared else controller_of(config)
    has_loop_proof = bool(rig_status.declared and controller.feedback)
    verification = verify_on(hardware, controller) if has_loop_proof else None
    body = TipBody(
        table=table,
        shunt_table=shunt_table(channels, build_shunts(channels, loop.time_step), step.tick_compliance(table)),
        outline=new.outline(PLACES),
        rotation=np.asarray(np.linalg.solve(new.shapes, old.shapes), float),
        old_frequencies=old.frequencies,
        hardware=hardware,
        proved=bool(verification and verification.passed),
    )
    message = f"set the tip mass to {mass:g} kg; the first mode is at {new.frequencies[0] / (2 * math.pi):.4g} Hz"
    warnings = _plausibility_warnings(changed, "tip.mass")
    if verification and not verification.passed:
        warnings += [
            f"with this tip mass, {objection}; the run is not verified" for objection in objections(verification)
        ]
    else:
        warnings += instability(hardware, controller, body.proved)
    assumes = {"declared": rig_status.declared} if verification else {}
    return Change({"mass": mass}, message, body, assumes, warnings)


_PREPARERS: dict[str, Callable[[Config, RigStatus, Arguments, str], Change]] = {
    "reset": _reset,
    "tap": _tap,
    "disturb": _disturb,
    "calm": _end_all,
    "fault": _fault,
    "mend": _end_all,
    "move": _move,
    "tip-mass": _tip_mass,
    "gains": prepare_gains,
    "save": _snapshot,
    "restore": _snapshot,
}
