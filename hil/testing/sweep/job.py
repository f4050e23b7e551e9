"""One case of a sweep, as a worker runs it."""

import math
import pickle
import threading
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from hil.errors import HilError
from hil.testing.class_link import ClassCrashedError
from hil.testing.controller_under_test import ControllerUnderTest
from hil.testing.runner import Outcome, run_scenario
from hil.testing.scenario import Scenario
from hil.testing.sweep.cases import Case, case_config

# A Dask worker may have several threads, but the limit on BLAS threads, on which the bits depend, is the process's.
_ONE_AT_A_TIME = threading.Lock()


class Row(NamedTuple):
    """What became of a case. It holds nothing that depends on where or when it ran."""

    status: str
    """passed, failed, error or crashed."""
    note: str = ""
    tripped: bool = False
    growth_rate: float | None = None
    measured: Any = ()
    excess: float = math.inf
    """That of the expectation which it came closest to failing, or failed by most."""


def pack_job(scenario: Scenario, under_test: ControllerUnderTest) -> bytes:
    return pickle.dumps((scenario, under_test))


@lru_cache(maxsize=2)
def _unpacked(job: bytes) -> tuple[Scenario, ControllerUnderTest]:
    unpacked: tuple[Scenario, ControllerUnderTest] = pickle.loads(job)
    return unpacked


def run_case(job: bytes, case: Case) -> Row:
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
