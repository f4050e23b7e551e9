"""Convert a python-control system to the keys of a config's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.libraries import load_control

_SIGNAL_PREFIXES = ("reading_", "charge_", "voltage_")


def _require_linear(system: Any) -> None:
    control = load_control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(f"the controller is a {type(system).__name__}; give a control.ss or control.tf system")


def channel_table(system: Any) -> dict[str, Any]:
    """Convert a python-control system G(s) to the keys of one channel of `[controller]`."""
    _require_linear(system)
    if not system.issiso():
        raise InputError(
            "the controller has several inputs or outputs; give one SISO system for each channel, or use with_feedback"
        )
    if not system.isctime():
        raise InputError("the controller is discrete; give G(s) in continuous time, or use with_feedback")
    keys = _coefficients(system)
    if "numerator" in keys:
        return keys
    return {
        "A": system.A.tolist(),
        "b": system.B.ravel().tolist(),
        "c": system.C.ravel().tolist(),
        "d": keys["D"][0][0],
    }


def block_table(system: Any, sensors: Any, actuators: Any, rig: dict[str, list[str]], tick: float | None) -> Any:
    """Convert a python-control system K to the keys of a `[feedback.NAME]` table.

    `sensors` and `actuators` are the user's names for K's inputs and outputs, or None. `rig` has the names of the
    rig's own "sensors" and "actuators". `tick` is the time step of a discrete system that does not state its own.
    """
    _require_linear(system)
    table: dict[str, Any] = {
        "sensors": _names("sensors", sensors, system.input_labels, rig["sensors"]),
        "actuators": _names("actuators", actuators, system.output_labels, rig["actuators"]),
    }
    if system.dt is True and tick is None:
        raise InputError("the controller is discrete but has no time step, and the config has no [loop]; give it a dt")
    if system.dt:
        table["time_step"] = tick if system.dt is True else float(system.dt)
    return table | _coefficients(system)


def _names(role: str, given: Any, labels: Sequence[str], known: list[str]) -> list[str]:
    """Return the channels that a system's signals are connected to.

    By default these are the channels that the signals are named after, or else all the rig's channels in order.
    """
    signals = "inputs" if role == "sensors" else "outputs"
    if given is None:
        stripped = [next((one.removeprefix(p) for p in _SIGNAL_PREFIXES if one.startswith(p)), one) for one in labels]
        given = next((names for names in (labels, stripped) if set(names) <= set(known)), known)
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(names) != len(labels):
        raise InputError(
            f"the number of the controller's {signals} is {len(labels)}, but its {role} are {names!r:.120}; give "
            f"{role}=[...] with one name for each of its {signals}"
        )
    return names


def _coefficients(system: Any) -> dict[str, Any]:
    control = load_control()
    if isinstance(system, control.StateSpace):
        return {name: getattr(system, name).tolist() for name in ("ABCD" if system.nstates else "D")}
    parts = [[[np.asarray(entry, float).tolist() for entry in row] for row in part] for part in control.tfdata(system)]
    numerator, denominator = (part[0][0] if system.issiso() else part for part in parts)
    return {"numerator": numerator, "denominator": denominator}
