"""An actuator's signal chain, from the commanded voltage to the effective voltage that loads the beam.

command → DAC → limit → slew rate and bandwidth → voltage → hysteresis → creep → effective voltage

The command is constant during a tick. Each part is solved exactly for a constant input. The mean of its output
over the tick is the input of the next part.
"""

import math

import numpy as np

from hil.config.chain import MAX_CREEP_DECADES, Actuator
from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import inner
from hil.plant.channels import TIP_COORDINATES, TIP_NAMES, Channels
from hil.plant.converter import convert, span

SIGNALS = ("drive", "command", "voltage", "effective", "feedforward", "feedthrough", "acting_feedthrough", "slope")
"""The values that the kernel passes through an actuator. They belong to the run, so a restore does not change them."""
_CHAIN = ("low", "high", "step", "limit", "slew", "lag", "lag_decay", "lag_mean", "alpha", "beta", "gamma")
_ACTUATOR = np.dtype(
    [(name, "u8") for name in ("coordinate", "paired_sensor", "sensed_coordinate")]
    + [(name, "i8") for name in ("has_chain", "plan_signal", "decades", "saturated", "slewed")]
    + [(name, "f8") for name in ("gain", *SIGNALS, "free_motion")]
    + [(name, "f8") for name in (*_CHAIN, "per_decade", "step_gain", "output", "last_voltage", "h")]
    + [(name, "f8", MAX_CREEP_DECADES) for name in ("creep", "creep_decay", "creep_mean")]
)
"""Times are in ticks. `step_gain` is the effective voltage of a one-volt command within its own tick.

`plan_signal` is the signal of the planner that gives the actuator's feedforward, or 0 if it has none.
"""


def lag_factors(lag: Floats | float) -> tuple[Floats, Floats]:
    """Return two factors for a first-order lag with a constant input. `lag` is its time constant, in ticks.

    The error is the lag's output minus its input. The first factor gives the error at the end of a tick, and the second
    gives the mean error during the tick. Both are fractions of the error at the start of the tick.
    """
    with np.errstate(divide="ignore"):
        rate = np.divide(1.0, lag)
    return np.exp(-rate), -np.expm1(-rate) * lag


def output_range(actuator: Actuator) -> tuple[float, float]:
    """Return the lowest and the highest voltage that are within both the DAC's range and the amplifier's limit."""
    (low, high, _), limit = span(actuator.dac), actuator.limit or math.inf
    return max(low, -limit), min(high, limit)


def amplifier_lag(actuator: Actuator, time_step: float) -> float:
    return 1 / (2 * math.pi * actuator.bandwidth_hz * time_step) if actuator.bandwidth_hz else 0.0


def creep_lags(actuator: Actuator, time_step: float) -> Floats:
    """Return the time constants, in ticks, of the first-order lags that model creep. There is one for each decade.

    The shortest is √10·e^γ times the creep's `onset` time, where γ is Euler's constant. With these values, the sum of
    the lags' step responses approximates log₁₀(t/onset).
    """
    creep = actuator.creep
    if creep is None:
        return np.zeros(0)
    return np.asarray(creep.onset / time_step * math.exp(np.euler_gamma) * 10 ** (np.arange(creep.decades) + 0.5))


def build_actuators(channels: Channels, time_step: float) -> Records:
    """Return a record for each actuator, with its constants and its initial state."""
    records = np.zeros(len(channels.actuators), _ACTUATOR)
    for record, channel in zip(records, channels.actuators, strict=True):
        actuator = channel.chain
        record["coordinate"] = channel.coordinate
        record["gain"] = channel.gain
        if channel.paired_sensor is not None:
            record["paired_sensor"] = channel.paired_sensor
            record["sensed_coordinate"] = channels.sensors[channel.paired_sensor].coordinate
        record["plan_signal"] = TIP_COORDINATES + TIP_NAMES.index(channel.name) if channel.name in TIP_NAMES else 0
        record["has_chain"] = not actuator.is_ideal
        record["low"], record["high"], record["step"] = span(actuator.dac)
        record["limit"], record["slew"] = actuator.limit or math.inf, (actuator.slew_rate or 0.0) * time_step
        record["lag"] = amplifier_lag(actuator, time_step)
        record["lag_decay"], record["lag_mean"] = lag_factors(record["lag"])
        if loop := actuator.hysteresis:
            record["alpha"], record["beta"], record["gamma"] = loop.alpha, loop.beta, loop.gamma
        decay, mean = lag_factors(creep_lags(actuator, time_step))
        record["decades"], record["per_decade"] = len(mean), actuator.creep.per_decade if actuator.creep else 0.0
        record["creep_decay"][: len(mean)], record["creep_mean"][: len(mean)] = decay, mean
        record["step_gain"] = (1 - record["lag_mean"]) * (1 + record["per_decade"] * np.sum(1 - mean))
    return records


