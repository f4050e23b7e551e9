"""Configs and scenarios as people type and save them, and values that are sound but make no sense."""

import re
from pathlib import Path

import pytest

import hil
from hil.config.files import shipped_folder
from hil.plant.plausibility import plausibility_warnings
from hil.testing.scenario import load_scenario

CHOICE = r'\b((?:coupling|integrator|wiring|role|electrode|command|target|kind|part|signal|material) = )("\D*?")'
BEFORE_A_USERS_NAME = (
    r"^\[(?:patch|sensor|actuator|shunt|feedback)\.(?!angle|deflection)"  # such a name keeps its spelling
)
KEY = rf"(?m)({BEFORE_A_USERS_NAME}|^ *\[+[a-z.]+\]+|(?<![\w.\"])[a-z_]+(?= = ))"
TYPED = {
    "as it is": lambda text: text,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "a title and blank lines": lambda text: "\n# Prüfstand 2\n\n" + text.replace("\n", "\n\n"),
    "tabs and trailing spaces": lambda text: text.replace(" = ", "\t=\t").replace("\n", "  \n"),
    "keys in capitals": lambda text: re.sub(KEY, lambda key: key[0].upper(), text),
    "keys with hyphens": lambda text: re.sub(KEY, lambda key: key[0].title().replace("_", "-"), text),
    "choices in other case": lambda text: re.sub(
        CHOICE, lambda pair: pair[1] + pair[2].title().replace("-", " "), text
    ),
    "decimal commas": lambda text: re.sub(
        r'"(-?(?:0\.\d+|\d+\.\d\d?)) (?=\w{1,3}")', lambda n: n[0].replace(".", ","), text
    ),
    "um for µm": lambda text: text.replace("µ", "u"),
    "MM for mm": lambda text: text.replace(' mm"', ' MM"'),
}
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "cp1252")


def saved(source, form, encoding):
    text = re.sub(r"(?m)(^|  )#.*", "", source.read_text(encoding="utf-8"))
    (path := Path("mes bancs", "poutre n°1.TOML")).parent.mkdir(exist_ok=True)
    path.write_bytes(TYPED[form](text).encode(encoding))
    return path


@pytest.mark.parametrize("form", TYPED)
def test_every_shipped_config_means_the_same_in_each_form_and_encoding(form):
    for source in shipped_folder().glob("*.toml"):
        expected = hil.load_config(source).model_dump()
        for encoding in ENCODINGS:
            assert hil.load_config(saved(source, form, encoding)).model_dump() == expected, (source, encoding)


@pytest.mark.parametrize("form", TYPED)
def test_every_shipped_scenario_means_the_same_in_each_form_and_encoding(form):
    def meaning(path):
        scenario = load_scenario(path)
        changes = [(entry.tick, entry.change.command) for entry in scenario.timeline()]
        return scenario.config.model_dump(), scenario.file.expect, scenario.ticks, changes

    for source in shipped_folder().glob("scenarios/*.toml"):
        expected = meaning(source)
        for encoding in ENCODINGS:
            assert meaning(saved(source, form, encoding)) == expected, (source, encoding)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("length = 0,3", "decimal point"),
        ("width = { polynomial = [1,0, -0,5] }", "may have decimal commas"),
        ("length = .3", "a digit on each side"),
        ("length = 50.8 mm", "a number with a unit needs quotes"),
        ("length = “50.8 mm”", "curly"),
        ("length = long", "a word needs quotes"),
        ('mass_per_length = { file = "data\\mu.csv" }', "single quotes"),
        ("length = 1\nLength = 2", "both 'length' and 'Length'"),
        ('length = "1,250 mm"', "decimals or thousands"),
    ],
)
def test_a_slip_is_named(line, cause):
    Path("rig.toml").write_text(f"[beam]\n{line}\nelements = 4\n", encoding="utf-8")
    with pytest.raises(hil.InputError, match=cause):
        hil.load_config("rig.toml")


def test_a_name_in_another_code_page_is_not_guessed_at_but_a_comment_does_no_harm():
    Path("rig.toml").write_bytes("# Балка\n[tip]\nmass = 1".encode("cp1251"))
    assert hil.load_config("rig.toml").tip.mass == 1
    Path("test.toml").write_bytes('description = "Балка"'.encode("cp1251"))
    with pytest.raises(hil.InputError, match="save it as UTF-8"):
        load_scenario(Path("test.toml"))


@pytest.mark.parametrize(
    ("key", "value", "meant"),
    [
        ("beam.length", 50.8, "50.8 mm"),
        ("beam.width", 31.8, "31.8 mm"),
        ("beam.layers[1].thickness", 0.14, "0.14 mm"),
        ("beam.layers[1].modulus", 1.05e14, "check its unit"),
        ("beam.damping_ratio", 2.7, "2.7 %"),
        ("tip.mass", 12, "12 g"),
        ("initial.tip_deflection", -0.2, "-0.2 mm"),
        ("loop.time_step", 1, "1 ms"),
        ("sensor.angle.noise", 5, "5 nC"),
        ("limits.tip_deflection", 5, "5 mm"),
    ],
)
def test_a_value_far_outside_physical_sense_draws_one_warning_that_names_it(key, value, meant):
    (warning,) = plausibility_warnings(hil.load_config("bimorph", {key: value}))
    assert warning.startswith(f"{key} is {value:g}") and meant in warning


def test_so_does_a_force_in_meganewtons():
    Path("a.csv").write_text("Time (s),Force (MN)\n0,0\n1,-5")
    forces = [{"target": "tip-force", "file": "a.csv"}, {"target": "tip-force", "kind": "step", "amplitude": "5 MN"}]
    table, step = plausibility_warnings(hil.load_config("bimorph", {"disturbances": forces}))
    assert "[0]'s peak is 5e+06 N" in table and "[1].amplitude is 5e+06 N" in step


@pytest.mark.parametrize("words", ["modes", "describe", "simulate --duration=0"])
def test_commands_give_that_warning_once_and_the_shipped_configs_draw_none(command, words):
    assert command(*words.split(), "bimorph", "--set=beam.length=50.8", "--json").err.count("warning: beam.length") == 1
    assert not any(plausibility_warnings(hil.load_config(name)) for name in ("paper", "bimorph", "laminate"))
