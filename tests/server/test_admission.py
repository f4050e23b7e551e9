"""Which declared models the plant admits, judged by the real checker process."""

from contextlib import closing

import pytest

import hil
from hil.server.admission import ModelAdmission
from hil.server.worker import WorkerProcess
from hil.simulation.rig import Rig
from tests.support.rigs import small_rig

SPR = {"angle": {"k": 1, "numerator": [1], "denominator": [1, 2]}}
ACTIVE = {"angle": {"numerator": [1], "denominator": [1, 1, 1]}}


@pytest.fixture(scope="module")
def worker():
    with WorkerProcess() as worker:
        yield worker


def outcome(worker, model, allow=False, require=False):
    with closing(ModelAdmission(worker, Rig(small_rig()), allow, require, print)) as policy:
        admission = policy.review(model).result()
    return (
        admission.refusal[0]
        if admission.refusal
        else "verified"
        if admission.law and admission.law.certified
        else "runs unverified"
    )


@pytest.mark.parametrize(
    ("model", "by_default", "when_allowed", "when_required"),
    [
        (SPR, "verified", "verified", "verified"),
        ({"angle": {**SPR["angle"], "colour": 1}, "vendor": "x"}, "verified", "verified", "verified"),
        (None, "runs unverified", "runs unverified", "unverified"),
        ({}, "runs unverified", "runs unverified", "unverified"),
        (ACTIVE, "not-spr", "runs unverified", "not-spr"),
        ({"angle": {"k": -1, "d": 1}}, "not-spr", "runs unverified", "not-spr"),
        ({"angel": SPR["angle"]}, "bad-model", "bad-model", "bad-model"),
        ({"angle": {"d": float("nan")}}, "bad-model", "bad-model", "bad-model"),
        ([1, 2], "bad-model", "bad-model", "bad-model"),
    ],
)
def test_a_declared_model_is_judged_like_a_config(worker, model, by_default, when_allowed, when_required):
    assert outcome(worker, model) == by_default
    assert outcome(worker, model, allow=True) == when_allowed
    assert outcome(worker, model, require=True) == when_required


def test_a_declared_model_that_is_spr_but_unstable_when_sampled_draws_a_warning(worker):
    warnings, config = [], hil.load_config("bimorph", {"controller": None})
    with closing(ModelAdmission(worker, Rig(config), False, False, warnings.append)) as policy:
        assert policy.review({"angle": {"d": 1e-4}}).result().law and not warnings
        assert policy.review({"angle": {"d": 1e-2}}).result().law
    assert len(warnings) == 1 and "the sampled loop is unstable" in warnings[0]


def test_a_checker_that_was_killed_is_started_again(worker):
    worker._child.kill()
    worker._child.wait()
    assert outcome(worker, SPR) == "verified"
