"""Convert a python-control system to the keys of a config's table."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.libraries import load_control

_SIGNAL_PREFIX = "^(reading|charge|voltage|position|rate|load)_"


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

    By default these are the channels that the signals are named after, or the rig's only one. The order of several
    channels is never guessed, because python-control drops the names in a sum or a product, and even in −K.
    """
    signals = "inputs" if role == "sensors" else "outputs"
    named = [label if label in known else re.sub(_SIGNAL_PREFIX, "", label) for label in labels]
    if given is None and not (set(named) <= set(known) or len(known) == 1):
        raise InputError(
            f"the controller's {signals} are named {', '.join(labels):.120}, and the rig's {role} are "
            f"{', '.join(known) or 'none'}; give {role}=[...] with one name for each of its {signals}, in order"
        )
    given = (known if len(known) == 1 else named) if given is None else given
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(names) != len(labels):
        raise InputError(
            f"the number of the controller's {signals} is {len(labels)}, but its {role} are {names!r:.120}; give "
            f"{role}=[...] with one name for each of its {signals}"
        )
    if names != named and sorted(map(str, names)) == sorted(named):
        raise InputError(
            f"the controller's {signals} are named {', '.join(labels):.120}, but {role} has those in another order; "
            f"leave {role} out, or rename the {signals}"
        )
    return names


def _coefficients(system: Any) -> dict[str, Any]:
    control = load_control()
    if isinstance(system, control.StateSpace):
        return {name: getattr(system, name).tolist() for name in ("ABCD" if system.nstates else "D")}
    parts = [[[np.asarray(entry, float).tolist() for entry in row] for row in part] for part in control.tfdata(system)]
    numerator, denominator = (part[0][0] if system.issiso() else part for part in parts)
    return {"numerator": numerator, "denominator": denominator}
