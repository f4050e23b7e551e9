import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import hil
from tests.support.rigs import random_spr_channel


def judge(**channel):
    return hil.verify(hil.Config().updated({"controller.angle": channel})).channels["angle"]


def exactly_definite(matrix):
    """Whether a matrix of fractions is positive semidefinite, by elimination with no rounding."""
    rows = np.array(matrix, object)
    while len(rows):
        pivot, column, rest = rows[0, 0], rows[1:, 0], rows[1:, 1:]
        if pivot < 0 or (pivot == 0 and any(column)):
            return False
        rows = rest - np.outer(column, column) / pivot if pivot else rest
    return True


def assert_proved(report, response):
    """Check the certificate as `--json` prints it, in exact arithmetic, and that it is about `response`."""
    assert report.verdict == "spr", report.reason
    printed = report.to_dict()["certificate"]
    exact = np.vectorize(Fraction, otypes=[object])
    A, b, c, P = (exact(np.array(printed[key])) for key in "AbcP")
    d, epsilon, delta = (Fraction(printed[key]) for key in ("d", "epsilon", "delta"))
    column = (c - P @ b)[:, None]
    kyp = np.block([[-(A.T @ P + P @ A + epsilon * P), column], [column.T, np.array([[2 * (d - delta)]])]])
    assert epsilon > 0 and (delta > 0 if d else delta == 0)
    assert (P == P.T).all() and exactly_definite(P) and exactly_definite(kyp)
    for s in 1j * np.abs(np.linalg.eigvals(printed["A"])) * 1.3:
        assert state_space(printed)(s) == pytest.approx(response(s), rel=1e-6, abs=0)


def state_space(channel):
    A = np.array(channel["A"], float)
    return lambda s: np.dot(channel["c"], np.linalg.solve(s * np.eye(len(A)) - A, channel["b"])) + channel["d"]


def fraction(numerator, denominator):
    return lambda s: np.polyval(numerator, s) / np.polyval(denominator, s)


@pytest.mark.parametrize(
    ("numerator", "denominator", "verdict"),
    [
        ([1], [1, 2], "spr"),  # d = 0, and ω²·Re G → 2
        ([1.5, 5, 2], [1, 2, 2], "spr"),  # 1.5 + (2s − 1)/(s² + 2s + 2)
        ([1], [1, 0], "positive-real"),
        ([1, 1], [1, 1, 1], "positive-real"),  # ω²·Re G → 0
        ([1], [1, -2], "not-passive"),
        ([1], [1, 1, 1], "not-passive"),
        ([1, 0], [1, 0, 4], "positive-real"),  # a lossless resonator
        ([1, 64, 0], [1, 64, 1e4, 64e4], "positive-real"),  # a lossless resonator, with a cancelled factor s + 64
        ([1, 0], [1, 1, 4], "positive-real"),  # Re G(0) = 0
        ([1, 0, 4], [1, 1, 4], "positive-real"),  # a notch that touches zero
        ([1], [1, 0, 0], "not-passive"),
        ([-1], [1, 0], "not-passive"),
        ([1, 0.999], [1, 1, 1], "spr"),
        ([1, 1.001], [1, 1, 1], "not-passive"),
        ([1, -1], [1, 0, -1], "not-passive"),  # a zero hides the unstable pole
    ],
)
@pytest.mark.parametrize(("gain", "rate"), [(1, 1), (2**-20, 2**13), (2**30, 2**-10)])
def test_known_verdicts_in_any_units(numerator, denominator, verdict, gain, rate):
    numerator, denominator = (np.array(p) / float(rate) ** np.arange(len(p))[::-1] for p in (numerator, denominator))
    report = judge(numerator=gain * numerator, denominator=denominator)
    assert report.verdict == verdict
    if verdict == "spr":
        assert_proved(report, fraction(gain * numerator, denominator))
    else:
        assert report.certificate is None and not report.passed


def test_the_papers_controller_is_proved_although_it_is_not_minimal():
    for report in hil.verify("paper").channels.values():
        assert_proved(report, lambda s: 0.02 + 10 / (s + 1))
        assert len(report.certificate.b) == 10
        assert (report.min_real_part, report.worst_frequency_hz, report.paper_condition) == (0.02, math.inf, True)


