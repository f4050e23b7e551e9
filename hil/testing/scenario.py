"""Read scenario files, and make their timelines ready to run."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from hil.config.chain import Duration
from hil.config.faults import Fault
from hil.config.files import load_config, read_toml, shipped_configs
from hil.config.schema import Config, length_of, require_loop
from hil.config.stimuli import Moment
from hil.config.table import Table
from hil.control.planner import destination, plan_moves, redirected
from hil.errors import InputError
from hil.plant.piezo import gains
from hil.simulation.changes import prepare
from hil.simulation.live_rig import Change, RigStatus
from hil.testing.expectation import Expectation, expectations_on

_ENDED_BY = {"calm": ("tap", "disturb"), "mend": ("fault",), "tip-mass": ("tip-mass",)}


class Planned(NamedTuple):
    """This is one entry of a timeline, ready to be applied."""

    place: int
    """This is the entry's index in the file."""
    tick: int
    change: Change
    first_tick: int
    """The entry begins to act at this tick. That is later than `tick` for a move that waits for an earlier move."""


Timeline = list[Planned]


class _Entry(Table):
    """These are the keys of a timeline's entry, without the arguments of its command."""

    command: Literal["tap", "disturb", "calm", "move", "tip-mass", "fault", "mend"]
    at: Moment | None = None
    tick: Annotated[int, Field(strict=True, ge=0)] | None = None


class ScenarioFile(Table):
    """These are the contents of a scenario file. docs/scenarios.md describes each key."""

    format: Literal[1] = 1
    description: str | None = None
    config: str
    duration: Duration
    set: dict[str, Any] = Field(default_factory=dict)
    timeline: Annotated[tuple[dict[str, Any], ...], Field(max_length=10_000)] = ()
    expect: Annotated[tuple[Expectation, ...], Field(max_length=1000)] = ()


