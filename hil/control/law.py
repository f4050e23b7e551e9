"""A controller in discrete time: the paper's law on its two channels, plus any feedback blocks.

Every run steps a controller with `advance`. This is the paper's law, for both couplings.

With y = q/s, Δy = yⁿ − yⁿ⁻¹ and R = (I − Δt·A/2)⁻¹, the state follows Crank-Nicolson,

    ζⁿ = ζⁿ⁻¹ + Δt·R·A·ζⁿ⁻¹ + R·b·Δy

and the answer to tick n is

    sampled:   V = −(k·yⁿ + cᵀζⁿ + d·Δy/Δt)/a
    implicit:  V = −(k·yⁿ + cᵀRζⁿ)/a,   with the feedthrough g = −(k/2 + d/Δt + cᵀRb/2)/(a·s)
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from hil.config.controller import CHANNELS, MAX_ORDER
from hil.config.controller_model import ControllerModel
from hil.config.run import Coupling
from hil.control.block_law import BlockLaws, advance_blocks
from hil.control.interface import PlantInterface
from hil.control.sampled_block import sample_blocks
from hil.control.system import System, realise
from hil.control.verdict import Verification
from hil.errors import InputError
from hil.numerics.arrays import Floats, Records, aligned_zeros
from hil.numerics.intrinsics import flush_denormals, restore_denormals
from hil.numerics.jit import compiled, inner
from hil.numerics.simd import LANES, broadcast, fma, load, plus, store, summed

_CHANNEL = np.dtype(
    [("order", "i8"), ("primed", "i8")]
    + [(name, "f8") for name in ("per_charge", "per_load", "k", "per_motion", "feedthrough", "y")]
    + [("sensor", "u8"), ("actuator", "i8")]
)
"""One of the paper's two channels. `sensor` and `actuator` are the indices of its reading and of its voltage."""
_UNDRIVEN = -1  # the `actuator` of a channel that has no law
# The rows of a channel's table. Below them come the columns of Δt·R·A, then those of U, where P = UᵀU.
_STATE, _SCRATCH, _INPUT, _OUTPUT, _MATRICES = range(5)
_VECTORS = {"state": _STATE, "input": _INPUT, "output": _OUTPUT}


class Discrete(NamedTuple):
    """The coefficients of one channel's law in discrete time.

    y is the sensed motion, and Δy is its change in one tick. In each tick, the state ζ increases by
    change·ζ + input·Δy. The load is then k·y + per_motion·Δy + output·ζ.
    """

    change: Floats
    input: Floats
    output: Floats
    per_motion: float
    stiffness: float
    """Under implicit coupling, the additional load for each unit of motion during the same tick."""


def discretise(name: str, system: System, k: float, dt: float, coupling: Coupling) -> Discrete:
    try:
        R = np.linalg.inv(np.eye(system.order) - dt / 2 * system.A)
    except np.linalg.LinAlgError:
        raise InputError(
            f"controller.{name} has a pole at 2/Δt, so its discrete-time form cannot be computed; "
            "move the pole or change loop.time_step"
        ) from None
    change, given = dt * R @ system.A, R @ system.b
    if coupling == "implicit":
        return Discrete(change, given, system.c @ R, 0.0, k / 2 + system.d / dt + float(system.c @ given) / 2)
    return Discrete(change, given, system.c, system.d / dt, 0.0)


def _empty_channels() -> Records:
    channels = np.zeros(len(CHANNELS), _CHANNEL)
    channels["actuator"] = _UNDRIVEN
    return channels


