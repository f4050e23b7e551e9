"""Prepare the live command `gains`, which changes a connected controller."""

from typing import Any

from hil.analysis.hardware import hardware_of
from hil.analysis.margins import instability
from hil.analysis.verification import verify_on
from hil.config import commands
from hil.config.controller import CHANNELS
from hil.config.controller_model import ControllerModel
from hil.config.feedback_wiring import with_plain_gains
from hil.config.names import unknown_name
from hil.config.overrides import overridden
from hil.config.schema import Config
from hil.control.admission import Admission
from hil.control.verdict import objections
from hil.errors import InputError, NotVerifiedError
from hil.simulation.live_rig import Change, RigStatus

Arguments = dict[str, Any]


def prepare_gains(config: Config, rig_status: RigStatus, arguments: Arguments, name: str) -> Change:
    """Apply a `gains` command to the controller's model, and verify the result. Raise a HilError if it fails."""
    given = commands.Gains.parse(arguments, name)
    if rig_status.model is None:
        raise InputError(f"{name}: only a connected software controller can be tuned, such as hil controller")
    if not given.set and given.scale == 1:
        raise InputError(f"{name}: give keys to set, as in angle.k=1e-3 or feedback.ppf.gain=2, or a scale")
    controller = ControllerModel.parse(_edited(config, rig_status.model, given.set, name).scaled(given.scale), name)
    if controller.is_empty:
        raise InputError(
            f"{name}: after this change, no channel would be left in the controller; stop the controller instead"
        )
    if controller.feedback and not rig_status.takes_blocks:
        raise InputError(
            f"{name}: this controller can be tuned only with the paper's law, and not with feedback blocks"
        )
    hardware = hardware_of(config)
    verification = verify_on(hardware, controller)
    if not verification.passed:
        raise NotVerifiedError("\n".join([*objections(verification), "the gains stay as they were"]))
    admission = Admission.of(controller, verification, hardware.interface)
    whole = {"set": {**dict.fromkeys([*CHANNELS, *rig_status.model]), **(admission.model or {})}}
    warnings = instability(hardware, controller, proved=True)
    assumes = {"model": rig_status.model} | ({"tip_mass": rig_status.tip_mass} if controller.feedback else {})
    message = f"set new gains, {admission.label}"
    if controller.feedback and (changes := _described(given)):
        message += f": {changes:.200}"
    return Change(whole, message, admission, assumes, warnings)


def _described(given: commands.Gains) -> str:
    """List the keys that a command sets, with each value that is not a table or a list."""
    settings = {key: value for key, value in given.set.items() if value is not None}
    changes = [key if isinstance(value, dict | list) else f"{key} = {value}" for key, value in settings.items()]
    return ", ".join(changes if given.scale == 1 else [*changes, f"scaled by {given.scale:g}"])


def _edited(config: Config, model: Arguments, settings: Arguments, name: str) -> ControllerModel:
    """Return the model with some keys replaced. A key may leave out "controller.", or "feedback." before a block."""
    blocks = list(model.get("feedback", {}))
    short_names = set(blocks) - ControllerModel.model_fields.keys()
    keys = {
        f"feedback.{key}" if key.partition(".")[0] in short_names else key.removeprefix("controller."): value
        for key, value in settings.items()
    }
    for table, block, _ in (key.split(".", 2) for key in keys if key.count(".") > 1):
        is_added = not keys.keys().isdisjoint({"feedback", f"feedback.{block}", f"feedback.{block}.sensors"})
        if table == "feedback" and not (block in blocks or is_added):
            raise InputError(f"{name}: {unknown_name(block, 'feedback block', blocks, owner='the controller')}")
    edited = overridden(model, keys, ControllerModel.dotted_keys(), name)
    if edited.get("feedback"):
        try:
            edited["feedback"] = with_plain_gains(edited["feedback"], config.sensor)
        except ValueError as error:
            raise InputError(f"{name}: feedback{error}") from None
    return ControllerModel.parse(edited, name)
