"""Run one case of a sweep in a worker."""

import math
import pickle
import threading
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from hil.config.spread import Case, case_config
from hil.errors import HilError
from hil.testing.class_link import ClassCrashedError
from hil.testing.controller_under_test import ControllerUnderTest
from hil.testing.runner import Outcome, run_scenario
from hil.testing.scenario import Scenario

# A Dask worker may have several threads. The exact results depend on the limit on BLAS threads, which they all share.
_ONE_AT_A_TIME = threading.Lock()


class Row(NamedTuple):
    """A row is the result of one case of a sweep. Its contents do not depend on where or when the case ran."""

    status: str
    """The status is passed, failed, error or crashed."""
    note: str = ""
    tripped: bool = False
    growth_rate: float | None = None
    measured: Any = ()
    excess: float = math.inf
    """This is the largest `Check.excess` of the case: that of its worst failure, or of its narrowest pass."""


def pack_job(scenario: Scenario, under_test: ControllerUnderTest) -> bytes:
    """Pack the scenario and the controller, which all cases share, to send them to the workers."""
    return pickle.dumps((scenario, under_test))


@lru_cache(maxsize=2)
def _unpacked(job: bytes) -> tuple[Scenario, ControllerUnderTest]:
    unpacked: tuple[Scenario, ControllerUnderTest] = pickle.loads(job)
    return unpacked


def run_case(job: bytes, case: Case) -> Row:
    """Run one case of a packed job. Any failure is returned in the row, and is not raised."""
    scenario, under_test = _unpacked(job)
    try:
        with _ONE_AT_A_TIME:
            outcome = run_scenario(replace(scenario, config=case_config(scenario.config, case)), under_test)
    except HilError as error:
        outcome = Outcome(scenario.source, error=error)
    except Exception as error:  # one case must not cost the others
        return Row("crashed", f"{type(error).__name__}: {error}")
    note = "".join(outcome.complaints[:1]).partition("\n")[0]
    if isinstance(outcome.error, ClassCrashedError):
        return Row("crashed", note)
    if outcome.error or not outcome.test_run:
        return Row("error", note)
    excess = math.inf if outcome.faults else max(one.excess for one in outcome.checks)
    measured = [float(one.measured) for one in outcome.checks]
    return Row(outcome.status, note, bool(outcome.test_run.rig.trip_cause), outcome.growth_rate, measured, excess)
