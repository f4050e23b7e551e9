"""The rig before and after a design: its frequency response, and a ring-down with its real signal chain."""

import math
from typing import Any, NamedTuple

import numpy as np

from hil.analysis.frequency_response import frequency_response
from hil.analysis.hardware import hardware_of
from hil.analysis.margins import instability
from hil.config.schema import Config, controller_of
from hil.errors import InputError
from hil.numerics.arrays import Floats
from hil.plant.initial import initial_state
from hil.plant.modes import modes_of
from hil.simulation.offline import run_unverified
from hil.telemetry.trace import Trace
from hil.tuning.design import Tuned

_DECAY_TIMES = 8  # the ring-down lasts this many time constants of the designed loop
_MOST_TICKS = 200_000


class Behaviour(NamedTuple):
    """What the rig does under one controller, or under none."""

    label: str
    hertz: Floats
    magnitude: Floats
    """The response of the design's first sensor to a voltage that is added at its first actuator."""
    trace: Trace


def behaviours(given: Config, tuned: Tuned) -> list[Behaviour]:
    """Return the behaviour with no control, with the `given` config's controller if it is stable, and as designed."""
    problem = tuned.problem
    configs = {"no control": problem.base.updated({"feedback.none": problem.silent_block})}
    before = given.updated({"loop.coupling": "sampled"})
    if not (
        controller_of(before).is_empty
        or any("loop is unstable" in text for text in instability(hardware_of(before), controller_of(before)))
    ):
        configs["before"] = before
    configs[f"designed {problem.kind}"] = tuned.config
    found = []
    for label, config in configs.items():
        try:
            response = frequency_response(config, problem.actuators[0].name, problem.sensors[0].name, None, True)
        except InputError:
            continue
        curve = np.array(response["frequencies_hz"]), np.array(response["magnitude"])
        found.append(Behaviour(label, *curve, ring_down(config, tuned)[0]))
    return found


def ring_down(config: Config, tuned: Tuned) -> tuple[Trace, dict[str, Any]]:
    """Run the config with no disturbance from its initial state, or from the first chosen mode if it starts at rest.

    That mode then gets the displacement that one volt would give it.
    """
    config, problem = config.updated({"disturbances": None, "trajectory": None}), tuned.problem
    hardware, mode, state = problem.hardware, problem.modes[0], None
    if not np.any(initial_state(config.initial, modes_of(config))):
        x = np.zeros(len(hardware.frequencies))
        x[mode] = max(abs(one.gain * hardware.coordinates[one.coordinate, mode]) for one in problem.actuators)
        state = x, 0 * x
    duration = max(_DECAY_TIMES / -tuned.report["modes_growth_rate"], 12 * math.pi / hardware.frequencies[mode])
    return run_unverified(config, min(math.ceil(duration / hardware.loop.time_step), _MOST_TICKS), state)


def all_warnings(tuned: Tuned) -> list[str]:
    """Return the design's own warnings, and one for each limit that the designed loop meets in its ring-down."""
    summary = ring_down(tuned.config, tuned)[1]
    warnings = list(tuned.report["warnings"])
    if summary["trip_cause"]:
        warnings.append(f"in a ring-down, {summary['trip_cause']}")
    for key, what in (("saturated_ticks", "actuator {} saturates"), ("clipped_samples", "ADC of {} clips")):
        warnings += [
            f"in a ring-down from the config's initial state, the {what.format(name)} in {count} of {summary['ticks']} "
            "ticks; so large a motion decays more slowly than the design says"
            for name, count in summary[key].items()
            if count
        ]
    return warnings
