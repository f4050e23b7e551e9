"""The coefficients and the state of a controller's feedback blocks, and the compiled code that steps them."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from hil.config.feedback import MAX_PERIOD
from hil.config.names import MAX_CHANNELS
from hil.control.interface import PlantInterface
from hil.control.sampled_block import SampledBlock, check_size, find_channels
from hil.control.state_space import StateSpace
from hil.errors import InputError
from hil.numerics.arrays import Floats, Records, aligned_zeros
from hil.numerics.intrinsics import flush_denormals, restore_denormals
from hil.numerics.jit import compiled, outlined
from hil.numerics.simd import LANES, broadcast, fma, load, store

_BLOCK = np.dtype(
    [(name, "i8") for name in ("order", "inputs", "outputs", "first_row", "period", "wait", "primed", "anti_windup")]
    + [(name, "f8") for name in ("setpoint", "low", "high")]
    + [(name, "u1", MAX_CHANNELS) for name in ("sensors", "actuators")]
)
"""One block. `wait` is the number of ticks before its next sample, and `primed` says that it has seen a reading."""
# A block's rows in the table, counted from its first row. _GIVEN is its state and then its latest inputs. _RESULT is
# its next state and then the voltages that it holds. From _COLUMNS on come the columns of [[A, B], [C, D]].
_GIVEN, _RESULT, _COLUMNS = range(3)
_LONGEST_GAP = 100_000  # after more lost ticks than this, only the latest are stepped through


class BlockLaws:
    """The feedback blocks of one controller, stored in the arrays that `advance_blocks` uses."""

    def __init__(self, blocks: list[SampledBlock], interface: PlantInterface) -> None:
        self.blocks = blocks
        self._interface = interface
        sizes = [
            (block.system.order + len(block.sensors), block.system.order + len(block.actuators)) for block in blocks
        ]
        width = max(map(max, sizes), default=0)
        self.records: Records = np.zeros(len(blocks), _BLOCK)
        self.table = aligned_zeros(sum(_COLUMNS + columns for columns, _ in sizes), -(-width // LANES) * LANES)
        first = 0
        for record, block, (columns, rows) in zip(self.records, blocks, sizes, strict=True):
            system = block.system
            record["order"] = system.order
            record["outputs"], record["inputs"] = system.D.shape
            record["first_row"] = first
            record["period"] = block.period
            record["anti_windup"] = block.anti_windup
            record["setpoint"] = block.setpoint
            record["low"], record["high"] = interface.output_ranges[block.actuators[0]]
            record["sensors"][: len(block.sensors)] = block.sensors
            record["actuators"][: len(block.actuators)] = block.actuators
            first += _COLUMNS + columns
            self.table[first - columns : first, :rows] = np.block([[system.A, system.B], [system.C, system.D]]).T

    def _vectors(self, index: int) -> dict[str, Floats]:
        """Return views of a block's state, of its latest inputs, and of the voltages that it holds."""
        order, inputs, outputs, first = (self.records[index][key] for key in _BLOCK.names[:4])  # type: ignore[index]
        given, result = self.table[first + _GIVEN], self.table[first + _RESULT]
        return {"state": given[:order], "last": given[order : order + inputs], "held": result[order : order + outputs]}

    def copy(self, fresh: bool) -> Self:
        """Return a copy. With `fresh`, every block starts from a zero state, and samples the next reading."""
        twin = copy.copy(self)
        twin.records = self.records.copy()
        twin.table = self.table.copy()
        for record in twin.records if fresh else ():
            record["wait"] = record["primed"] = 0
            twin.table[record["first_row"] : record["first_row"] + _COLUMNS] = 0
        return twin

    def take_over(self, former: "BlockLaws") -> None:
        """Prepare these blocks to replace the blocks `former` during a run.

        A block that keeps its name, its channels and its period also keeps the timing of its samples and the voltages
        that it holds. It keeps its state if that has the same meaning: with the same named kind, or the same A and B.
        """
        before = {block.name: index for index, block in enumerate(former.blocks)}
        for index, new in enumerate(self.blocks):
            if new.name not in before:
                continue
            old, record = former.blocks[before[new.name]], former.records[before[new.name]]
            if (new.sensors, new.actuators, new.period) != (old.sensors, old.actuators, old.period):
                continue
            mine, theirs = self._vectors(index), former._vectors(before[new.name])
            self.records[index]["wait"] = record["wait"]
            self.records[index]["primed"] = record["primed"]
            mine["held"][:] = theirs["held"]
            mine["last"][:] = theirs["last"] + (old.setpoint - new.setpoint)
            if _same_states(new, old):
                mine["state"][:] = theirs["state"]
            elif new.anti_windup and old.anti_windup:
                mine["state"][0] = theirs["state"][0]

    def tuning(self, tick: int) -> dict[str, Any]:
        """Return the `feedback` map of a `tune` message. `tick` is the next tick whose readings the blocks receive."""
        found = {}
        for index, (block, record) in enumerate(zip(self.blocks, self.records, strict=True)):
            found[block.name] = {
                "sensors": [self._interface.sensor_names[sensor] for sensor in block.sensors],
                "actuators": [self._interface.actuator_names[actuator] for actuator in block.actuators],
                **{key: value.tolist() for key, value in (vars(block.system) | self._vectors(index)).items()},
                **{key: int(record[key]) for key in ("period", "wait")},
                "setpoint": block.setpoint,
                "anti_windup": block.anti_windup,
                "tick": tick,
            }
            if not record["primed"]:
                found[block.name]["last"] = None
        return found

    @classmethod
    def tuned(cls, tuning: dict[Any, Any], interface: PlantInterface) -> Self:
        """Return the blocks of the `feedback` map of a `tune` message. Raise a ValueError if the map is malformed."""
        try:
            blocks = [_tuned_block(name, given, interface) for name, given in tuning.items()]
            check_size(blocks)
            laws = cls(blocks, interface)
            for index, given in enumerate(tuning.values()):
                laws.records[index]["wait"] = int(given["wait"]) % blocks[index].period
                laws.records[index]["primed"] = given["last"] is not None
                for key, vector in laws._vectors(index).items():
                    vector[:] = 0.0 if given[key] is None else np.array(given[key], float).reshape(vector.shape)
        except (InputError, AttributeError, LookupError, TypeError, ArithmeticError) as error:
            raise ValueError(str(error)) from None
        return laws

    def warm_up(self) -> None:
        """Compile the code that `cross_gap` needs, or load it from the cache. No state changes."""
        _cross_gap(self.records, self.table, np.zeros(0), np.zeros(0), 0, np.zeros(0))

    def cross_gap(self, readings: Sequence[float], lost: int) -> None:
        """Step through `lost` ticks whose readings never arrived. Assume that the readings changed evenly."""
        if not self.blocks:
            return
        now = np.array(readings, float)
        before = now.copy()
        for index, block in enumerate(self.blocks):
            if self.records[index]["primed"]:
                before[list(block.sensors)] = self._vectors(index)["last"] + block.setpoint
        stepped = min(lost, _LONGEST_GAP)
        self.records["wait"] = (self.records["wait"] - (lost - stepped)) % self.records["period"]
        volts = np.zeros(len(self._interface.actuator_names))
        with np.errstate(all="ignore"):
            _cross_gap(self.records, self.table, before, (now - before) / (stepped + 1), stepped, volts)


