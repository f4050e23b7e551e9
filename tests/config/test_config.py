import pydantic
import pytest

import hil
from hil.config.files import parse_settings, shipped_configs
from hil.plant.piezo import gains

PAPER = shipped_configs()["paper"].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"beam.length": -0.05}, "paper: beam.length is -0.05; it must be positive"),
        ({"beam.length": None}, "beam.length is missing"),
        ({"beam.length": True}, "beam.length is True; it must be a number"),
        ({"beam.length": float("nan")}, "beam.length is nan; it must be a finite number"),
        ({"beam.lenght": 1}, "beam.lenght is not a known key; did you mean beam.length?"),
        ({"beam.time_step": 1}, "beam.time_step is not a known key; did you mean loop.time_step?"),
        ({"controler.angle.k": 1}, "controler is not a known key; did you mean controller?"),
        ({"tip.zzz": 1}, "the keys here are mass, inertia"),
        ({"beam.elements": 2.5}, "beam.elements is 2.5; it must be a whole number"),
        ({"beam.elements": 10**9}, "it must be at most 2000"),
        ({"beam.flexural_rigidity": {"polynomial": [1, -5, 5]}}, "is -0.25 at x/L = 0.5; it must be positive"),
        ({"beam.length.unit": 1}, "beam.length is not a table"),
        ({"format": 2}, "format is 2; this version of piezo-hil reads format 1"),
        ({"loop.delay_ticks": 1}, "delay_ticks = 1 with implicit coupling"),
        ({"loop.integrator": "euler"}, "it must be 'crank-nicolson' or 'exponential'"),
        ({"controller.angle.b": [1]}, "has b of length 1; it must match A, which is 10×10"),
        ({"controller.angle.c": None}, "lacks c; give all of A, b and c, or none of them"),
        ({"controller.angle.numerator": [1]}, "has both a transfer function and A, b, c, d"),
        ({"controller.angle": {"numerator": [1], "denominator": [0]}}, "has a denominator of zero"),
        ({"piezo.sensor_gain.angle": 0}, "controller.angle is given, but piezo.sensor_gain.angle is 0"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_value(overrides, message):
    with pytest.raises(hil.InputError) as error:
        hil.load_config("paper", overrides)
    assert message in str(error.value)


def test_several_mistakes_are_reported_together():
    with pytest.raises(hil.InputError) as error:
        hil.load_config("paper", {"beam.length": 0, "tip.mass": -1})
    assert len(str(error.value).splitlines()) == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_opens_however_an_editor_saved_it(tmp_path, encoding, newline):
    path = tmp_path / "my rig.toml"
    path.write_bytes(("# 5 µm\n" + PAPER).replace("\n", newline).encode(encoding, "replace"))
    assert hil.load_config(path).model_dump() == hil.load_config("paper").model_dump()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[beam\n", r"not valid TOML.*line 1"),
        (b"\x89PNG\0\0", "not text"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * (5 << 20), "larger than 4 MiB"),
    ],
    ids=["syntax", "binary", "deep", "huge"],
)
def test_a_file_that_is_no_config_is_refused(tmp_path, content, message):
    (tmp_path / "rig.toml").write_bytes(content)
    with pytest.raises(hil.InputError, match=message):
        hil.load_config(tmp_path / "rig.toml")


def test_a_missing_config_suggests_a_shipped_one(tmp_path):
    with pytest.raises(hil.InputError, match="did you mean bimorph"):
        hil.load_config("bimorf")
    with pytest.raises(hil.InputError, match="cannot be read"):
        hil.load_config(tmp_path)


def test_settings_are_read_as_people_type_them():
    settings = ["a=1e-4", "b = .5", "c=exponential", 'd="x"', "e=[1, 2]", "f={ g = 1 }", "h=none", "i=3"]
    expected = {"a": 1e-4, "b": 0.5, "c": "exponential", "d": "x", "e": [1, 2], "f": {"g": 1}, "h": None, "i": 3}
    assert parse_settings(settings) == expected
    with pytest.raises(hil.InputError, match="write KEY=VALUE"):
        parse_settings(["loop.time_step"])


def test_defaults_are_a_bare_straight_beam_under_sampled_coupling():
    config = hil.Config().updated({"loop.time_step": 0.1})
    assert (config.loop.coupling, config.loop.delay_ticks, config.loop.integrator) == ("sampled", 0, "crank-nicolson")
    assert (config.tip.mass, config.tip.inertia, config.initial.tip_deflection) == (0, 0, 0)
    assert gains(config) == ((1, 1), (1, 1))


def test_each_job_asks_only_for_the_tables_that_it_needs():
    beam_only = hil.load_config("paper", {"controller": None, "loop": None})
    controller_only = hil.load_config("paper", {"beam": None, "loop": None})
    assert len(hil.frequencies_hz(beam_only)) == 200 and hil.verify(controller_only).passed
    with pytest.raises(hil.InputError, match=r"there is no \[loop\]"):
        hil.simulate(beam_only, 1)
    with pytest.raises(hil.InputError, match="there is no controller"):
        hil.verify(beam_only)
    with pytest.raises(hil.InputError, match=r"there is no \[beam\]"):
        hil.frequencies_hz(controller_only)


def test_a_config_is_frozen_and_updated_by_copy():
    config = hil.load_config("paper")
    with pytest.raises(pydantic.ValidationError):
        config.tip.mass = 1.0
    assert (config.updated({"tip.mass": 1}).tip.mass, config.tip.mass) == (1, 0.1)
    assert config.updated({}) == config


def test_removing_a_key_from_a_table_that_is_not_there_adds_no_table():
    assert hil.load_config("bimorph", {"controller.deflection.k": None}).controller.deflection is None
