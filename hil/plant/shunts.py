"""The shunts' circuits, which are solved together with the beam's step.

A shunted port holds the charge q = y + C·w, where y is its coordinate. Its voltage is V = w − κ, where κ is the part
that the voltages on other patches cause. The circuit obeys V = −R·q̇ − L·q̈. Over a tick, by the midpoint rule,

    V̄ = w̄ − κ = −R·Δq/Δt − L·Δi/Δt,    Δq = Δt·ī,    Δy = free response + S·(all the loads, V̄ among them)

This is one linear system for the mean voltages V̄. The circuits store ½wᵀCw + ½Li², and lose R·Δq²/Δt in the tick. The
sum of these and the beam's energy changes by exactly the work of the other loads.
"""

import numpy as np

from hil.numerics.arrays import Floats, Records
from hil.numerics.jit import inner
from hil.plant.channels import Channels

SHUNT = np.dtype(
    [("coordinate", "u8")]
    + [(name, "f8") for name in ("resistance", "inductance", "conductance", "memory")]
    + [(name, "f8") for name in ("w", "current", "voltage", "induced", "excess", "change")]
)
"""One shunt. In a tick, the charge conductance·(memory·current − voltage) flows through it. `induced` is κ."""

# The planes of the shunts' table. Each has a row for each shunt, and a column for each coordinate or for each shunt.
_YIELD, _INDUCED, _CAPACITANCE, _INVERSE = range(4)


def build_shunts(channels: Channels, time_step: float) -> Records:
    """Return a record for each shunt. Each starts with no voltage and no current."""
    records = np.zeros(len(channels.shunts), SHUNT)
    for record, shunt in zip(records, channels.shunts, strict=True):
        record["coordinate"] = shunt.coordinate
        record["resistance"] = shunt.resistance
        record["inductance"] = shunt.inductance
        record["memory"] = 2 * shunt.inductance / time_step
        record["conductance"] = time_step / (shunt.resistance + record["memory"])
    return records


def shunt_table(channels: Channels, shunts: Records, compliance: Floats) -> Floats:
    """Return the matrices that `solve_shunts` needs. `compliance` is from `step.tick_compliance`."""
    count, coordinates = len(shunts), len(compliance)
    table = np.zeros((4, count, coordinates + 1))
    if count:
        own, capacitance = shunts["coordinate"], channels.shunt_capacitance
        cross = channels.cross_matrix(channels.shunts)
        table[_YIELD] = compliance[own]
        table[_YIELD, :, :coordinates] += 2 * cross
        table[_INDUCED, :, :coordinates] = np.linalg.solve(capacitance, cross)
        table[_CAPACITANCE, :, :count] = capacitance
        matrix = np.diag(shunts["conductance"]) + 2 * capacitance + compliance[np.ix_(own, own)]
        table[_INVERSE, :, :count] = np.linalg.inv(matrix)
    return table


def shunted_compliance(compliance: Floats, shunts: Records, table: Floats) -> Floats:
    """Return how far each coordinate moves in one tick under a unit load, when the shunts react within that tick."""
    reaction = table[_INVERSE, :, : len(shunts)] @ table[_YIELD]
    return np.asarray(compliance - compliance[:, shunts["coordinate"]] @ reaction)


@inner
def solve_shunts(shunts: Records, table: Floats, coordinates: Records, base: float) -> None:
    """Find each shunt's mean voltage over the next tick, and make it the load on the shunt's coordinate.

    The other coordinates must have their loads already, and the shunts' coordinates must have none.
    """
    count = len(coordinates)
    for index in range(len(shunts)):
        shunt = shunts[index]
        excess = shunt["conductance"] * shunt["memory"] * shunt["current"] - table[_YIELD, index, count] * base
        excess -= coordinates[shunt["coordinate"]]["free_response"]
        induced = 0.0
        for loaded in range(count):
            excess -= table[_YIELD, index, loaded] * coordinates[loaded]["load"]
            induced += table[_INDUCED, index, loaded] * coordinates[loaded]["load"]
        for other in range(len(shunts)):
            excess += 2 * table[_CAPACITANCE, index, other] * shunts[other]["w"]
        shunt["excess"], shunt["induced"] = excess, induced
    for index in range(len(shunts)):
        voltage = 0.0
        for other in range(len(shunts)):
            voltage += table[_INVERSE, index, other] * shunts[other]["excess"]
        shunts[index]["voltage"] = coordinates[shunts[index]["coordinate"]]["load"] = voltage


@inner
def advance_shunts(shunts: Records, table: Floats, time_step: float) -> tuple[float, float, float]:
    """Advance the circuits by the tick that `solve_shunts` has solved.

    Return the energy that they now store, the energy that their resistors lost in the tick, and the work that the
    actuators did on them through the cross terms.
    """
    stored = loss = work = 0.0
    for index in range(len(shunts)):
        shunt = shunts[index]
        current = shunt["conductance"] * (shunt["memory"] * shunt["current"] - shunt["voltage"]) / time_step
        loss += shunt["resistance"] * current * current * time_step
        if shunt["inductance"]:
            shunt["current"] = 2 * current - shunt["current"]
            stored += shunt["inductance"] * shunt["current"] ** 2 / 2
        shunt["change"] = 2 * (shunt["voltage"] + shunt["induced"] - shunt["w"])
        shunt["w"] += shunt["change"]
    for index in range(len(shunts)):
        for other in range(len(shunts)):
            capacitance = table[_CAPACITANCE, index, other]
            stored += shunts[index]["w"] * capacitance * shunts[other]["w"] / 2
            work += shunts[index]["induced"] * capacitance * shunts[other]["change"]
    return stored, loss, work
