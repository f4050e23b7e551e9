"""The verdict is a fact about the law: not about its form, its rounding at 0 Hz, or the environment."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest

import hil
from tests.control.test_verdict import assert_proved
from tests.laws.draw import FORMS, Law, compare, draw, in_form, judge
from tests.laws.exact import exact_verdict
from tests.support.processes import HIL, PATIENCE_S
from tests.support.scenarios import write


def resonances(count, d=1e-4, damping=0.02, highest=1e4):
    omegas = (2 * np.pi * np.geomspace(10, highest, count)).tolist()
    return Law("resonances", d, (), tuple((2e-5 * omega, 0.0, 2 * damping * omega, omega) for omega in omegas))


def response(law):
    return lambda s: law.d + sum((c * s + e * omega) / (s * s + r * s + omega**2) for c, e, r, omega in law.resonances)


@pytest.mark.parametrize(
    ("numerator", "denominator", "verdict"),
    [
        ([1], [2, 1], "spr"),
        ([0, 1], [4, 1, 1], "positive-real"),
        ([1, 1], [1, 1, 1], "positive-real"),
        ([1], [1, 1, 1], "not-passive"),
        ([1], [-2, 1], "not-passive"),
        ([6, 3, 3, 1], [6, 1, 1, 1], "not-passive"),  # every coefficient is positive, but two poles are unstable
        ([400, -1, 100], [400, 100, 100], "not-passive"),  # Re G is negative only near ω = 2
        ([400, 1, 100], [400, 100, 100], "spr"),
    ],
)
def test_the_exact_arithmetic_knows_the_textbook_cases(numerator, denominator, verdict):
    assert exact_verdict(numerator, denominator) == verdict


@pytest.mark.parametrize("seed", [*range(0, 180, 7), 350, 357])
def test_seeded_laws_get_the_exact_verdict_in_every_form(seed):
    assert [(form, exact, found) for form, exact, found in compare(seed) if found != exact] == []


def test_a_band_pass_is_positive_real():
    report = judge({"numerator": [0.5, 0], "denominator": [1, 350, 122500]})
    assert (report.verdict, report.min_real_part, report.worst_frequency_hz) == ("positive-real", 0, 0)


@pytest.mark.parametrize("seed", range(1, 900, 12))
def test_the_rounding_of_a_conversion_by_python_control_does_not_change_a_band_passs_verdict(seed):
    law = draw(seed)
    assert (law.family, law.d) == ("band-passes", 0)
    modal = in_form(law, "modal", seed)[0]
    converted = control.tf(control.ss(modal["A"], modal["b"], modal["c"], 0))
    assert hil.verify(hil.Config().with_controller("angle", converted)).channels["angle"].verdict == "positive-real"


@pytest.mark.parametrize(("d", "verdict"), [(1e-12, "spr"), (-1e-12, "not-passive")])
def test_a_small_feedthrough_that_is_meant_is_not_taken_for_rounding(d, verdict):
    assert judge(in_form(resonances(2, d), "modal", 0)[0]).verdict == verdict


@pytest.mark.parametrize("form", FORMS)
def test_ten_resonances_are_proved_with_a_certificate_that_holds_exactly(form):
    assert_proved(judge(in_form(resonances(10), form, 0)[0]), response(resonances(10)))


def test_a_transfer_function_of_the_highest_order_is_proved():
    report = judge(in_form(resonances(32), "transfer function", 0)[0])
    assert report.passed and len(report.certificate.b) == 64


@pytest.mark.parametrize("form", FORMS)
def test_undamped_resonances_beside_a_lag_are_positive_real(form, monkeypatch):
    monkeypatch.setattr("tests.laws.draw.exact_verdict", lambda *_: None)  # it takes no pole on the axis
    law = resonances(10, damping=0.0)._replace(lags=((1.0, 30.0),))
    assert judge(in_form(law, form, 0)[0]).verdict == "positive-real"


def test_a_repeated_pole_of_high_order_is_judged():
    denominator = np.poly([-100.0] * 12)  # G = d + (100/(s + 100))¹², whose real part falls to cos¹³(π/13)·(−1)
    for d, verdict in ((0.69, "spr"), (0.68, "not-passive")):
        report = judge({"numerator": np.polyadd(d * denominator, [100.0**12]), "denominator": denominator})
        assert report.verdict == verdict
        assert report.min_real_part == pytest.approx(d - np.cos(np.pi / 13) ** 13, rel=1e-6)


@pytest.mark.parametrize("form", ["transfer function", "companion"])
def test_a_law_of_high_order_runs_as_its_sections_do_and_keeps_the_papers_energy(form):
    def run(form):
        channel = in_form(resonances(20), form, 0)[0]
        config = hil.load_config("bimorph", {"controller.angle": channel, "loop.coupling": "implicit"})
        return hil.simulate(config, 0.2).trace

    found, wanted = run(form), run("modal")
    # Multiplying the sections out changes G by about 1e-13.
    assert abs(found["voltage_angle"] - wanted["voltage_angle"]).max() < 1e-9 * abs(wanted["voltage_angle"]).max()
    assert np.diff(found["total_energy"]).max() < 1e-12 * found["total_energy"][0]


def test_a_gain_beyond_the_range_of_a_double_is_refused():
    with pytest.raises(hil.InputError, match="too large to compute with"):
        judge({"numerator": [1e300, 1e300], "denominator": [1e-300, 1e300]})


def followed(channel, advice):
    """The channel after a user has done what the words say."""
    channel = dict(channel)
    for key, value in re.findall(r"set (\w+) = (\[.*?\]|[-+.\de]+)", advice):
        channel[key] = json.loads(value)
    if found := re.search(r"add (\S+) times the denominator to the numerator", advice):
        channel["numerator"] = np.polyadd(channel["numerator"], float(found[1]) * np.array(channel["denominator"]))
    return channel


@pytest.mark.parametrize("k", [0.0, -2.0])
@pytest.mark.parametrize(
    "channel",
    [
        {"numerator": [1, 1], "denominator": [1, 1, 1]},  # ω²·Re G tends to 0, as it does for PPF
        {"numerator": [1], "denominator": [1, 1, 1]},
        {"numerator": [0.5, 0], "denominator": [1, 350, 122500]},
        {"A": [[0, 1], [-1, -1]], "b": [0, 1], "c": [1.001, 1]},
        {"A": [[-3.0]], "b": [1], "c": [-6], "d": 0.1},
        {"d": -0.5},
        {"A": [[0, 1], [-1, -2e-6]], "b": [0, 1], "c": [0, -2e-6 * (1 - 1e-6)], "d": 1},  # inconclusive
        in_form(resonances(4, 0.0), "transfer function", 0)[0],
    ],
)
def test_the_advice_of_a_failed_verdict_works(channel, k):
    channel = {**channel, "k": k}
    report = judge(channel)
    assert not report.passed
    assert judge(followed(channel, report.reason)).passed, report.reason
    assert judge(channel | report.remedy).passed


def test_a_refusal_to_run_gives_the_whole_remedy():
    channel = {"k": -1e-3, "numerator": [1e-3, 1e-3], "denominator": [1, 1, 1]}
    with pytest.raises(hil.NotVerifiedError) as refusal:
        hil.simulate(hil.load_config("bimorph", {"controller.angle": channel}), 0)
    assert hil.simulate(hil.load_config("bimorph", {"controller.angle": followed(channel, str(refusal.value))}), 0)


def run_hil(*words, **environment):
    words, environment = [*HIL, *map(str, words)], os.environ | environment
    return subprocess.run(words, capture_output=True, text=True, env=environment, timeout=PATIENCE_S)


def test_a_notebooks_plot_backend_changes_no_verdict():
    failing = write(expect=[{"kind": "peak", "max": 0}])
    done = run_hil("test", failing, "--json", MPLBACKEND="module://matplotlib_inline.backend_inline")
    assert (json.loads(done.stdout)["errors"], done.returncode) == (0, 1), done.stderr
    assert Path("hil-evidence/case.png").exists()


def test_a_library_that_cannot_be_loaded_is_reported_and_is_no_verdict(monkeypatch):
    Path("control.py").write_text("raise ValueError('it was built for another NumPy')")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "control")
    with pytest.raises(hil.HilError, match="python-control could not be loaded: ValueError: it was built for"):
        hil.verify("bimorph")


def test_a_solver_that_fails_on_everything_is_reported_and_is_no_verdict(monkeypatch):
    monkeypatch.setattr("control.care", lambda A, B, Q: None)
    with pytest.raises(hil.HilError, match="solvers do not work in this installation: TypeError"):
        hil.verify("bimorph")


@pytest.mark.filterwarnings("error")
def test_the_callers_floating_point_settings_change_no_verdict():
    """This law underflows. Whether it gets a certificate depends on how the processor's BLAS rounds."""
    extreme = {"A": [[-1e-200, 0], [0, -2e-200]], "b": [1e-150, 1], "c": [1e-200, 1e-200], "d": 1}
    usual = judge(extreme)
    with np.errstate(all="raise"):
        strict = judge(extreme)
    assert (strict.verdict, strict.reason, strict.min_real_part) == (usual.verdict, usual.reason, 1.0)
    assert strict.passed or strict.reason.startswith("Re G is positive")
