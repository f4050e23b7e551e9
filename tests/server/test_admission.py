"""Which declared models the plant admits, judged by the real checker process."""

from contextlib import closing

import pytest

import hil
from hil.server.admission import ModelGate
from hil.server.worker import Checker
from hil.simulation.rig import Rig
from tests.support.rigs import small_rig

SPR = {"angle": {"k": 1, "numerator": [1], "denominator": [1, 2]}}
ACTIVE = {"angle": {"numerator": [1], "denominator": [1, 1, 1]}}


@pytest.fixture(scope="module")
def checker():
    with Checker() as checker:
        yield checker


def outcome(checker, model, allow=False, require=False):
    with closing(ModelGate(checker, Rig(small_rig()), allow, require, print)) as gate:
        admission = gate.review(model).result()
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
def test_a_declared_model_is_judged_like_a_config(checker, model, by_default, when_allowed, when_required):
    assert outcome(checker, model) == by_default
    assert outcome(checker, model, allow=True) == when_allowed
    assert outcome(checker, model, require=True) == when_required


def test_a_declared_model_that_is_spr_but_unstable_when_sampled_draws_a_warning(checker):
    warnings, config = [], hil.load_config("bimorph", {"controller": None})
    with closing(ModelGate(checker, Rig(config), False, False, warnings.append)) as gate:
        assert gate.review({"angle": {"d": 1e-4}}).result().law and not warnings
        assert gate.review({"angle": {"d": 1e-2}}).result().law
    assert len(warnings) == 1 and "the sampled loop is unstable" in warnings[0]


def test_a_checker_that_was_killed_is_started_again(checker):
    checker._child.kill()
    checker._child.wait()
    assert outcome(checker, SPR) == "verified"
