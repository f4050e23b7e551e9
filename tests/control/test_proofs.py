"""The negative-imaginary proof and the loop's own. The reference poles are from two separately written prototypes."""

from dataclasses import replace

import control
import numpy as np
import pytest

import hil
from hil.control.ladder import Step
from hil.control.lyapunov import LyapunovCertificate, find_lyapunov
from hil.control.system import System
from tests.support.blocks import ON_ANGLE, decay_time, standard_law, static_gain, two_by_two
from tests.support.rigs import patch, small_rig, strip

SAME_DAMPING = ("--set", "beam.rayleigh=none", "--set", "beam.damping_ratio=0.0036")


def test_the_takacs_beam_under_its_published_controller_has_the_reference_pole(command):
    found = command("verify", "patches", "--json", "--plot")
    assert found.json["passed"]
    assert found.json["loop"]["stable"]
    assert found.json["feedback"]["lq"]["property"] is None
    assert found.json["loop"]["growth_rate"] == pytest.approx(-4.4457, rel=1e-3)
    assert found.json["loop"]["frequency_hz"] == pytest.approx(7.85, rel=1e-3)
    assert "small motion, because it takes actuator.drive.limit as ideal" in found.err


@pytest.mark.parametrize(
    ("flags", "growth", "hertz", "mode", "cause"),
    [
        (("--set", "loop.delay_ticks=1"), 10.513, 50, 2, "the delay causes this"),
        (SAME_DAMPING, 1.3723, 42.4, 3, "the mode is aliased"),
    ],
)
def test_its_two_unstable_variants_fail_with_their_causes(command, flags, growth, hertz, mode, cause):
    found = command("verify", "patches", *flags, "--json", status=1)
    loop = found.json["loop"]
    assert (loop["growth_rate"], loop["frequency_hz"]) == pytest.approx((growth, hertz), rel=1e-3)
    assert (loop["stable"], loop["mode"], loop["aliased"], loop["spillover"]) == (False, mode, True, True)
    assert cause in found.err
    assert cause in command("simulate", "patches", *flags, "--duration", 1, status=1).err
    assert "UNVERIFIED" in command("simulate", "patches", *flags, "--duration", 0.1, "--allow-unverified").out


@pytest.mark.parametrize(("gain_factor", "seconds"), [(1.0, 0.92), (0.8, 1.11)])
def test_its_decay_time_is_the_prototypes(gain_factor, seconds):
    config = hil.load_config("patches", {f"patch.root_{side}.gain_factor": gain_factor for side in ("top", "bottom")})
    assert decay_time(hil.simulate(config, 4).trace) == pytest.approx(seconds, abs=0.011)  # one tick


@pytest.mark.parametrize(
    ("law", "keys", "found_property", "pole"),
    [
        (("ppf", 0.3), {"damping_ratio": 0.3}, "negative-imaginary", -38.2),
        (("irc", 0.5, 2**0.25), {}, "negative-imaginary", -49.8),
        (("ppf", 1.1), {"damping_ratio": 0.3}, None, 33.2),
    ],
)
def test_the_standard_laws_on_the_bimorph_have_the_reference_properties_and_poles(law, keys, found_property, pole):
    verdict = hil.verify(standard_law(*law, **keys))
    assert verdict.feedback["law"].property == found_property
    assert verdict.feedback["law"].static_loop_gain == pytest.approx(law[1], rel=1e-9)
    assert verdict.loop.growth_rate == pytest.approx(pole, abs=0.1)  # one in the reference's last digit
    assert verdict.passed == (pole < 0)


def test_ppf_passes_just_under_its_static_limit_and_fails_just_over_it():
    under, over = (hil.verify(standard_law("ppf", gain, damping_ratio=0.3)) for gain in (0.9999, 1.0001))
    assert (under.passed, under.feedback["law"].property) == (True, "negative-imaginary")
    assert (over.passed, over.feedback["law"].property) == (False, None)
    assert "the static loop gain is 1.0001; it must be below 1" in over.feedback["law"].reason
    assert "overcomes the beam's stiffness" in over.loop.reason


def test_the_static_gains_of_several_blocks_add_up():
    config = standard_law("ppf", 0.6, damping_ratio=0.3)
    verdict = hil.verify(config.updated({"feedback.again": config.feedback["law"].model_dump(exclude_none=True)}))
    assert [report.property for report in verdict.feedback.values()] == [None, None]
    assert verdict.loop.stable is False


