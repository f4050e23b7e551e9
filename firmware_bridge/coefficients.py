"""Round a config's controller to the float32 coefficients that the firmware uses (see hil_law.h).

The rounded coefficients are also converted back to a continuous-time controller, which can then be verified.
"""

from dataclasses import dataclass

import numpy as np

from firmware_bridge.wire import MOST_BITS
from hil.config.chain import Actuator, Adc, Dac
from hil.config.controller import CHANNELS, Channel, Controller
from hil.config.run import Loop
from hil.config.schema import Config, require_loop, require_papers_law
from hil.control.interface import PlantInterface
from hil.control.law import discretise
from hil.control.response import response, telling_frequencies
from hil.control.system import System, balancing_scale, realise
from hil.errors import InputError
from hil.link.handshake_fields import named_slots
from hil.link.messages import LARGEST_VALUE
from hil.numerics.arrays import Floats
from hil.plant.actuator import output_range
from hil.plant.converter import span
from hil.plant.placement import channels_of

_SMALLEST = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True, eq=False)
class BoardChannel:
    """The coefficients of one channel's control law, as the board stores them. hil_law.h gives the equations.

    Every number is exactly representable as a float32. Either the input is in coulombs and the output is in volts, or
    both are in converter counts.
    """

    F: Floats
    g: Floats
    h: Floats
    per_input: float = 0.0
    per_load: float = 0.0
    k: float = 0.0
    per_motion: float = 0.0
    feedthrough: float = 0.0
    adc_bits: int = 0
    coulombs_per_count: float = 0.0
    volts_per_count: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A controller after rounding to float32. `counts` says whether it works in ADC and DAC counts."""

    channels: list[BoardChannel]
    counts: bool
    rounded: Controller
    """The continuous controller that gives exactly `channels` when it is discretised."""
    rounding_error: float
    """The largest relative change that rounding made to a frequency response."""


def round_controller(config: Config, counts: bool, limit: float | None) -> Coefficients:
    """Discretise the config's controller, and round it to float32.

    If `counts` is true, the controller's inputs are ADC counts and its outputs are DAC counts. `limit` is the largest
    output in volts. If `limit` is None, the actuator's limit in the config applies.
    """
    driven = require_papers_law(config, "the firmware").driven
    loop = require_loop(config)
    rig_channels = channels_of(config)
    interface = PlantInterface.of(loop, rig_channels)
    if misplacement := named_slots(rig_channels).misplacement(driven):
        raise InputError(f"on a board {misplacement}; put angle first and deflection second in the config")
    channels = []
    rounded = {}
    error = 0.0
    for name, s, a in zip(CHANNELS, interface.sensor_gain, interface.actuator_gain, strict=True):
        if name not in driven:
            channels.append(BoardChannel(np.zeros((0, 0)), np.zeros(0), np.zeros(0)))
            continue
        system = realise(driven[name])
        system = system.scaled(balancing_scale(system))
        units = _units(config, name, counts, limit)
        channels.append(_channel(name, system, driven[name].k, loop, s, a, units))
        rounded[name] = _as_continuous(channels[-1], loop, s, a)
        error = max(error, _difference(system, realise(rounded[name]), loop.time_step))
    return Coefficients(channels, counts, Controller(**rounded), error)


def _single(values: Floats | float) -> Floats:
    """Round to float32, and return the result as float64 with no negative zeros."""
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32).astype(np.float64) + 0.0


def _units(config: Config, name: str, counts: bool, limit: float | None) -> dict[str, float]:
    """Return the BoardChannel fields that give the lowest and highest output of the channel `name`.

    If `counts` is true, also return the ADC's number of bits, and the size of one ADC count and of one DAC count.
    """
    actuator: Actuator = getattr(config.actuator, name)
    adc: Adc | None = getattr(config.sensor, name).adc
    largest = min(limit or actuator.limit or np.inf, LARGEST_VALUE)
    low, high = output_range(actuator.model_copy(update={"limit": largest}))
    step = span(actuator.dac)[2]
    if not counts:
        return {"lowest": low, "highest": high}
    converters: dict[str, Adc | Dac | None] = {f"sensor.{name}.adc": adc, f"actuator.{name}.dac": actuator.dac}
    for key, converter in converters.items():
        if not (converter and converter.bits and converter.bits <= MOST_BITS):
            raise InputError(f"--counts needs {key}, with a range and at most {MOST_BITS} bits")
    assert adc and adc.bits
    return {
        "adc_bits": adc.bits,
        "coulombs_per_count": float(_single(span(adc)[2])),
        "volts_per_count": float(_single(step)),
        "lowest": float(np.ceil(low / step - 1e-6)),
        "highest": float(np.floor(high / step + 1e-6)),
    }


def _channel(
    name: str, system: System, k: float, loop: Loop, s: float, a: float, units: dict[str, float]
) -> BoardChannel:
    """Discretise and round one channel's law. `s` is the sensor's gain, and `a` is the actuator's."""
    law = discretise(name, system, k, loop.time_step, loop.coupling)
    # Rounding must not make a d of about 0 negative, so the feedthrough then errs towards more damping.
    margin = 2.0**-21 if system.d * 2**20 < law.stiffness * loop.time_step else 0.0
    numbers = {
        "per_input": units.get("coulombs_per_count", 1.0) / s,
        "per_load": -1 / a / units.get("volts_per_count", 1.0),
        "k": k,
        "per_motion": law.per_motion,
        "feedthrough": -law.stiffness / a / s * (1 + margin),
    }
    arrays = {"F": law.change, "g": law.input, "h": law.output}
    sizes = numbers | {key: float(np.abs(values).max(initial=0.0)) for key, values in arrays.items()}
    for key, size in sizes.items():
        if size and not _SMALLEST <= abs(size) <= LARGEST_VALUE:
            raise InputError(
                f"controller.{name} needs the coefficient {key} = {size:.3g}, which a float32 cannot hold because it "
                "is too large or too small; check the units of the controller and of the piezo gains"
            )
    singles = {key: float(_single(value)) for key, value in {**numbers, **units}.items()}
    bits = int(singles.pop("adc_bits", 0))
    return BoardChannel(_single(law.change), _single(law.input), _single(law.output), adc_bits=bits, **singles)


