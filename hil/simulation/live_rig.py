"""A rig that can be changed while it runs. Applying a change is quick, because `changes.prepare` does the heavy work.

A change is applied when the beam has reached a tick, and before the sensors are read at that tick.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hil.analysis.hardware import Hardware
from hil.config.schema import Config
from hil.control.admission import Admission
from hil.control.planner import Rest, destination, redirected
from hil.errors import HilError, InputError
from hil.numerics.arrays import Floats, Records
from hil.plant import actuator
from hil.plant.disturbances import FIRST_VOLTAGE
from hil.plant.faults import LinkFault, fault_names
from hil.simulation.rig import Rig
from hil.telemetry.payloads import PLACES, Payload, Reply

_MOST_SNAPSHOTS = 32


class StaleError(HilError):
    """The rig has changed since a command was prepared, so the command must be prepared again."""


class RigStatus(NamedTuple):
    """The parts of a running rig that the preparation of a command depends on, besides the config."""

    tip_mass: float
    destination: Rest
    model: dict[str, Any] | None
    """The controller's model, or None if the controller cannot be tuned."""
    declared: dict[str, Any] | None = None
    """The model of the controller, whether or not it can be tuned."""
    takes_blocks: bool = True
    """Whether the controller can be tuned to a model that has feedback blocks."""


@dataclass(frozen=True)
class Change:
    """A live command that has been validated and prepared, so that the tick can apply it at once."""

    command: Payload
    """The command with every default filled in, so that a replay prepares the same change from it."""
    message: str
    payload: Any = None
    assumes: dict[str, Any] = field(default_factory=dict)
    """The fields of the RigStatus that must be unchanged when the change is applied."""
    warnings: list[str] = field(default_factory=list)


class TipBody(NamedTuple):
    """The beam's modes with a new tip mass, and the data that converts the present state to those modes."""

    table: Floats
    shunt_table: Floats
    outline: Floats
    rotation: Floats
    old_frequencies: Floats
    hardware: Hardware
    proved: bool
    """Whether the loop of a controller with feedback blocks is proved stable with these modes too."""


class Snapshot(NamedTuple):
    """A saved state of the rig, with everything that the `restore` command needs."""

    state: Records
    table: Floats
    coordinates: Records
    sensors: Records
    actuators: Records
    shunts: Records
    shunt_table: Floats
    sources: Records
    moves: Floats
    faults: Records
    link_faults: tuple[LinkFault, ...]
    outline: Floats
    tip_mass: float
    hardware: Hardware
    controller: Admission | None
    """The controller with its state, or None if the controller cannot be tuned."""


