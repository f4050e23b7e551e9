"""What a design is asked for: a kind of controller, its modes and channels, its margin, and the spread of the rig."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.analysis.block_properties import collocation
from hil.analysis.hardware import Hardware, hardware_of
from hil.config.names import unknown_name
from hil.config.schema import Config, controller_removed, require_loop
from hil.config.spread import GAIN, check_name, spread_of
from hil.errors import HilError, InputError
from hil.plant.channels import ActuatorChannel, SensorChannel

KINDS = ("spr", "ppf", "irc", "lqg")
MOST_MODES, MOST_KEYS, MOST_DELAY_TICKS = 6, 5, 100

_UNREACHED = 1e-9  # a mode whose coupling is below this share of the strongest mode's is not reached


@dataclass(frozen=True, eq=False)
class Problem:
    """A request for a design, after its checks."""

    base: Config
    """The user's config with no controller, and with sampled coupling."""
    overrides: dict[str, Any]
    """The overrides that turn the user's config into `base`."""
    hardware: Hardware
    kind: str
    modes: tuple[int, ...]
    """The modes to damp, counted from 0."""
    sensors: tuple[SensorChannel, ...]
    actuators: tuple[ActuatorChannel, ...]
    modulus_margin: float
    spread: dict[str, tuple[Any, Any]]
    """The lowest and the highest value of each key that varies."""

    @property
    def wiring(self) -> dict[str, list[str]]:
        """The keys that connect a feedback block to the problem's channels."""
        return {"sensors": [one.name for one in self.sensors], "actuators": [one.name for one in self.actuators]}

    @property
    def silent_block(self) -> dict[str, Any]:
        """A feedback block on the problem's channels whose gain is 0. It closes the loop, and changes nothing."""
        return {**self.wiring, "D": np.zeros((len(self.actuators), len(self.sensors))).tolist()}


def pose(
    config: Config,
    kind: str,
    modes: Sequence[int],
    vary: Mapping[str, Any],
    modulus_margin: float,
    sensors: Sequence[str] | None,
    actuators: Sequence[str] | None,
) -> Problem:
    """Check a request for a design, and return it as a Problem. `modes` are counted from 1."""
    if kind not in KINDS:
        raise InputError(f"the kind is {kind!r:.40}; it must be {', '.join(KINDS[:-1])} or {KINDS[-1]}")
    if isinstance(modulus_margin, bool) or not (
        isinstance(modulus_margin, int | float) and 0 < modulus_margin < math.inf
    ):
        raise InputError(
            f"the modulus margin is {modulus_margin!r:.40}; it must be a number between 0 and 1, such as 0.5"
        )
    overrides = controller_removed(config)
    if require_loop(config).coupling != "sampled":
        overrides["loop.coupling"] = "sampled"
    base = config.updated(overrides)
    hardware = hardware_of(base)
    if not hardware.damping.all():
        raise InputError(
            f"mode {int(hardware.damping.argmin()) + 1} has no damping, so no sampled loop can be proved stable; give "
            "the plant some damping, as every real one has, such as beam.damping_ratio = 0.005"
        )
    spread = _spread(base, vary)
    if (delay := max([hardware.loop.delay_ticks, *spread.get("loop.delay_ticks", ())])) > MOST_DELAY_TICKS:
        raise InputError(
            f"loop.delay_ticks is {delay}, but a design takes at most {MOST_DELAY_TICKS}; use a longer tick"
        )
    chosen = _checked_modes(hardware, modes)
    wiring = _wiring(hardware, kind, chosen, sensors, actuators)
    if modulus_margin >= 1:
        raise HilError(
            f"no controller has a modulus margin of {modulus_margin:g}: by Bode's integral, every sampled loop that "
            "does anything has one below 1; 0.5 is usual"
        )
    return Problem(base, overrides, hardware, kind, chosen, *wiring, float(modulus_margin), spread)


def _spread(base: Config, vary: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    if len(vary) > MOST_KEYS:
        raise InputError(f"{len(vary)} keys vary, but a design takes at most {MOST_KEYS}, as it tries every corner")
    spread = {}
    for key, given in vary.items():
        if key == "loop.time_step" or key.startswith(("controller", "feedback")):
            raise InputError(f"{key} cannot vary, because the design sets the controller for one tick; {GAIN} can")
        check_name(base, key)
        is_pair = isinstance(given, list | tuple) and len(given) == 2
        spread[key] = spread_of(base, key, "..".join(map(str, given)) if is_pair else str(given))
    return spread


def _checked_modes(hardware: Hardware, modes: Sequence[int]) -> tuple[int, ...]:
    count, nyquist = len(hardware.frequencies), 0.5 / hardware.loop.time_step
    if not 1 <= len(modes) <= MOST_MODES:
        raise InputError(f"a design damps 1 to {MOST_MODES} modes, and {len(modes)} are given")
    for mode in modes:
        if isinstance(mode, bool) or not (isinstance(mode, int | np.integer) and 1 <= mode <= count):
            raise InputError(f"a mode is {mode!r:.40}; the modes are the whole numbers from 1 to {count}")
        if (hertz := hardware.frequencies[mode - 1] / (2 * math.pi)) >= nyquist:
            raise InputError(
                f"mode {mode} is at {hertz:.4g} Hz, but the tick carries only frequencies below {nyquist:g} Hz; leave "
                "that mode out, or shorten loop.time_step"
            )
    return tuple(sorted({int(mode) - 1 for mode in modes}))


def _wiring(
    hardware: Hardware,
    kind: str,
    modes: tuple[int, ...],
    sensors: Sequence[str] | None,
    actuators: Sequence[str] | None,
) -> tuple[tuple[SensorChannel, ...], tuple[ActuatorChannel, ...]]:
    """Return the channels of the design. LQG takes all that are allowed, and any other kind takes the best pair."""
    read = _allowed("sensor", hardware.channels.sensors, sensors)
    driven = _allowed("actuator", hardware.channels.actuators, actuators)
    if kind != "lqg":
        if max(len(sensors or ()), len(actuators or ())) > 1:
            raise InputError(f"{kind} has one sensor and one actuator; name one of each, or design an lqg")
        pairs = [(collocation(hardware, *pair) is not None, *pair) for pair in itertools.product(read, driven)]
        _, sensor, actuator = max(
            pairs,
            key=lambda pair: (pair[0], min(_reach(hardware, pair[1:2], modes) * _reach(hardware, pair[2:], modes))),
        )
        read, driven = (sensor,), (actuator,)
    for verb, group in (("seen by", read), ("moved by", driven)):
        if (reach := _reach(hardware, group, modes)).min() < _UNREACHED:
            names = ", ".join(one.name for one in group)
            raise InputError(f"mode {modes[reach.argmin()] + 1} is not {verb} {names}; choose other channels or modes")
    return read, driven


def _allowed(role: str, channels: Sequence[Any], names: Sequence[str] | None) -> tuple[Any, ...]:
    connected = {one.name: one for one in channels if one.gain}
    if not connected:
        raise InputError(f"the rig has no {role}, so it cannot have a controller")
    for name in names or ():
        if name not in connected:
            raise InputError(unknown_name(str(name), role, connected))
    return tuple(connected[name] for name in dict.fromkeys(names or connected))


def _reach(hardware: Hardware, channels: Sequence[Any], modes: tuple[int, ...]) -> Any:
    """Return how well the best of the channels meets each mode, as a share of the mode that it meets best."""
    rows = np.abs(hardware.coordinates[[one.coordinate for one in channels]])
    return (rows / np.maximum(rows.max(axis=1, keepdims=True), 1e-300))[:, list(modes)].max(axis=0)