S = control.tf("s")
PPF = 0.3 * 300**2 / (S**2 + 180 * S + 300**2)
RESONANT = -0.3 * S**2 / (S**2 + 180 * S + 300**2)
MIXING = np.array([[1.0, 2.0], [-0.7, 0.3]])


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (PPF, "negative-imaginary"),
        (control.similarity_transform(control.ss(PPF), MIXING @ np.diag([1, 300])), "negative-imaginary"),
        (PPF + 0.1 * 3000**2 / (S**2 + 900 * S + 3000**2), "negative-imaginary"),
        (RESONANT, "passive"),
        (RESONANT - 0.1 * S**2 / (S**2 + 900 * S + 3000**2), "passive"),
        (-0.2 * (S + 100) / (S + 2000), "passive"),
        (-PPF, None),
        (-RESONANT, None),
        (PPF * 2000 / (S + 2000), None),
        (PPF * 300 / S, None),
        (control.tf(0.2, 1), None),
    ],
)
def test_a_laws_property_does_not_depend_on_its_form_and_is_that_of_its_phase(law, expected):
    rig = hil.load_config("bimorph", {"loop.time_step": 1e-4})
    assert (
        hil.verify(rig.with_feedback(law * (1 / static_gain(rig)), "angle", "angle")).feedback["main"].property
        == expected
    )
    phases = law(1j * np.geomspace(1e-1, 1e6, 2000)).imag
    assert bool(expected) == bool((phases < 0).all() and (law.poles().real < 0).all())


@pytest.mark.parametrize(
    ("sensor", "law", "expected"),
    [
        ({"kind": "velocity", "at": 0.3}, control.tf(-1.0, 1), "passive"),
        ({"kind": "velocity", "at": 0.3, "gain": -2.0}, control.tf(1.0, [1e-3, 1]), "passive"),
        ({"kind": "velocity", "at": 0.3}, control.tf(1.0, 1), None),
        ({"kind": "acceleration", "at": 0.3}, control.tf(-10.0, [1, 30, 3000]), "passive"),
        (
            {"kind": "acceleration", "at": 0.3},
            control.tf(-10.0, [1, 30, 3000]) + control.tf(-7.0, [1, 90, 9e4]),
            "passive",
        ),
        ({"kind": "displacement", "at": 0.3}, control.tf(100.0, [0.02, 1]), "negative-imaginary"),
        ({"kind": "displacement", "at": 0.31}, control.tf(100.0, [0.02, 1]), None),
    ],
)
def test_a_property_needs_a_collocated_pair_and_follows_what_the_sensor_reads(sensor, law, expected):
    rig = strip(8, **{"sensor.read": sensor, "actuator.push": {"kind": "force", "at": 0.3}})
    assert hil.verify(rig.with_feedback(law)).feedback["main"].property == expected


def test_the_static_limit_of_facing_patches_includes_their_cross_term():
    parts = {"patch": {"up": patch("top", 0.01), "down": patch("bottom", 0.01)}, "actuator.drive.patch": "up"}
    rig = strip(8, **parts, **{"sensor.pickup": {"kind": "charge", "patch": "down"}, "loop.time_step": 1e-5})
    plant = control.dcgain(hil.plant_system(rig))
    for share, expected in ((0.999, "negative-imaginary"), (1.001, None)):
        law = control.tf(share / plant, [0.02, 1])
        assert hil.verify(rig.with_feedback(law)).feedback["main"].property == expected
        poles = control.feedback(hil.plant_system(rig), control.ss(law), sign=1).poles()
        assert (poles.real.max() < 0) == bool(expected)


def test_a_ladder_certificate_fails_for_another_law_or_with_a_step_changed():
    config = standard_law("ppf", 0.3, damping_ratio=0.3)
    certificate, block = hil.verify(config).feedback["law"].certificate, config.feedback["law"]
    omega, first = 2 * np.pi * block.frequency_hz, certificate.steps[0]

    def rate_law(zero):
        """G = (s + zero)/(s² + 2ζωs + ω²) over the first step's m. PPF has its zero at 2ζω."""
        A = np.array([[-0.6 * omega, -(omega**2)], [1.0, 0.0]])
        return System(A, np.array([1.0, 0.0]), np.array([1.0, zero]) / first.m, 0.0)

    assert certificate.holds_for(rate_law(0.6 * omega))
    assert not certificate.holds_for(rate_law(0.601 * omega))
    for step in (Step(-first.m, 0.0), Step(1.001 * first.m, 0.0), Step(first.m, 1e-3 * first.m * omega**2)):
        assert not replace(certificate, steps=(step,)).holds_for(rate_law(0.6 * omega))


def test_a_loops_certificate_holds_in_extended_precision_and_fails_when_it_is_spoilt():
    certificate = hil.verify(two_by_two()).loop.certificate
    A, P = (matrix.astype(np.longdouble) for matrix in (certificate.A, certificate.P))
    np.linalg.cholesky(np.asarray(P, float))
    np.linalg.cholesky(np.asarray(P - A.T @ P @ A, float))
    radius = np.abs(np.linalg.eigvals(certificate.A)).max()
    assert not replace(certificate, A=certificate.A * 1.0001 / radius).holds()
    assert not replace(certificate, P=-certificate.P).holds()
    assert not replace(certificate, P=np.eye(len(P))).holds()


