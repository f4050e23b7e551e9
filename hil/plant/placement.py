"""Place a config's actuators, shunts and sensors on its plant: give each one the coordinate that it loads or reads."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import scipy.linalg

from hil.config.chain import Sensor
from hil.config.controller import CHANNELS
from hil.config.readings import reading_gain, reading_unit
from hil.config.schema import Config, require_beam
from hil.config.wiring import Role, channel_names
from hil.numerics.arrays import Floats
from hil.numerics.blas import one_thread
from hil.plant import electrodes, elements, piezo
from hil.plant.channels import (
    ACCELERATION,
    POSITION,
    TIP_COORDINATES,
    VELOCITY,
    ActuatorChannel,
    Channels,
    CrossTerms,
    SensorChannel,
    ShuntChannel,
)
from hil.plant.modes import modes_of, tabled_weights

_DERIVATIVES = {"velocity": VELOCITY, "acceleration": ACCELERATION}


def channels_of(config: Config) -> Channels:
    """Return the sensors, the actuators and the shunts of a config."""
    return _Placement(config).channels()


class _Placement:
    """Builds the Channels of one config. Parts that load or read the same motion share a coordinate."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._gains = dict(zip(("sensor", "actuator"), piezo.gains(config), strict=True))
        self._shapes: dict[Hashable, Floats] = {}
        self._loaded_ports: dict[int, int] = {}
        """For each port that is driven or shunted, its coordinate."""

    def channels(self) -> Channels:
        config = self._config
        with one_thread():
            loads = {name: self._load(name) for name in channel_names(config, "actuator")}
            shunts, capacitance = self._shunts()
            names = channel_names(config, "sensor")
            rates_last = sorted(names, key=lambda name: self._config.sensor.entry(name).kind in _DERIVATIVES)
            found = {name: self._sensor(name) for name in rates_last}
        sensors = tuple(found[name] for name in names)
        pairs = {one.name: i for i, one in enumerate(sensors) if one.derivative == POSITION and not one.cross_terms}
        actuators = tuple(
            ActuatorChannel(name, coordinate, gain, self._config.actuator.entry(name), paired_sensor=pairs.get(name))
            for name, (coordinate, gain) in loads.items()
        )
        return Channels(sensors, actuators, tuple(self._shapes.values()), shunts, capacitance)

    @cached_property
    def _ports(self) -> electrodes.Ports:
        config = self._config
        return electrodes.ports_of(
            require_beam(config), electrodes.wired_groups(config), electrodes.open_groups(config)
        )

    def _port(self, patches: tuple[str, ...]) -> int:
        return self._ports.index[tuple(sorted(patches))]

    def _coordinate(self, key: Hashable, modal: Floats) -> int:
        """Return the index of the coordinate `key`. If it is new, add it with these weights on the modes."""
        self._shapes.setdefault(key, modal)
        return TIP_COORDINATES + list(self._shapes).index(key)

    def _on_nodes(self, key: Hashable, nodal: Floats) -> int:
        return self._coordinate(key, modes_of(self._config).weights(nodal))

    def _at_point(self, at: float, rate: bool = False) -> int:
        return self._on_nodes(("point", at, rate), elements.deflection_at(modes_of(self._config).nodes, at))

    def _from_table(self, role: Role, name: str) -> int:
        shape = tabled_weights(self._config, role, name)
        return self._coordinate((role, name), shape / modes_of(self._config).frequencies)

    def _of_the_paper(self, role: Role, name: str) -> tuple[int, float]:
        """Return the coordinate and the gain of one of the paper's channels."""
        index, beam = CHANNELS.index(name), self._config.beam
        gain = self._gains[role][index]
        if beam and beam.clamp_stiffness and beam.layers and gain:  # layers do not feel the clamp's rotation
            return self._on_nodes(name, piezo.bend_of(name, modes_of(self._config).nodes)), gain
        return index, gain

    def _load(self, name: str) -> tuple[int, float]:
        """Return an actuator's coordinate and its gain."""
        table = self._config.actuator.entry(name)
        if name in CHANNELS:
            return self._of_the_paper("actuator", name)
        if table.patch:
            return self._load_port(self._port(table.patch)), 1.0
        if table.at is not None:
            return self._at_point(table.at), 1.0 if table.gain is None else table.gain
        return self._from_table("actuator", name), 1.0

    def _load_port(self, port: int) -> int:
        self._loaded_ports[port] = self._on_nodes(("port", port), self._ports.charges(port)[0])
        return self._loaded_ports[port]

    def _cross_terms(self, direct: Floats) -> CrossTerms:
        """Keep the weights of the ports that have a voltage, which are the driven and the shunted ones."""
        return tuple((at, float(direct[port])) for port, at in self._loaded_ports.items() if direct[port])

    def _shunts(self) -> tuple[tuple[ShuntChannel, ...], Floats]:
        """Return the shunts, and the capacitances between their ports. Patches and layers have no cross terms."""
        config = self._config
        ports = {name: self._port(shunt.patch) for name, shunt in config.shunt if shunt.patch}
        channels = {name: shunt.channel for name, shunt in config.shunt if shunt.channel}
        from_actuators = {name: self._cross_terms(self._ports.charges(port)[1]) for name, port in ports.items()}
        coordinates = {name: self._load_port(port) for name, port in ports.items()}
        blocks = [np.zeros((0, 0))]
        if ports:
            blocks.append(self._ports.charges(list(ports.values()))[1][:, list(ports.values())])
        if channels:
            circuits = [piezo.shunted_circuit(config, channel) for channel in channels.values()]
            coupling, capacitance = piezo.circuit_ports(config, circuits, modes_of(config).nodes)
            coordinates |= {
                name: self._on_nodes(("shunt", name), row) for name, row in zip(channels, coupling, strict=True)
            }
            blocks.append(capacitance)
        order = [list(coordinates).index(name) for name, _ in config.shunt]
        shunts = tuple(
            ShuntChannel(name, coordinates[name], shunt.resistance, shunt.inductance, from_actuators.get(name, ()))
            for name, shunt in config.shunt
        )
        return shunts, scipy.linalg.block_diag(*blocks)[np.ix_(order, order)]

    def _sensor(self, name: str) -> SensorChannel:
        table = self._config.sensor.entry(name)
        if name in CHANNELS:
            return SensorChannel(name, *self._of_the_paper("sensor", name), "C", table, prefix="charge")
        kind = table.kind or "displacement"
        coordinate, cross_terms = self._measured(name, table)
        return SensorChannel(
            name=name,
            coordinate=coordinate,
            gain=reading_gain(kind, table.gain, table.unit),
            unit=reading_unit(kind, table.gain, table.unit),
            chain=table,
            derivative=_DERIVATIVES.get(kind, POSITION),
            cross_terms=cross_terms,
        )

    def _measured(self, name: str, table: Sensor) -> tuple[int, CrossTerms]:
        """Return the coordinate that a sensor reads, and what the voltages on the patches add to it."""
        if table.patch:
            port = self._port(table.patch)
            if table.kind == "charge":
                nodal, direct = self._ports.charges(port)
                others = np.where(np.arange(len(direct)) == port, 0.0, direct)  # a reading leaves out its own C·V
                return self._on_nodes(("port", port), nodal), self._cross_terms(others)
            ports = self._ports  # a bend that gives a positive charge gives an open port a negative voltage
            nodal, direct = ports.without_open_ports(0 * ports.coupling[port], -np.eye(len(ports.coupling))[port])
            return self._on_nodes(("open", port), nodal), self._cross_terms(direct)
        if table.at is None:
            return self._from_table("sensor", name), ()
        if table.side:
            nodal, direct = electrodes.strain_on_face(require_beam(self._config), self._ports, table.at, table.side)
            return self._on_nodes(("strain", table.at, table.side), nodal), self._cross_terms(direct)
        return self._at_point(table.at, rate=table.kind in _DERIVATIVES), ()
