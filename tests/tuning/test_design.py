"""`hil design`. Each claim is checked by `hil.margins` on values of the spread that the design did not try."""

from pathlib import Path

import numpy as np
import pytest

import hil
from tests.support.blocks import two_by_two
from tests.support.rigs import strip

NOTHING = {"sensors": "angle", "actuators": "angle", "D": 0.0}  # with any block, the verdict has the loop's poles
MASSES = np.linspace(0.0108, 0.0132, 6)


def worst_over(config, key, values):
    found = [hil.margins(config.updated({key: value})) for value in values]
    return max(one["growth_rate"] for one in found), min(one["modulus_margin"] for one in found)


# A prototype reached 91/s with PPF and 51/s with the paper's law. The shipped controller gives 25/s.
@pytest.mark.parametrize(("kind", "least_decay"), [("ppf", 90), ("spr", 50), ("irc", 25), ("lqg", 75)])
def test_each_kind_keeps_its_claim_over_the_spread(command, kind, least_decay):
    found = command("design", "bimorph", "--kind", kind, "--vary", "tip.mass=10%", "--output", "out.toml", "--json")
    growth, margin = worst_over(hil.load_config("out.toml"), "tip.mass", MASSES)
    assert growth == pytest.approx(found.json["growth_rate"], rel=5e-3)
    assert margin == pytest.approx(found.json["modulus_margin"], rel=1e-3)
    assert growth < -least_decay
    assert margin >= 0.5
    assert "searching" in found.err
    assert Path(found.json["plot"]).read_bytes().startswith(b"\x89PNG")
    assert "# The bimorph measured by Erturk and Inman" in Path("out.toml").read_text(encoding="utf-8")
    assert hil.verify("out.toml").proof == ("spr" if kind == "spr" else "lyapunov")


def test_the_designed_ppf_decays_three_times_as_fast_as_the_shipped_controller():
    design = hil.design("bimorph", "ppf", vary={"tip.mass": "10%"})
    assert design.growth_rate < 3 * hil.margins("bimorph")["growth_rate"]
    assert hil.verify(design.config).feedback["ppf"].property == "negative-imaginary"
    assert design.config == hil.design("bimorph", "ppf", vary={"tip.mass": ("10.8 g", "13.2 g")}).config


def test_lqg_takes_every_channel_and_predicts_across_the_delay():
    design = hil.design(two_by_two(), "lqg", modulus_margin=0.6)
    assert (design.summary["sensors"], design.summary["actuators"]) == (["gauge", "laser"], ["root", "outer"])
    margins = hil.margins(design.config)
    assert margins["modulus_margin"] >= 0.6
    assert margins["growth_rate"] == pytest.approx(design.growth_rate, rel=1e-9)
    assert design.summary["modes_growth_rate"] < 20 * design.summary["modes_growth_rate_alone"]
    assert any("saturates" in warning for warning in design.summary["warnings"])


@pytest.mark.parametrize("kind", ["spr", "lqg"])
def test_a_leaky_sensor_and_many_light_modes_do_not_stop_a_design(kind):
    design = hil.design("laminate", kind)
    assert hil.margins(design.config)["modulus_margin"] >= 0.5
    assert design.summary["modes_growth_rate"] < -20


@pytest.mark.parametrize("sensor", ["displacement", "velocity"])
def test_spr_on_a_collocated_pair_of_ones_own_is_a_passive_block(sensor):
    sensors = {"far": {"kind": "displacement", "at": 0.5}, "near": {"kind": sensor, "at": 0.3, "gain": -5.0}}
    design = hil.design(strip(6, sensor=sensors, actuator={"push": {"kind": "force", "at": 0.3}}), "spr")
    assert design.summary["sensors"] == ["near"]
    assert hil.verify(design.config).feedback["spr"].property == "passive"


def test_the_delay_and_the_gain_can_vary():
    design = hil.design("bimorph", "irc", vary={"loop.delay_ticks": "0..2", "gain": "20%"})
    gain = design.config.feedback["irc"].gain
    worst = [
        worst_over(design.config.updated({"feedback.irc.gain": gain * share}), "loop.delay_ticks", range(3))
        for share in (0.8, 1.2)
    ]
    assert max(growth for growth, _ in worst) == pytest.approx(design.growth_rate, rel=1e-6)
    assert min(margin for _, margin in worst) == pytest.approx(design.modulus_margin, rel=1e-6)


@pytest.mark.parametrize("margin", [0.999, 1.5])
def test_if_nothing_meets_the_margin_nothing_is_written(command, margin):
    found = command("design", "bimorph", "--kind", "ppf", "--modulus-margin", margin, "--output", "out.toml", status=1)
    assert f"modulus margin of {margin}" in found.err
    assert "nothing was written" in found.err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("bimorph --kind mpc", "it must be spr, ppf, irc or lqg"),
        ("bimorph --kind ppf --modes 2", "mode 2 is at 540.9 Hz"),
        ("bimorph --kind ppf --modes 0", "the modes are the whole numbers from 1 to 40"),
        ("bimorph --kind ppf --modes one", "give whole numbers"),
        ("bimorph --kind ppf --modulus-margin -1", "between 0 and 1"),
        ("bimorph --kind ppf --vary tip.mas=10%", "did you mean tip.mass?"),
        ("bimorph --kind ppf --vary loop.time_step=10%", "cannot vary"),
        ("bimorph --kind ppf --sensors deflection", "the rig has no sensor named 'deflection'"),
        ("bimorph --kind ppf --seed -1", "the seed is -1"),
        ("paper --kind ppf", "mode 1 has no damping"),
        ("patches --kind spr", "is not collocated"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_with_its_cause(command, words, message):
    assert message in command("design", *words.split(), "--output", "out.toml", status=2).err


def test_a_file_is_not_overwritten_unless_asked(command):
    Path("out.toml").write_text("mine")
    assert "--overwrite" in command("design", "bimorph", "--kind", "irc", "--output", "out.toml", status=2).err
    assert Path("out.toml").read_text() == "mine"


def test_the_claim_holds_where_the_second_mode_is_aliased_onto_the_first_or_onto_the_nyquist_frequency():
    config = hil.load_config("bimorph", {"beam.damping_ratio": 0.003, "loop.time_step": 2e-3, "beam.elements": 4})
    design = hil.design(config, "spr", vary={"beam.length": "20%"})
    lengths = np.linspace(0.8, 1.2, 301) * config.beam.length
    growth = [
        hil.verify(design.config.updated({"beam.length": length, "feedback.none": NOTHING})).loop.growth_rate
        for length in lengths
    ]
    assert max(growth) <= 0.97 * design.growth_rate
    assert hil.margins(design.config.updated({"beam.length": lengths[np.argmax(growth)]}))["modulus_margin"] >= 0.5


def test_a_long_delay_gets_a_filter_with_the_opposite_sign():
    design = hil.design(hil.load_config("bimorph", {"loop.delay_ticks": 10}), "ppf")
    assert design.config.feedback["ppf"].gain < 0
    assert design.growth_rate < -24  # a filter that was tuned apart from the search reaches 24.9/s
    assert "opposite sign" in design.summary["warnings"][0]