@inner
def actuate(actuators: Records, index: int, command: float) -> tuple[float, float]:
    """Advance the signal chain of the actuator `index` by one tick, with the voltage `command` as its input.

    Return the voltage on the electrode, and the effective voltage. The effective voltage includes hysteresis and creep,
    and is the voltage that loads the beam.
    """
    actuator = actuators[index]
    if not actuator["has_chain"]:
        return command, command
    target, clipped = convert(command, actuator["low"], actuator["high"], actuator["step"])
    target, limited = convert(target, -actuator["limit"], actuator["limit"], 0.0)
    actuator["saturated"] += clipped or limited
    voltage = _amplify(actuators, index, target)
    if actuator["alpha"]:
        change = voltage - actuator["last_voltage"]
        actuator["h"] = bouc_wen(actuator["h"], change, actuator["alpha"], actuator["beta"], actuator["gamma"])
    actuator["last_voltage"] = voltage
    driving = voltage - actuator["h"]
    effective = _crept(actuators, index, driving)
    for i in range(actuator["decades"]):
        actuator["creep"][i] = driving + (actuator["creep"][i] - driving) * actuator["creep_decay"][i]
    return voltage, effective


@inner
def effective_voltage(actuators: Records, index: int, command: float) -> float:
    """Return the effective voltage that `actuate` would give for `command`, but do not change the actuator's state.

    The actuator's signal chain must be linear.
    """
    actuator = actuators[index]
    if not actuator["has_chain"]:
        return command
    return _crept(actuators, index, command + (actuator["output"] - command) * actuator["lag_mean"])


@inner
def _crept(actuators: Records, index: int, driving: float) -> float:
    actuator, effective = actuators[index], driving
    for i in range(actuator["decades"]):
        effective += actuator["per_decade"] * (driving + (actuator["creep"][i] - driving) * actuator["creep_mean"][i])
    return effective


@inner
def _amplify(actuators: Records, index: int, target: float) -> float:
    """Advance the amplifier's output voltage w by one tick, and return the mean of w during the tick.

    The output obeys ẇ = (target − w)/lag, with |ẇ| limited to the slew rate.
    """
    actuator = actuators[index]
    error, slew, lag = actuator["output"] - target, actuator["slew"], actuator["lag"]
    left, area = error * actuator["lag_decay"], error * actuator["lag_mean"]
    if slew > 0 and abs(error) > slew * lag:
        ramp = min((abs(error) - slew * lag) / slew, 1.0)
        actuator["slewed"] += ramp == 1
        knee = error - math.copysign(slew * ramp, error)
        left = knee if ramp == 1 else knee * math.exp((ramp - 1) / lag) if lag > 0 else 0.0
        area = (error + knee) / 2 * ramp + (knee - left) * lag
    actuator["output"] = target + left
    mean: float = target + area
    return mean


@inner
def bouc_wen(h: float, change: float, alpha: float, beta: float, gamma: float) -> float:
    """Return the new state h of the Bouc-Wen hysteresis model, after the voltage has changed by `change`.

    The result is exact, because the model's differential equation is linear while h keeps its sign.
    """
    direction, distance = math.copysign(1.0, change), abs(change)
    along = h * direction
    if along < 0:
        rate = beta - gamma
        to_zero = math.log1p(-along * rate / alpha) / rate if rate > 0 else -along / alpha
        if distance <= to_zero:
            reach = -math.expm1(-rate * distance) / rate if rate > 0 else distance
            return (along + (alpha - rate * along) * reach) * direction
        along, distance = 0.0, distance - to_zero
    rate = beta + gamma
    return (along - (alpha - rate * along) * math.expm1(-rate * distance) / rate) * direction