def test_spr_is_wider_than_the_papers_condition():
    # Re G(0) = 1 lies below d = 1.5, and the minimum is there.
    report = judge(k=1, numerator=[1.5, 5, 2], denominator=[1, 2, 2])
    assert report.passed and not report.paper_condition
    assert (report.min_real_part, report.worst_frequency_hz) == pytest.approx((1, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("width", "margin", "verdict"),
    [
        (1e-2, 1e-7, "spr"),
        (1e-2, -1e-7, "not-passive"),
        (1e-4, 1e-6, "spr"),
        (1e-6, 1e-4, "spr"),
        (1e-6, -1e-6, "not-passive"),
        (1e-6, 1e-6, "inconclusive"),  # it is SPR, but the certificate's slack is within the check's rounding
    ],
)
def test_a_narrow_dip_is_found_on_either_side_of_zero(width, margin, verdict):
    # G = gain·(1 − (1 − margin)·2ζω·s/(s² + 2ζω·s + ω²)) dips to gain·margin at ω.
    omega, gain = 12345.678, 1e-6
    band = 2 * width * omega
    channel = {"d": gain, "A": [[0, omega], [-omega, -band]], "b": [0, 1], "c": [0, -gain * (1 - margin) * band]}
    report = judge(**channel)
    assert report.min_real_part == pytest.approx(gain * margin, rel=1e-3, abs=0)
    assert report.worst_frequency_hz == pytest.approx(omega / 2 / math.pi, rel=width / 100)
    assert report.verdict == verdict
    if verdict == "spr":
        assert_proved(report, state_space(channel))


@pytest.mark.parametrize("seed", range(24))
def test_random_spr_controllers_are_proved_however_their_states_are_scaled(seed):
    random = np.random.default_rng(seed)
    order = 1 + seed % 8
    channel = random_spr_channel(random, order)
    scale, rate, gain = 10 ** random.uniform(-6, 6, order), 1e4, 1e-6
    channel["A"] = rate * channel["A"] * scale / scale[:, None]
    channel["b"], channel["c"] = rate * channel["b"] / scale, gain * channel["c"] * scale
    channel["d"] *= gain * (seed % 3 > 0)
    assert_proved(judge(**channel), state_space(channel))


@pytest.mark.parametrize("seed", range(12))
def test_the_margin_is_exactly_how_far_d_may_fall(seed):
    random = np.random.default_rng(seed)
    channel = random_spr_channel(random, 2 + seed % 5) | {"d": 100.0}
    channel["c"] = -channel["c"]  # puts the minimum at a finite frequency
    report = judge(**channel)
    on_grid = min(state_space(channel)(1j * omega).real for omega in [0, *np.geomspace(1e-3, 1e3, 2000)])
    assert report.min_real_part <= on_grid + 1e-12
    least = channel["d"] - report.min_real_part
    assert judge(**channel | {"d": least * (1 + 1e-6)}).verdict == "spr"
    assert judge(**channel | {"d": least * (1 - 1e-6)}).verdict == "not-passive"


def test_a_plain_damper_passes_and_a_negative_stiffness_does_not():
    assert judge(d=0.1).passed
    assert judge(k=1).verdict == "positive-real"
    report = judge(k=-1, d=0.1)
    assert report.verdict == "spr" and not report.passed


def test_the_recheck_rejects_a_damaged_certificate():
    good = judge(numerator=[1.5, 5, 2], denominator=[1, 2, 2]).certificate
    assert good.holds()
    damages = [{"P": -good.P}, {"P": 100 * good.P}, {"c": -9 * good.c}, {"epsilon": 0.0}, {"epsilon": 3.0}]
    for damage in [*damages, {"delta": 0.0}, {"delta": 1.1}, {"P": good.P * math.nan}]:
        assert not replace(good, **damage).holds(), damage


def test_without_a_certificate_the_verdict_is_inconclusive(monkeypatch):
    monkeypatch.setattr("control.care", lambda A, *_, **__: (-np.eye(len(A)), None, None))
    assert judge(numerator=[1.5, 5, 2], denominator=[1, 2, 2]).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("channel", "verdict", "reason"),
    [
        ({"numerator": [1, 1e-4], "denominator": [1, 1e5, -1e-6]}, "not-passive", "unstable pole at s = 1e-11"),
        ({"A": np.diag([1e-6, -1e9]), "b": [1, 1], "c": [1, 1], "d": 1}, "not-passive", "unstable pole at s = 1e-06"),
        ({"A": np.diag([-1e-6, -1e9]), "b": [1, 1], "c": [1, 1], "d": 1}, "spr", "at every frequency"),
        ({"A": np.diag([0, -1e6]), "b": [1, 1], "c": [-1e-6, 1e6], "d": 1}, "not-passive", "residue"),
        ({"numerator": [1, 0, 1, 0], "denominator": [1, 0, 2, 0, 1]}, "not-passive", "repeated pole"),
        ({"A": [[-1e-3, 1e-3, 0], [0, -1e-3, 0], [0, 0, -1e6]], "b": [0, 1, 1], "c": [0, 1, 1], "d": 1}, "spr", ""),
        ({"A": [[-1e-300]], "b": [1e60], "c": [1e-300], "d": 1e-320}, "spr", ""),
    ],
)
def test_a_slow_pole_beside_a_fast_one_is_judged_by_its_own_accuracy(channel, verdict, reason):
    report = judge(**channel)
    assert report.verdict == verdict and reason in report.reason


@pytest.mark.parametrize("seed", range(30))
def test_poles_on_the_axis_stay_there_in_any_basis(seed):
    random, lossless = np.random.default_rng(seed), np.diag([0.0, 0, 0, -1, -30])
    lossless[1, 2], lossless[2, 1] = 2, -2
    turn, _ = np.linalg.qr(random.normal(size=(5, 5)))
    port = turn @ (random.normal(size=5) * [seed % 2, 1, 1, 1, 1])  # on even seeds the integrator is hidden
    assert judge(A=turn @ lossless @ turn.T, b=port, c=port, d=0.1).verdict == "positive-real"
