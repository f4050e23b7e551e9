"""A feedback block as it runs on one plant: in discrete time, with its channels found and its period in ticks."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hil.config.coefficients import MAX_STATES
from hil.config.controller import CHANNELS
from hil.config.feedback import Block, Blocks
from hil.config.names import unknown_name
from hil.config.table import LARGEST
from hil.control.block_forms import realise_block
from hil.control.interface import PlantInterface
from hil.control.state_space import StateSpace, midpoint, tustin
from hil.errors import InputError
from hil.numerics.arrays import Floats

MAX_COEFFICIENTS = 100_000
"""The most numbers that the matrices of all blocks may hold, so that they fit in one message."""

_FORGOTTEN, _FOR_EVER = 0.01, 2**62


@dataclass(frozen=True, eq=False)
class SampledBlock:
    """Every `period` ticks, the block gives V = C·x + D·u and then steps x. Its input u is readings − setpoint."""

    name: str
    sensors: tuple[int, ...]
    actuators: tuple[int, ...]
    system: StateSpace
    period: int
    feedthrough: Floats
    """Under implicit coupling, the further volts for each change of a reading during the same tick. Shaped as D."""
    setpoint: float = 0.0
    anti_windup: bool = False
    """Whether the first state is an integral term in volts, which stops growing at the actuator's limit."""
    kind: str | None = None

    def memory(self) -> int:
        """Return the number of ticks after which the block has almost forgotten a reading."""
        with suppress(np.linalg.LinAlgError):
            if (radius := np.abs(np.linalg.eigvals(self.system.A)).max(initial=_FORGOTTEN)) < 1:
                return min((1 + self.system.order + math.ceil(math.log(_FORGOTTEN, radius))) * self.period, _FOR_EVER)
        return _FOR_EVER


def sample_blocks(blocks: Blocks, interface: PlantInterface) -> list[SampledBlock]:
    """Discretise every block for the plant, or raise an InputError that says why one does not fit it."""
    sampled = [sample_block(name, block, interface) for name, block in blocks]
    check_size(sampled)
    return sampled


def check_size(blocks: list[SampledBlock]) -> None:
    """Raise an InputError if the blocks together are too large to run."""
    states = sum(block.system.order for block in blocks)
    numbers = sum(sum(matrix.size for matrix in vars(block.system).values()) for block in blocks)
    if states > MAX_STATES or numbers > MAX_COEFFICIENTS:
        raise InputError(
            f"the feedback blocks have {states} states and {numbers} coefficients, but may have at most {MAX_STATES} "
            f"and {MAX_COEFFICIENTS}; reduce the controller's order"
        )


def sample_block(name: str, block: Block, interface: PlantInterface) -> SampledBlock:
    """Discretise one block. Under sampled coupling, and at its own time step, a continuous K gets Tustin's rule."""
    sensors, actuators = find_channels(name, block.sensors, block.actuators, interface)
    try:
        period = block.period(interface.time_step)
    except ValueError as error:
        raise InputError(f"feedback.{name}.{error}") from None
    time_step = period * interface.time_step
    too_large = InputError(f"feedback.{name} has a pole or a gain too large to compute with; check its units")
    try:
        with np.errstate(all="ignore"):
            system = realise_block(block)
            feedthrough = np.zeros_like(system.D)
            if block.time_step is None and interface.coupling == "implicit":
                system, feedthrough = midpoint(system, time_step)
            elif block.is_continuous:
                system = tustin(system, time_step)
    except OverflowError:
        raise too_large from None
    except np.linalg.LinAlgError:
        raise InputError(
            f"feedback.{name} has a pole at 2/Δt, so its discrete-time form cannot be computed; move the pole or "
            "change the time step"
        ) from None
    if not system.is_finite(LARGEST**2):
        raise too_large
    for row, column in np.argwhere(feedthrough):
        if interface.paired_sensors[actuators[row]] != sensors[column]:
            raise InputError(
                f"feedback.{name} is continuous, and implicit coupling cannot solve its path from the sensor "
                f"{block.sensors[column]} to the actuator {block.actuators[row]} within a tick, because the two are "
                'not paired; set loop.coupling = "sampled"'
            )
    anti_windup = block.kind == "pid" and bool(block.ki)
    return SampledBlock(
        name, sensors, actuators, system, period, feedthrough, block.setpoint or 0.0, anti_windup, block.kind
    )


def find_channels(
    name: str, sensors: tuple[str, ...], actuators: tuple[str, ...], interface: PlantInterface
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the indices of the sensors and of the actuators of the block `name`."""

    def find(role: str, wanted: tuple[str, ...], known: tuple[str, ...], gains: tuple[float, float]) -> tuple[int, ...]:
        for channel in wanted:
            if channel not in known:
                raise InputError(f"feedback.{name}.{role}s: {unknown_name(channel, role, known)}")
            if channel in CHANNELS and not gains[CHANNELS.index(channel)]:
                raise InputError(f"feedback.{name}.{role}s: this beam has no {role} on the {channel} channel")
        return tuple(map(known.index, wanted))

    return (
        find("sensor", sensors, interface.sensor_names, interface.sensor_gain),
        find("actuator", actuators, interface.actuator_names, interface.actuator_gain),
    )