def _empty_tables(order: int) -> Floats:
    return aligned_zeros(2, _MATRICES + 2 * order, -(-order // LANES) * LANES)


class LawArrays(NamedTuple):
    """A controller's coefficients and state, as compiled code takes them."""

    channels: Records
    tables: Floats
    blocks: Records
    block_table: Floats


class Law:
    """A controller's coefficients and state, stored in the arrays that the compiled function `advance` uses."""

    def __init__(
        self, controller: ControllerModel, interface: PlantInterface, verification: Verification | None = None
    ) -> None:
        known = verification.systems if verification else {}
        systems = {name: known.get(name) or realise(channel) for name, channel in controller.driven.items()}
        width = max((system.order for system in systems.values()), default=0)
        self.channels: Records = _empty_channels()
        self.tables: Floats = _empty_tables(width)
        self.feedback = BlockLaws(sample_blocks(controller.feedback, interface), interface)
        self.certified = verification is not None and verification.proof == "spr"
        """Whether `stored_energy` is the controller's part of the paper's total energy."""
        self.step_gain = np.zeros((len(interface.actuator_names), len(interface.sensor_names)))
        """For each actuator and each sensor of the rig, a bound on the first answers to a unit step of the reading."""
        self.memory = max((block.memory() for block in self.feedback.blocks), default=0)
        """The number of ticks after which every feedback block has almost forgotten a reading."""
        self._block_feedthrough = np.zeros(len(interface.actuator_names))
        self._actuators = len(interface.actuator_names)
        self._tuned_for: float | None = None
        """After a tune, the next tick that the new state expects. Infinite if an older plant sent no tick."""

        for name, system in systems.items():
            index = CHANNELS.index(name)
            n = system.order
            k = controller.driven[name].k
            channel, table = self.channels[index], self.tables[index, :, :n]
            sensor, actuator = interface.sensor_gain[index], interface.actuator_gain[index]
            if sensor == 0 or actuator == 0:
                raise InputError(
                    f"controller.{name} is given, but the plant has no such channel: its sensor gain or its "
                    f"actuator gain is 0; remove controller.{name}, or give the plant both gains"
                )
            law = discretise(name, system, k, interface.time_step, interface.coupling)
            channel["sensor"], channel["actuator"] = interface.positions(name)
            channel["order"] = n
            channel["k"] = k
            channel["per_motion"] = law.per_motion
            channel["per_charge"], channel["per_load"] = 1 / sensor, -1 / actuator
            channel["feedthrough"] = -law.stiffness / actuator / sensor + 0.0
            table[_INPUT] = law.input
            table[_OUTPUT] = law.output
            table[_MATRICES : _MATRICES + n] = law.change.T
            stiffness = abs(k) + abs(law.per_motion) + float(np.abs(law.output) @ np.abs(law.input))
            self.step_gain[channel["actuator"], channel["sensor"]] = stiffness / abs(actuator) / abs(sensor)
            if verification and (certificate := verification.channels[name].certificate) and n:
                root = np.linalg.cholesky(certificate.P).T @ certificate.transform
                table[_MATRICES + n : _MATRICES + 2 * n] = np.transpose(np.linalg.qr(root, mode="r"))
        for block in self.feedback.blocks:
            gain = np.abs(block.system.D) + np.abs(block.system.C) @ np.abs(block.system.B)
            self.step_gain[np.ix_(block.actuators, block.sensors)] += gain
            self._block_feedthrough[list(block.actuators)] += block.feedthrough.sum(axis=1)

    @property
    def arrays(self) -> LawArrays:
        return LawArrays(self.channels, self.tables, self.feedback.records, self.feedback.table)

    @property
    def driven(self) -> list[str]:
        """The names of the paper's channels that have its law."""
        return [name for name, index in zip(CHANNELS, self.channels["actuator"], strict=True) if index != _UNDRIVEN]

    @property
    def feedthrough(self) -> tuple[float, ...]:
        """The feedthrough g of each actuator of the rig. It is 0 where the law does not drive."""
        found = dict(zip(self.channels["actuator"].tolist(), self.channels["feedthrough"].tolist(), strict=True))
        return tuple(found.get(index, 0.0) + added for index, added in enumerate(self._block_feedthrough.tolist()))

    def state(self, name: str) -> Floats:
        """Return the state vector ζ of the channel `name`, as a view and not a copy.

        To set an initial state, write to the view before the law receives its first charges.
        """
        index = CHANNELS.index(name)
        return self.tables[index, _STATE, : self.channels[index]["order"]]

    def copy(self, fresh: bool = False) -> Self:
        """Return a copy. With `fresh`, the copy starts from a zero state, as if it had seen no charges."""
        twin = copy.copy(self)
        twin.channels = self.channels.copy()
        twin.tables = self.tables.copy()
        twin.feedback = self.feedback.copy(fresh)
        if fresh:
            twin.channels["y"] = twin.channels["primed"] = twin.tables[:, :_INPUT] = 0
        return twin

    def take_over(self, former: "Law") -> None:
        """Prepare this law to replace the law `former` during a run.

        Each channel that both laws drive copies the last sensed motion from `former`. A channel also copies the state ζ
        if both laws have the same A and b. `BlockLaws.take_over` says what the feedback blocks keep.
        """
        self.feedback.take_over(former.feedback)
        for index, (mine, theirs) in enumerate(zip(self.channels, former.channels, strict=True)):
            if mine["per_charge"] and theirs["per_charge"]:
                mine["y"] = theirs["y"]
                mine["primed"] = theirs["primed"]
                n = mine["order"]
                rows = [_INPUT, *range(_MATRICES, _MATRICES + n)]
                if n == theirs["order"] and np.array_equal(
                    self.tables[index, rows, :n], former.tables[index, rows, :n]
                ):
                    self.tables[index, _STATE, :n] = former.tables[index, _STATE, :n]

    def tuning(self, tick: int) -> dict[str, Any]:
        """Return the law's coefficients and state, in the format of the protocol's `tune` message.

        `tick` is the next tick whose charges the law will receive.
        """
        found = {}
        for name, channel, table in zip(CHANNELS, self.channels.tolist(), self.tables, strict=True):
            n, primed, per_charge, _, k, per_motion, _, y, _, _ = channel
            if per_charge:
                vectors = {key: table[row, :n].tolist() for key, row in _VECTORS.items()}
                vectors["change"] = table[_MATRICES : _MATRICES + n, :n].T.tolist()
                found[name] = {"k": k, "per_motion": per_motion, "last": y if primed else None, "tick": tick}
                found[name] |= vectors
        return found | {"feedback": self.feedback.tuning(tick)} if self.feedback.blocks else found

    def tune(self, tuning: dict[Any, Any], interface: PlantInterface) -> None:
        """Replace the law's coefficients and state with those in `tuning`, which comes from a `tune` message.

        If `tuning` is malformed, raise a ValueError and change nothing.
        """
        try:
            given = {index: tuning[name] for index, name in enumerate(CHANNELS) if name in tuning}
            width = max((len(law["change"]) for law in given.values()), default=0)
            blocks = tuning.get("feedback", {})
            feedback = BlockLaws.tuned(blocks, interface)
            ticks = [int(law["tick"]) for law in (*given.values(), *blocks.values()) if "tick" in law]
            if width > MAX_ORDER:
                raise ValueError(f"the order is too high: a law may have at most {MAX_ORDER} states")
            channels, tables = _empty_channels(), _empty_tables(width)
            for index, law in given.items():
                n, last = len(law["change"]), law["last"]
                gains = 1 / interface.sensor_gain[index], -1 / interface.actuator_gain[index]
                positions = interface.positions(CHANNELS[index])
                channels[index] = n, last is not None, *gains, law["k"], law["per_motion"], 0.0, last or 0.0, *positions
                rows = [*_VECTORS.values(), *range(_MATRICES, _MATRICES + n)]
                values = np.array([*(law[key] for key in _VECTORS), *zip(*law["change"], strict=True)], float)
                tables[index, rows, :n] = values.reshape(len(rows), n)
        except (LookupError, TypeError, ArithmeticError) as error:
            raise ValueError(str(error)) from None
        self.channels = channels
        self.tables = tables
        self.feedback = feedback
        self._tuned_for = min(ticks, default=math.inf)

    def answer_tick(self, tick: int, charges: Sequence[float], elapsed_ticks: int) -> tuple[float, ...]:
        """Return the voltages for the charges of `tick`, which came `elapsed_ticks` after the previous charges.

        The first call after `tune` ignores `elapsed_ticks`. It counts from the tick that the `tune` message named,
        because the state in that message already includes the earlier ticks.
        """
        if self._tuned_for is not None:
            elapsed_ticks = int(max(tick - self._tuned_for + 1, 1))
            self._tuned_for = None
        return self.answer(charges, elapsed_ticks)

    def answer(self, charges: Sequence[float], elapsed_ticks: int = 1) -> tuple[float, ...]:
        """Return the voltages for `charges`, which came `elapsed_ticks` after the previous charges.

        `charges` has the readings of all the rig's sensors, and the result has a voltage for each of its actuators.
        """
        if elapsed_ticks > 1:
            self._cross_gap(charges, elapsed_ticks)
            self.feedback.cross_gap(charges, elapsed_ticks - 1)
        volts = np.empty(self._actuators)
        answer(self.arrays, np.array(charges, float), volts)
        return tuple(volts.tolist())

    def _cross_gap(self, charges: Sequence[float], elapsed_ticks: int) -> None:
        """Advance the state over the ticks whose charges never arrived. Assume that the tip moved at constant speed."""
        for channel, table in zip(self.channels, self.tables, strict=True):
            n = channel["order"]
            if not channel["primed"]:
                continue
            with np.errstate(all="ignore"):  # an unstable law may overflow, and its answers are then refused
                y = charges[channel["sensor"]] * channel["per_charge"]
                motion = (y - channel["y"]) / elapsed_ticks
                one_tick = np.eye(n + 1)
                one_tick[:n, :n] += table[_MATRICES : _MATRICES + n, :n].T
                one_tick[:n, n] = table[_INPUT, :n]
                lost_ticks = np.linalg.matrix_power(one_tick, elapsed_ticks - 1)
                table[_STATE, :n] = lost_ticks[:n] @ np.append(table[_STATE, :n], motion)
                channel["y"] = y - motion


@compiled
def answer(law: LawArrays, charges: Floats, volts: Floats) -> None:
    """Call `advance` from Python, with the same arithmetic that it has inside the kernel."""
    mode = flush_denormals()
    advance(law, charges, volts)
    restore_denormals(mode)


@inner
def advance(law: LawArrays, charges: Floats, volts: Floats) -> None:
    """Advance the law by one tick with the readings of all the sensors, and write a voltage for each actuator.

    The voltage is 0 for an actuator that the law does not drive.
    """
    channels, tables = law.channels, law.tables
    for actuator in range(len(volts)):
        index = 1 if channels[1]["actuator"] == actuator else 0
        if channels[index]["actuator"] == actuator:
            volts[actuator] = _advance_channel(channels, tables, index, charges[channels[index]["sensor"]])
        else:
            volts[actuator] = 0.0
    if len(law.blocks):
        advance_blocks(law.blocks, law.block_table, charges, volts)


@inner
def _advance_channel(channels: Records, tables: Floats, index: int, charge: float) -> float:
    channel = channels[index]
    y = charge * channel["per_charge"]
    motion = y - channel["y"] if channel["primed"] else 0.0
    order, outputs = channel["order"], broadcast(0.0)
    for at in range(0, order, LANES):
        state = load(tables, (index, _STATE, at))
        if channel["primed"]:
            change = broadcast(0.0)
            for j in range(order):
                column = load(tables, (index, _MATRICES + j, at))
                change = fma(change, column, broadcast(tables[index, _STATE, j]))
            change = fma(change, load(tables, (index, _INPUT, at)), broadcast(motion))
            state = plus(state, change)
        store(tables, (index, _STATE if at + LANES >= order else _SCRATCH, at), state)  # no later pass reads the last
        outputs = fma(outputs, load(tables, (index, _OUTPUT, at)), state)
    for at in range(0, order - LANES, LANES):
        store(tables, (index, _STATE, at), load(tables, (index, _SCRATCH, at)))
    exerted = channel["k"] * y + channel["per_motion"] * motion + summed(outputs)
    channel["y"], channel["primed"] = y, 1
    voltage: float = exerted * channel["per_load"] + 0.0  # adding 0.0 turns −0.0 into 0.0
    return voltage


@inner
def stored_energy(channels: Records, tables: Floats) -> float:
    """Return the energy stored in the controller: ½k·y² + ½ζᵀPζ, summed over its channels."""
    springs, squares = 0.0, broadcast(0.0)
    for index in range(len(channels)):
        order = channels[index]["order"]
        springs += channels[index]["k"] * channels[index]["y"] ** 2
        for at in range(0, order, LANES):
            roots = broadcast(0.0)
            for j in range(at, order):
                column = load(tables, (index, _MATRICES + order + j, at))
                roots = fma(roots, column, broadcast(tables[index, _STATE, j]))
            squares = fma(squares, roots, roots)
    energy: float = (springs + summed(squares)) / 2
    return energy