@dataclass(frozen=True)
class Scenario:
    """A scenario has the contents of a scenario file, and the config built from them. `source` is the file's path."""

    source: str
    file: ScenarioFile
    config: Config

    @property
    def ticks(self) -> int:
        return require_loop(self.config).ticks_in(self.file.duration)

    def timeline(self, declared: dict[str, Any] | None = None) -> Timeline:
        """Return the changes in the order of their ticks. Raise an InputError if the scenario cannot be run.

        `declared` is the model of the controller under test, if its loop must be proved again for a new tip mass.
        """
        config = self.config
        time_step = require_loop(config).time_step
        length_of(config)  # this refuses a config that describes no plant
        self._check_windows(time_step)
        entries = sorted((self._when(index, time_step), index) for index in range(len(self.file.timeline)))
        moving = any(entry["command"] == "move" for entry in self.file.timeline)
        moves = plan_moves(config, gains(config)[1]).table if moving else None
        timeline = Timeline()
        mass = config.tip.mass
        begins: dict[str, tuple[int, int]] = {}  # for each slot: the first tick and the index of its latest entry
        for tick, index in entries:
            request = {key: value for key, value in self.file.timeline[index].items() if key not in ("at", "tick")}
            place = f"{self.source}: timeline[{index}]"
            status = RigStatus(mass, () if moves is None else destination(moves, tick), model=None, declared=declared)
            try:
                change = prepare(config, status, request)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            first = tick
            if moves is not None and request["command"] == "move":
                moves, first = redirected(moves, tick, change.payload)
                if first >= self.ticks:
                    raise InputError(
                        f"{place}: this move would never start, because the run ends before the previous move does"
                    )
            if slot := _slot(change):
                if slot in begins and begins[slot][0] >= tick:
                    raise InputError(
                        f"{place}: this entry replaces timeline[{begins[slot][1]}] before that entry starts, "
                        "so that entry would never act"
                    )
                begins[slot] = first, index
            mass = change.command.get("mass", mass)
            for earlier in takewhile(lambda entry: entry.tick == tick, reversed(timeline)):  # noqa: B023
                if earlier.change.command["command"] in _ENDED_BY.get(request["command"], ()):
                    raise InputError(
                        f"{place}: this entry undoes timeline[{earlier.place}] on the same tick, "
                        "so that entry would never act"
                    )
            timeline.append(Planned(index, tick, change, first))
        self._check_discards(timeline, time_step)
        return timeline

    def beginnings(self, timeline: Timeline) -> Iterator[tuple[str, int]]:
        """Yield the name and the first tick of each action of the scenario.

        The actions are the timeline's entries, and the disturbances and waypoints in the scenario's `[set]` table.
        """
        time_step = require_loop(self.config).time_step
        for entry in timeline:
            what = entry.change.command["command"]
            yield f"timeline[{entry.place}] ({what} at {entry.tick * time_step:g} s)", entry.first_tick
        for name, start, _ in self._set_stimuli():
            yield name, round(start / time_step)

    def _set_stimuli(self) -> Iterator[tuple[str, float, str]]:
        """Yield a tuple for each disturbance and each waypoint in the scenario's `[set]` table.

        The tuple has the item's name, its start time in seconds, and the timeline command that would cancel the item.
        """
        keys = [key for key, _ in _dotted(self.file.set)]
        tables = [
            ("disturbances", [load.start for load in self.config.disturbances], "calm"),
            ("trajectory.waypoints", [start for start, _ in self.config.trajectory.spans], "move"),
        ]
        for table, times, discarded_by in tables:
            for index, start in enumerate(times):
                if any(key == table or key.startswith(f"{table}[{index}]") for key in keys):
                    yield f"{table}[{index}] (at {start:g} s)", start, discarded_by

    def _check_discards(self, timeline: Timeline, time_step: float) -> None:
        """Raise an InputError if the timeline cancels a disturbance or waypoint of `[set]` before that item starts."""
        for name, start, command in self._set_stimuli():
            entry = next((entry for entry in timeline if entry.change.command["command"] == command), None)
            # A move waits for a waypoint that starts on its own tick, but a calm comes before that tick's load.
            safe_from = start / time_step if command == "move" else round(start / time_step) + 1
            if entry and entry.tick < safe_from:
                raise InputError(
                    f"{self.source}: timeline[{entry.place}]: it discards {name} before that item starts, "
                    "so the item would never act"
                )

    def _when(self, index: int, time_step: float) -> int:
        place = f"{self.source}: timeline[{index}]"
        given = self.file.timeline[index]
        entry = _Entry.parse({key: given[key] for key in _Entry.model_fields if key in given}, place)
        if (entry.at is None) == (entry.tick is None):
            raise InputError(f'{place}: give this entry either a time, as in at = "0.1 s", or a tick, but not both')
        if "start" in given:
            raise InputError(f"{place}: a timeline entry takes no start key; its `at` or `tick` says when it starts")
        tick = round((entry.at or 0.0) / time_step) if entry.tick is None else entry.tick
        if tick >= (end := self.ticks):
            raise InputError(f"{place}: it is at tick {tick}, but the run ends at tick {end}, so it would never act")
        return tick

    def _check_windows(self, time_step: float) -> None:
        if not self.ticks:
            raise InputError(
                f"{self.source}: the duration is {self.file.duration:g} s, which rounds to no tick; "
                "give at least one time step"
            )
        for index, wanted in enumerate(self.file.expect):
            if round((latest := max(wanted.after, wanted.until or 0)) / time_step) > self.ticks:
                raise InputError(
                    f"{self.source}: expect[{index}] has an `after` or `until` of {latest:g} s, "
                    "which is beyond the duration of the scenario"
                )


def _slot(change: Change) -> str | None:
    """Return the name of the thing that a change sets, such as one fault or the current move, or None.

    If two changes have the same name here, the later change replaces the earlier change.
    """
    command = dict(change.command)
    name = command.pop("command")
    if name == "fault":
        return Fault.parse(command, name).name
    if name == "disturb":
        return f"{command['target']} {command.get('actuator', '')}"
    return name if name == "move" else None


def load_scenario(path: Path, config: str | None = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, and build its config.

    `config` replaces the config that the file names. The file's `[set]` is applied next, and `overrides` last.
    """
    data = read_toml(path, str(path))
    file = ScenarioFile.parse({**data, "expect": ()}, str(path))  # the expectations depend on the config's columns
    if not data.get("expect"):
        raise InputError(f"{path}: this scenario has no [[expect]] table, so it could not fail; add at least one")
    beside = path.parent / file.config.replace("\\", "/")
    named = file.config if file.config.lower() in shipped_configs() and not beside.is_file() else str(beside)
    settings = {key: value for key, value in _dotted(file.set) if key not in (overrides or {})}
    with ExitStack() as stack:
        try:
            loaded = load_config(config or named, {**settings, **(overrides or {})})
            stack.enter_context(expectations_on(loaded))
        except InputError as error:
            raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None
        return Scenario(str(path), ScenarioFile.parse(data, str(path)), loaded)


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each setting of a nested table as a dotted key and a value.

    A nested table is split into its keys, so it changes only those keys of the config. A table under a key that already
    has a dot, such as "sensor.angle" in quotes, is yielded whole, so it replaces the config's whole table.
    """
    for key, value in table.items():
        if isinstance(value, dict) and "." not in key:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, None if value == "none" else value