def _as_continuous(channel: BoardChannel, loop: Loop, s: float, a: float) -> Channel:
    """Convert a board's discrete law back to continuous time. This is the inverse of `discretise`.

    The conversion uses the matrix R = I + F/2. `s` is the sensor's gain, and `a` is the actuator's gain.
    """
    dt = loop.time_step
    R = np.eye(len(channel.g)) + channel.F / 2
    gain = channel.per_input * s / (channel.coulombs_per_count or 1) * -channel.per_load * a
    gain *= channel.volts_per_count or 1
    try:
        A = np.linalg.solve(R, channel.F) / dt
        b = np.linalg.solve(R, channel.g)
    except np.linalg.LinAlgError:
        raise InputError(
            "the controller has a pole so far above the tick rate that float32 cannot represent it; remove that pole, "
            "or move it to a lower frequency"
        ) from None
    k = gain * channel.k
    c = gain * channel.h
    d = gain * channel.per_motion * dt
    if loop.coupling == "implicit":
        c = np.asarray(np.linalg.solve(R.T, c), float)
        d = (-channel.feedthrough * a * s - k / 2 - float(c @ channel.g) / 2) * dt
    return Channel.parse({"k": k, "d": d, "A": A.tolist(), "b": b.tolist(), "c": c.tolist()}, "the rounded controller")


def _difference(exact: System, rounded: System, time_step: float) -> float:
    """Return the largest relative difference between two frequency responses, up to the Nyquist frequency.

    Each difference is divided by the magnitude of the exact response. To avoid dividing by almost zero, the divisor is
    at least a thousandth of the median magnitude.
    """
    frequencies = np.union1d(telling_frequencies(exact), [1 / time_step])
    frequencies = frequencies[(frequencies > 0) & (frequencies <= np.pi / time_step)] * (1 + 1e-3)
    wanted = response(exact, frequencies)
    found = response(rounded, frequencies)
    sizes = np.maximum(np.abs(wanted), 1e-3 * np.median(np.abs(wanted)))
    return float((np.abs(found - wanted) / sizes).max()) if sizes.all() else 0.0
