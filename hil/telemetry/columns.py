"""The layout of a trace's row. The kernel, the files and the plots all take it from the table below."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from hil.config.schema import Config
    from hil.plant.channels import Channels


class Signal(NamedTuple):
    """One quantity in a trace's row. The row includes the quantity only if the run needs the signals of its `group`."""

    unit: str
    group: str = "basic"
    per: str | None = None
    """Is "sensor", "actuator" or "shunt" if the signal has a column for each of those."""


SIGNALS = {
    "tick": Signal(""),
    "time": Signal("s"),
    "tip_angle": Signal("rad"),
    "tip_deflection": Signal("m"),
    "reading": Signal("", per="sensor"),
    "voltage": Signal("V", per="actuator"),
    "beam_energy": Signal("J"),
    "port_work": Signal("J"),
    "damping_loss": Signal("J"),
    "energy_residual": Signal("J"),
    "missed": Signal(""),
    "command": Signal("V", "actuator chain", "actuator"),
    "actuator_loss": Signal("J", "actuator chain"),
    "disturbance_moment": Signal("N m", "disturbances"),
    "disturbance_force": Signal("N", "disturbances"),
    "base_acceleration": Signal("m/s^2", "disturbances"),
    "disturbance_work": Signal("J", "disturbances"),
    "shunt_voltage": Signal("V", "shunts", "shunt"),
    "shunt_energy": Signal("J", "shunts"),
    "shunt_loss": Signal("J", "shunts"),
    "planned_angle": Signal("rad", "plan"),
    "planned_deflection": Signal("m", "plan"),
    "feedforward": Signal("V", "plan", "actuator"),
    "drive": Signal("V", "drive", "actuator"),
    "feedthrough": Signal("V/C", "feedthrough", "actuator"),
    "total_energy": Signal("J"),
}
TOTAL = "total_energy"
WHOLE_NUMBERS = ("tick", "missed")

_READING_UNITS = {"charge": "C", "reading": ""}  # by the prefix of a sensor's column


@dataclass(frozen=True)
class RowLayout:
    """The columns of one run."""

    units: dict[str, str]
    """The unit of each column, in the row's order."""
    first: dict[str, int]
    """The index of each signal's first column. A signal that the row lacks is absent."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.units)


def row_layout(config: "Config", channels: "Channels", full: bool = False) -> RowLayout:
    """Return the columns that a run of this config needs.

    With `full`, also include every column that live changes and a replay may need.
    """
    wanted = {
        "basic": True,
        "actuator chain": not all(actuator.chain.is_ideal for actuator in channels.actuators),
        "shunts": channels.shunts,
        "disturbances": full or config.disturbances,
        "plan": full or config.trajectory.waypoints,
        "drive": full,
        "feedthrough": full and config.loop and config.loop.coupling == "implicit",
    }
    return _layout(channels, {group for group, needed in wanted.items() if needed})


def possible_units(channels: "Channels") -> dict[str, str]:
    """Return the unit of every column that a run of a rig with these channels can have, whatever its other settings."""
    groups = {signal.group for signal in SIGNALS.values()}
    return _layout(channels, groups if channels.shunts else groups - {"shunts"}).units


def _layout(channels: "Channels", groups: Collection[str]) -> RowLayout:
    layout = RowLayout(units={}, first={})
    for name, signal in SIGNALS.items():
        if signal.group not in groups:
            continue
        layout.first[name] = len(layout.units)
        if signal.per == "sensor":
            layout.units.update({f"{sensor.prefix}_{sensor.name}": sensor.unit for sensor in channels.sensors})
        elif signal.per:
            group = channels.actuators if signal.per == "actuator" else channels.shunts
            layout.units.update({f"{name}_{channel.name}": signal.unit for channel in group})
        else:
            layout.units[name] = signal.unit
    return layout


def channel_columns(signal: str, columns: Iterable[str]) -> dict[str, str]:
    """Pick the columns of a signal such as "voltage" or "reading". Return them by the name of their channel."""
    prefixes = _READING_UNITS if signal == "reading" else (signal,)
    return {
        column.removeprefix(f"{prefix}_"): column
        for column in columns
        for prefix in prefixes
        if column.startswith(f"{prefix}_")
    }


def unit_of(column: str) -> str:
    """Return the unit of a column from its name, or "" if the name does not give one.

    The unit of a `reading_` column depends on its sensor, so take that unit from a RowLayout instead.
    """
    prefix = "shunt_voltage" if column.startswith("shunt_voltage_") else column.partition("_")[0]
    signal = SIGNALS.get(column) or SIGNALS.get(prefix)
    return signal.unit if signal else _READING_UNITS.get(prefix, "")