class LiveRig:
    """A rig together with its controller, its link faults and its snapshots. It applies prepared changes."""

    def __init__(self, config: Config, rig: Rig) -> None:
        self.rig = rig
        self.tip_mass = config.tip.mass
        self.controller = Admission()
        self.tunable = False
        self.takes_blocks = True
        self.always_verified = True
        """Whether every controller so far has been proved for each plant that it ran with."""
        self.has_link = True
        self.link_faults: tuple[LinkFault, ...] = ()
        self.snapshots: dict[str, Snapshot] = {}
        self._state = rig.kernel.states[0]
        self._outline = rig.modes.outline(PLACES)

    def follow(self, controller: Admission, tunable: bool) -> None:
        """Make the controller's declared model the rig's law."""
        self.controller = controller
        self.tunable = tunable
        self.rig.follow(controller.law)
        self.always_verified &= self.verified

    @property
    def verified(self) -> bool:
        """Whether the controller is proved. The proof of a loop holds only for the tip mass that it was made with."""
        return self.controller.covers(self.rig.hardware.fingerprint)

    def shape(self) -> Floats:
        """Return the beam's deflection at the PLACES along it. A table of modes has no shape, and gives no values."""
        return _product(self._outline, self.rig.modal_state[0])

    def faults(self) -> list[str]:
        """Return the names of the faults that act now or will act later."""
        clock = self.rig.clock
        link = [f"link {fault.kind}" for fault in self.link_faults if fault.stop > clock]
        return [*link, *fault_names(self.rig.kernel.faults, self.rig.channels, clock)]

    def rig_status(self) -> RigStatus:
        heading = destination(self.rig.kernel.moves, self.rig.clock)
        model = self.controller.model
        return RigStatus(self.tip_mass, heading, model if self.tunable else None, model, self.takes_blocks)

    def snapshot(self) -> Snapshot:
        """Return a snapshot of the present state.

        The disturbance sources, the moves and the outline are not copied, because they are never edited in place.
        """
        kernel = self.rig.kernel
        return Snapshot(
            state=kernel.states.copy(),
            table=kernel.modes.copy(),
            coordinates=kernel.coordinates.copy(),
            sensors=kernel.sensors.copy(),
            actuators=kernel.actuators.copy(),
            shunts=kernel.shunts.copy(),
            shunt_table=kernel.shunt_table.copy(),
            sources=kernel.sources,
            moves=kernel.moves,
            faults=kernel.faults.copy(),
            link_faults=self.link_faults,
            outline=self._outline,
            tip_mass=self.tip_mass,
            hardware=self.rig.hardware,
            controller=replace(self.controller, law=self.rig.law.copy()) if self.tunable else None,
        )

    def apply(self, change: Change) -> Reply:
        """Apply the change. For a move, return its start and arrival times. After a HilError, nothing has changed."""
        if change.assumes and any(getattr(self.rig_status(), key) != value for key, value in change.assumes.items()):
            raise StaleError("the rig changed while the command was being prepared; pause the run, and try again")
        name = change.command.get("name", "")
        match change.command["command"]:
            case "tap" | "disturb":
                self._disturb(change.payload)
            case "calm":
                self.rig.kernel = self.rig.kernel._replace(sources=self.rig.kernel.sources[:0])
            case "fault":
                self._add_fault(change.payload)
            case "mend":
                self.rig.kernel = self.rig.kernel._replace(faults=self.rig.kernel.faults[:0])
                self.link_faults = ()
            case "move":
                return self._move(change.payload, change.command["duration"])
            case "tip-mass":
                self._change_tip(change.payload, change.command["mass"])
            case "gains":
                change.payload.law.take_over(self.rig.law)
                self.follow(change.payload, tunable=True)
            case "save":
                if name not in self.snapshots and len(self.snapshots) >= _MOST_SNAPSHOTS:
                    raise InputError(
                        f"there are {_MOST_SNAPSHOTS} snapshots already; reuse a name to replace one of them"
                    )
                self.snapshots[name] = self.snapshot()
            case "restore":
                if name not in self.snapshots:
                    saved = ", ".join(map(repr, self.snapshots)) or "none"
                    raise InputError(f"there is no snapshot named {name!r}; this run has saved {saved}")
                self._restore(self.snapshots[name])
            case "reset":
                self._restore(change.payload)
        self.always_verified &= self.verified or self.controller.plants is None
        return {}

    def _disturb(self, source: Records) -> None:
        """Add a disturbance. It replaces an earlier one with the same key, unless the key is 0, as it is for a tap."""
        clock = self.rig.clock
        old = self.rig.kernel.sources
        new = source.copy()
        new["start"] += clock
        new["stop"] += clock
        if (new["target"] >= FIRST_VOLTAGE).any():
            self._state["disturbed_voltages"] = len(self.rig.channels.actuators)
        kept = old[(old["stop"] > clock) & ((old["key"] != new["key"]) | (new["key"] == 0))]
        self.rig.kernel = self.rig.kernel._replace(sources=np.concatenate([kept, new], dtype=old.dtype))

    def _add_fault(self, fault: LinkFault | Records) -> None:
        """Add a fault. It replaces an earlier fault with the same key."""
        clock, old = self.rig.clock, self.rig.kernel.faults
        if isinstance(fault, LinkFault):
            if not self.has_link:
                raise InputError(
                    "a link fault is not possible: the controller runs in the plant's process, with no link"
                )
            kept = [other for other in self.link_faults if other.key != fault.key and other.stop > clock]
            self.link_faults = (*kept, fault._replace(start=fault.start + clock, stop=fault.stop + clock))
            return
        new = fault.copy()
        new["start"] += clock
        new["stop"] += clock
        joined = np.concatenate([old[(old["key"][:, None] != new["key"]).all(axis=1)], new], dtype=old.dtype)
        self.rig.kernel = self.rig.kernel._replace(faults=joined[joined["kind"].argsort(kind="stable")])

    def _move(self, move: Floats, duration: float) -> Reply:
        clock = self.rig.clock
        moves, start = redirected(self.rig.kernel.moves, clock, move)
        self.rig.kernel = self.rig.kernel._replace(moves=moves)
        self._state["conditioned"] = True
        starts = (self.rig.tick + start - clock) * self.rig.time_step
        return {"starts": starts, "arrives": starts + duration}

    def _change_tip(self, body: TipBody, mass: float) -> None:
        """Change the tip mass. Every point of the beam keeps its position and its velocity."""
        x, v = self.rig.modal_state
        state = (
            _product(body.rotation, x),
            _product(body.rotation, body.old_frequencies * v) / body.hardware.frequencies,
        )
        self.rig.kernel.modes[:] = body.table
        self.rig.kernel.shunt_table[:] = body.shunt_table
        self.rig.modal_state[:] = state
        self._outline = body.outline
        self.tip_mass = mass
        self.rig.hardware = body.hardware
        if body.proved:
            self.controller = self.controller.also_on(body.hardware.fingerprint)
        self._set_energy(self.rig.measure())

    def _restore(self, snapshot: Snapshot) -> None:
        kernel, saved = self.rig.kernel, snapshot.state[0]
        kernel.modes[:] = snapshot.table
        kernel.coordinates[:] = snapshot.coordinates
        _copy_fields(kernel.sensors, snapshot.sensors, but=("clipped",))
        _copy_fields(kernel.actuators, snapshot.actuators, but=("saturated", "slewed", *actuator.SIGNALS))
        kernel.shunts[:] = snapshot.shunts
        kernel.shunt_table[:] = snapshot.shunt_table
        self._state["disturbance_work"] += saved["shunt_energy"] - self._state["shunt_energy"]
        self._state["shunt_energy"] = saved["shunt_energy"]
        if self._state["derived"]:  # an accelerometer reads the base's acceleration in the tick before
            self._state["disturbance"] = saved["disturbance"]
        self._state["clock"] = saved["clock"]
        self._state["conditioned"] = saved["conditioned"]
        self.rig.kernel = kernel._replace(sources=snapshot.sources, moves=snapshot.moves, faults=snapshot.faults.copy())
        self.link_faults = snapshot.link_faults
        self._outline = snapshot.outline
        self.tip_mass = snapshot.tip_mass
        self.rig.hardware = snapshot.hardware
        self._set_energy(saved["energy"])
        if self.tunable:
            kept = snapshot.controller
            law = kept.law.copy() if kept and kept.law else self.rig.law.copy(fresh=True)
            self.follow(replace(kept or self.controller, law=law), tunable=True)

    def _set_energy(self, energy: float) -> None:
        """Record the beam's new `energy` after its modes or state have changed, and factor the implicit step again.

        The change of energy is counted as work done by disturbances, so that the energy balance stays correct.
        """
        self._state["disturbance_work"] += energy - self._state["energy"]
        self._state["energy"] = energy
        if any(self.rig.feedthrough):  # the implicit step depends on the modes
            self.rig.set_feedthrough(self.rig.feedthrough)


def _copy_fields(target: Records, source: Records, but: tuple[str, ...]) -> None:
    names = [name for name in source.dtype.names or () if name not in but]
    target[names] = source[names]


def _product(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix @ vector, without using BLAS.

    The threads of BLAS would compete with the tick, and its rounding depends on the number of threads.
    """
    return np.asarray(np.einsum("ij,j->i", matrix, vector))