def _same_states(new: SampledBlock, old: SampledBlock) -> bool:
    if new.kind or old.kind:
        return (new.kind, new.anti_windup, new.system.order) == (old.kind, old.anti_windup, old.system.order)
    return np.array_equal(new.system.A, old.system.A) and np.array_equal(new.system.B, old.system.B)


def _tuned_block(name: str, given: dict[str, Any], interface: PlantInterface) -> SampledBlock:
    sensors, actuators = find_channels(name, tuple(given["sensors"]), tuple(given["actuators"]), interface)
    n, inputs, outputs, period = len(given["A"]), len(sensors), len(actuators), int(given["period"])
    if not (0 < min(inputs, outputs) <= max(inputs, outputs) <= MAX_CHANNELS and 1 <= period <= MAX_PERIOD):
        raise ValueError("a block needs sensors, actuators and a period")
    shapes = {"A": (n, n), "B": (n, inputs), "C": (outputs, n), "D": (outputs, inputs)}
    system = StateSpace(*(np.array(given[key], float).reshape(shape) for key, shape in shapes.items()))
    anti_windup = bool(given["anti_windup"] and n)
    return SampledBlock(
        name, sensors, actuators, system, period, np.zeros(shapes["D"]), float(given["setpoint"]), anti_windup
    )


@compiled
def _cross_gap(blocks: Records, table: Floats, readings: Floats, change: Floats, ticks: int, volts: Floats) -> None:
    mode = flush_denormals()
    for _ in range(ticks):
        for index in range(len(readings)):
            readings[index] += change[index]
        for index in range(len(volts)):
            volts[index] = 0.0
        advance_blocks(blocks, table, readings, volts)
    restore_denormals(mode)


@outlined
def advance_blocks(blocks: Records, table: Floats, readings: Floats, volts: Floats) -> None:
    """Advance every block by one tick with the readings of all the sensors, and add its voltages to `volts`."""
    for index in range(len(blocks)):
        block = blocks[index]
        order, first = block["order"], block["first_row"]
        for j in range(block["inputs"]):
            table[first + _GIVEN, order + j] = readings[block["sensors"][j]] - block["setpoint"]
        for at in range(0, 0 if block["wait"] else order + block["outputs"], LANES):
            total = broadcast(0.0)
            for j in range(order + block["inputs"]):
                total = fma(total, load(table, (first + _COLUMNS + j, at)), broadcast(table[first + _GIVEN, j]))
            store(table, (first + _RESULT, at), total)
        for j in range(block["outputs"]):
            volts[block["actuators"][j]] += table[first + _RESULT, order + j]

    # The states change only now, because anti-windup needs each actuator's voltage from all the blocks.
    for index in range(len(blocks)):
        block = blocks[index]
        given, result = block["first_row"] + _GIVEN, block["first_row"] + _RESULT
        if not block["wait"]:
            frozen = 0
            if block["anti_windup"]:
                voltage, growth = volts[block["actuators"][0]], table[result, 0] - table[given, 0]
                frozen = int((voltage > block["high"] and growth > 0) or (voltage < block["low"] and growth < 0))
            for j in range(frozen, block["order"]):
                table[given, j] = table[result, j]
            block["wait"] = block["period"]
        block["wait"] -= 1
        block["primed"] = 1