def test_no_certificate_is_found_for_a_rotation_or_from_a_wrong_radius():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert not LyapunovCertificate(turn, np.eye(2)).holds()
    assert find_lyapunov(turn, 1 - 1e-16) is None
    assert find_lyapunov(1.001 * turn, 0.9) is None
    assert find_lyapunov(0.999 * turn, 0.999)


def test_an_undamped_mode_that_the_controller_cannot_reach_is_named():
    reached = {"frequency_hz": 10.0, "damping_ratio": 0.01, "actuators": {"drive": 1.0}, "sensors": {"laser": 1.0}}
    hidden = {"frequency_hz": 33.0, "damping_ratio": 0.0, "sensors": {"laser": 1.0}}
    rig = hil.Config().updated({"modes": [reached, hidden], "loop": {"time_step": 1e-3, "integrator": "exponential"}})
    verdict = hil.verify(rig.with_feedback(control.tf(500.0, [0.02, 1])))
    assert (verdict.passed, verdict.loop.stable, verdict.loop.mode) == (False, None, 2)
    assert verdict.loop.reason.startswith("mode 2 (33 Hz) has no damping of its own")


@pytest.mark.parametrize(("gain", "proof"), [(0.5, "negative-imaginary"), (1.01, None)])
def test_under_implicit_coupling_the_negative_imaginary_proof_covers_an_undamped_beam(gain, proof):
    rig = hil.load_config("paper", {"controller": None})
    ppf = {"kind": "ppf", **ON_ANGLE, "gain": gain / static_gain(rig), "frequency_hz": 0.4, "damping_ratio": 0.4}
    config = rig.updated({"feedback.ppf": ppf})
    assert hil.verify(config).proof == proof
    energy = hil.simulate(config, 400, allow_unverified=True).trace["beam_energy"]
    assert (energy[-1] < energy[0]) == bool(proof)


def test_the_loop_decides_for_the_papers_law_beside_a_block():
    nothing = {"feedback.idle": ON_ANGLE | {"D": 0.0}}
    late = hil.load_config("bimorph", {"loop.delay_ticks": 10})
    assert hil.verify(late).passed
    assert not hil.verify(late.updated(nothing)).passed
    not_spr = small_rig(
        {
            "beam.damping_ratio": 0.05,
            "controller": {"angle": {"d": -1e-7}},
            "loop.integrator": "exponential",
            "loop.coupling": "sampled",
        }
    )
    assert not hil.verify(not_spr).passed
    assert hil.verify(not_spr.updated(nothing)).passed


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": "ppf", "gain": -3e7, "frequency_hz": 46, "damping_ratio": 0.3}, "stable with the opposite sign"),
        (
            {"kind": "ppf", "gain": -4e6, "frequency_hz": 46, "damping_ratio": 0.3},
            "mode 1 would decay faster, at 7.753/s",
        ),
        ({"numerator": [1.0], "denominator": [1.0, -0.9]}, "unstable by itself, read as K(s)"),
        ({"numerator": [1.0], "denominator": [1.0, 300.0], "time_step": 1e-3}, "unstable by itself, read as K(z)"),
    ],
)
def test_the_verdict_names_the_usual_slips(keys, words):
    config = hil.load_config("bimorph", {"controller": None, "feedback.k": ON_ANGLE | keys})
    assert words in hil.verify(config).loop.reason


@pytest.mark.parametrize("seed", range(12))
def test_the_named_resonant_law_and_sums_of_filters_keep_their_property_whatever_their_rounding(seed):
    random, rig = np.random.default_rng(seed), hil.load_config("bimorph", {"beam.elements": 3})
    resonant = standard_law(
        "resonant", random.uniform(0.01, 1), random.uniform(0.5, 9), damping_ratio=random.uniform(0.01, 1)
    )
    assert hil.verify(resonant).feedback["law"].property == "passive"
    filters = [
        control.ss(control.tf(0.2 / static_gain(rig) * w**2, [1, 2 * random.uniform(0.05, 0.6) * w, w**2]))
        for w in random.uniform(300, 6000, 3)
    ]
    verdict = hil.verify(rig.with_feedback(control.parallel(*filters), "angle", "angle"))
    assert verdict.feedback["main"].property == "negative-imaginary"


@pytest.mark.parametrize("loop_gain", [1.1, -0.3])
def test_a_slow_block_that_does_nothing_does_not_change_the_cause(loop_gain):
    config = standard_law("ppf", loop_gain, damping_ratio=0.3)
    trim = {"kind": "irc", **ON_ANGLE, "gain": 1.0, "frequency_hz": 1.0, "time_step": 0.1}
    alone, trimmed = (hil.verify(one).loop for one in (config, config.updated({"feedback.trim": trim})))
    assert trimmed.frequency_hz == pytest.approx(alone.frequency_hz, abs=1e-3)
    assert not trimmed.aliased
    assert trimmed.reason.split(";")[1:] == alone.reason.split(";")[1:]
