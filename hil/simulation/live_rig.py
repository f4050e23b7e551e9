"""A rig that can be changed as it runs. All of this is quick; runtime.changes does the heavy work beforehand.

A change lands when the beam has reached a tick and has not yet been sensed.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hil.analysis.linear_loop import Hardware
from hil.config.schema import Config
from hil.control.admission import Admission
from hil.control.planner import Rest, destination, redirected
from hil.errors import HilError, InputError
from hil.numerics.arrays import Floats, Records
from hil.plant import step
from hil.plant.faults import LinkFault, fault_names
from hil.simulation.rig import Rig
from hil.telemetry.notes import PLACES, Note

_MOST_SNAPSHOTS = 32
_RESTORED = ("clock", "planned", "conditioned")


class StaleError(HilError):
    """The run has moved on from the situation that a change was prepared for."""


class RigStatus(NamedTuple):
    """What a change may depend on, besides the config."""

    tip_mass: float
    destination: Rest
    model: dict[str, Any] | None
    """None unless the controller can be tuned."""


@dataclass(frozen=True)
class Change:
    command: Note
    """With every default worked out: preparing it again gives the same change."""
    message: str
    payload: Any = None
    assumes: dict[str, Any] = field(default_factory=dict)
    """The parts of the situation that must still hold when it lands."""
    warnings: list[str] = field(default_factory=list)


class TipBody(NamedTuple):
    """The beam with another tip mass, and how the modal state carries over to it."""

    table: Floats
    outline: Floats
    rotation: Floats
    old_frequencies: Floats
    hardware: Hardware


class Snapshot(NamedTuple):
    state: Records
    table: Floats
    sensors: Records
    actuators: Records
    sources: Records
    moves: Floats
    faults: Records
    link_faults: tuple[LinkFault, ...]
    outline: Floats
    tip_mass: float
    hardware: Hardware
    controller: Admission | None
    """None unless it can be tuned."""


class LiveRig:
    def __init__(self, config: Config, rig: Rig) -> None:
        self.rig, self.tip_mass = rig, config.tip.mass
        self.controller, self.tunable = Admission(), False
        self.has_link = True
        self.link_faults: tuple[LinkFault, ...] = ()
        self.snapshots: dict[str, Snapshot] = {}
        self._state = rig.parts.states[0]
        self._outline = rig.modes.outline(PLACES)

    def follow(self, controller: Admission, tunable: bool) -> None:
        self.controller, self.tunable = controller, tunable
        self.rig.follow(controller.law)

    def shape(self) -> Floats:
        """The deflection at PLACES."""
        return _product(self._outline, self.rig.modal_state[0])

    def faults(self) -> list[str]:
        """Those that act now, or are yet to."""
        clock = self.rig.clock
        link = [f"link {fault.kind}" for fault in self.link_faults if fault.stop > clock]
        return link + fault_names(self.rig.parts.faults, clock)

    def rig_status(self) -> RigStatus:
        heading = destination(self.rig.parts.moves, self.rig.clock)
        return RigStatus(self.tip_mass, heading, self.controller.model if self.tunable else None)

    def snapshot(self) -> Snapshot:
        """Sources, moves and the outline are only ever replaced, so they need no copy."""
        parts = self.rig.parts
        copies = parts.states.copy(), parts.modes.copy(), parts.sensors.copy(), parts.actuators.copy()
        controller = replace(self.controller, law=self.rig.law.copy()) if self.tunable else None
        stimuli = parts.sources, parts.moves, parts.faults.copy(), self.link_faults
        return Snapshot(*copies, *stimuli, self._outline, self.tip_mass, self.rig.hardware, controller)

    def apply(self, change: Change) -> Note:
        """Returns what only the moment decides. If it raises a HilError, nothing has changed."""
        if change.assumes and any(getattr(self.rig_status(), key) != value for key, value in change.assumes.items()):
            raise StaleError("the run kept moving on while the change was prepared; pause it first")
        name = change.command.get("name", "")
        match change.command["command"]:
            case "tap" | "disturb":
                self._disturb(change.payload)
            case "calm":
                self.rig.parts = self.rig.parts._replace(sources=self.rig.parts.sources[:0])
            case "fault":
                self._spoil(change.payload)
            case "mend":
                self.rig.parts, self.link_faults = self.rig.parts._replace(faults=self.rig.parts.faults[:0]), ()
            case "move":
                return self._move(change.payload, change.command["duration"])
            case "tip-mass":
                self._change_tip(change.payload, change.command["mass"])
            case "gains":
                change.payload.law.take_over(self.rig.law)
                self.follow(change.payload, tunable=True)
            case "save":
                if name not in self.snapshots and len(self.snapshots) >= _MOST_SNAPSHOTS:
                    raise InputError(f"there are {_MOST_SNAPSHOTS} snapshots already; save over one of them")
                self.snapshots[name] = self.snapshot()
            case "restore":
                if name not in self.snapshots:
                    saved = ", ".join(map(repr, self.snapshots)) or "none"
                    raise InputError(f"there is no snapshot named {name!r}; this run has saved {saved}")
                self._restore(self.snapshots[name])
            case "reset":
                self._restore(change.payload)
        return {}

    def _disturb(self, source: Records) -> None:
        """A source with a key takes the place of any with the same."""
        clock, old, new = self.rig.clock, self.rig.parts.sources, source.copy()
        new["start"] += clock
        new["stop"] += clock
        kept = old[(old["stop"] > clock) & ((old["key"] != new["key"]) | (new["key"] == 0))]
        self.rig.parts = self.rig.parts._replace(sources=np.concatenate([kept, new], dtype=old.dtype))

    def _spoil(self, fault: LinkFault | Records) -> None:
        """It takes the place of any with the same key."""
        clock, old = self.rig.clock, self.rig.parts.faults
        if isinstance(fault, LinkFault):
            if not self.has_link:
                raise InputError("the controller runs in the plant's process, so there is no link to give a fault")
            kept = [other for other in self.link_faults if other.key != fault.key and other.stop > clock]
            self.link_faults = (*kept, fault._replace(start=fault.start + clock, stop=fault.stop + clock))
            return
        new = fault.copy()
        new["start"] += clock
        new["stop"] += clock
        joined = np.concatenate([old[(old["key"][:, None] != new["key"]).all(axis=1)], new], dtype=old.dtype)
        self.rig.parts = self.rig.parts._replace(faults=joined[joined["kind"].argsort(kind="stable")])

    def _move(self, move: Floats, duration: float) -> Note:
        clock = self.rig.clock
        moves, start = redirected(self.rig.parts.moves, clock, move)
        self.rig.parts = self.rig.parts._replace(moves=moves)
        self._state["conditioned"] = True
        starts = (self.rig.tick + start - clock) * self.rig.port.time_step
        return {"starts": starts, "arrives": starts + duration}

    def _change_tip(self, body: TipBody, mass: float) -> None:
        """Every point of the beam keeps its place and its velocity."""
        x, v = self.rig.modal_state
        state = (
            _product(body.rotation, x),
            _product(body.rotation, body.old_frequencies * v) / body.hardware.frequencies,
        )
        self.rig.parts.modes[:] = body.table
        self.rig.modal_state[:] = state
        self._outline, self.tip_mass = body.outline, mass
        self.rig.hardware = body.hardware
        self._state["tip"], self._state["coast"], energy = step.measure(self.rig.parts.modes)
        self._book(energy)

    def _restore(self, snapshot: Snapshot) -> None:
        parts, saved = self.rig.parts, snapshot.state[0]
        counts = parts.sensors["clipped"].copy(), parts.actuators["saturated"].copy(), parts.actuators["slewed"].copy()
        parts.modes[:], parts.sensors[:], parts.actuators[:] = snapshot.table, snapshot.sensors, snapshot.actuators
        parts.sensors["clipped"], parts.actuators["saturated"], parts.actuators["slewed"] = counts
        for key in ("tip", "coast", *_RESTORED):
            self._state[key] = saved[key]
        self.rig.parts = parts._replace(sources=snapshot.sources, moves=snapshot.moves, faults=snapshot.faults.copy())
        self.link_faults = snapshot.link_faults
        self._outline, self.tip_mass = snapshot.outline, snapshot.tip_mass
        self.rig.hardware = snapshot.hardware
        self._book(saved["energy"])
        if self.tunable:
            kept = snapshot.controller
            law = kept.law.copy() if kept and kept.law else self.rig.law.copy(fresh=True)
            self.follow(replace(kept or self.controller, law=law), tunable=True)

    def _book(self, energy: float) -> None:
        """The energy that a change puts in counts as a disturbance's work, so the ledger still closes."""
        self._state["disturbance_work"] += energy - self._state["energy"]
        self._state["energy"], self._state["compliance"] = energy, step.tick_compliance(self.rig.parts.modes)


def _product(matrix: Floats, vector: Floats) -> Floats:
    """Without BLAS, whose threads would compete with the tick and whose bits depend on their number."""
    return np.asarray(np.einsum("ij,j->i", matrix, vector))
