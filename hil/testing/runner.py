"""A scenario's run and its verdict."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from hil.config.schema import Config, require_controller
from hil.errors import HilError, InputError
from hil.telemetry.decay import fall_to_noise_floor, growth_rate
from hil.testing.controller_under_test import Subject
from hil.testing.measures import Check, check
from hil.testing.runs import CompiledTrial, ServedTrial, Trial
from hil.testing.scenario import Scenario

_MOST_OUTPUT_LINES = 5
_MOST_NAMED = 20


@dataclass
class Outcome:
    source: str
    checks: list[Check] = field(default_factory=list)
    error: HilError | None = None
    """Why the run could not be judged."""
    surprise: str | None = None
    """A trip that was not expected."""
    never_acted: list[str] = field(default_factory=list)
    """What the scenario names, but the run ended too soon for."""
    trial: Trial | None = None
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    evidence: list[str] = field(default_factory=list)

    @property
    def status(self) -> Literal["passed", "failed", "error"]:
        if self.error:
            return "error"
        return "passed" if self.checks and not self.complaints else "failed"

    @property
    def faults(self) -> list[str]:
        """What went wrong, apart from the expectations that were not met."""
        if self.error:
            return [str(self.error)]
        faults = [f"the run tripped: {self.surprise}"] if self.surprise else []
        if names := self.never_acted:
            more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            faults.append(f"these never ran, because the run ended first: {', '.join(names[:_MOST_NAMED])}{more}")
        return faults

    @property
    def complaints(self) -> list[str]:
        return [*self.faults, *(str(one) for one in self.checks if not one.passed)]

    def without_trial(self) -> "Outcome":
        """The same verdict, without the memory that its trace takes."""
        return replace(self, trial=None)

    @property
    def growth_rate(self) -> float | None:
        if self.error or not self.trial:
            return None
        fall = fall_to_noise_floor(self.trial.trace) if self.trial.noisy else None
        return fall.rate if fall else growth_rate(self.trial.trace)

    def to_dict(self) -> dict[str, Any]:
        return {
            "scenario": self.source,
            "status": self.status,
            "expectations": [one.to_dict() for one in self.checks],
            "complaints": self.complaints,
            "warnings": self.warnings,
            "evidence": self.evidence,
            "seconds": self.seconds,
        }


def run_scenario(scenario: Scenario, subject: Subject) -> Outcome:
    outcome, began = Outcome(scenario.source), time.perf_counter()
    try:
        _run(scenario, subject, outcome)
    except HilError as error:
        outcome.error = _explained(error, outcome.trial) if outcome.trial else error
    outcome.seconds = time.perf_counter() - began
    return outcome


def _explained(error: HilError, trial: Trial) -> HilError:
    """Add to an error how the controller's program ended, and the last lines that it printed."""
    lines = [str(error)]
    if trial.bad_ending and trial.bad_ending not in str(error):
        lines.append(trial.bad_ending)
    lines += [f"| {line}" for line in trial.output.strip().splitlines()[-_MOST_OUTPUT_LINES:]]
    return type(error)("\n".join(lines))


def _run(scenario: Scenario, subject: Subject, outcome: Outcome) -> None:
    timeline, config = scenario.timeline(), scenario.config
    sound = not any(entry.change.command.get("part") == "link" for entry in timeline)
    trial = outcome.trial = _trial(config, scenario.ticks, subject, sound)
    try:
        if isinstance(trial, ServedTrial):
            trial.connect()
        for entry in timeline:
            if not trial.advance(entry.tick):
                break
            trial.apply(entry.change)
        trial.advance(scenario.ticks)
        trial.await_answers()
    finally:
        trial.finish()
    assert trial.summary
    trace, cause, limit_cause = trial.trace, trial.summary["trip_cause"], trial.rig.trip_cause
    outcome.warnings = trial.summary["warnings"]
    outcome.checks = [
        check(wanted, trace, trial.time_step, limit_cause, trial.noisy) for wanted in scenario.file.expect
    ]
    expected = limit_cause and any(wanted.kind == "trip" for wanted in scenario.file.expect)
    outcome.surprise = None if expected else cause
    outcome.never_acted = [name for name, first in scenario.beginnings(timeline) if first >= trial.rig.tick]
    if trial.bad_ending:
        raise HilError(f"after the run, {trial.bad_ending}")


def _trial(config: Config, ticks: int, subject: Subject, sound_link: bool) -> Trial:
    if subject.kind == "built-in":
        try:
            require_controller(config)
        except InputError as error:
            raise InputError(f"{error}, or name one with --controller or --command") from None
        if sound_link and not subject.real_time:
            return CompiledTrial(config, ticks, subject.allow_unverified)
    return ServedTrial(config, ticks, subject)
