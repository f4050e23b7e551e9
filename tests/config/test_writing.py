"""Saving a config, and editing the text of one."""

import math
import os
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.config import writing
from hil.config.files import STARTER, shipped_configs
from hil.config.writing import edited_text, save_edited
from tests.support.own_rigs import RIGS
from tests.support.rigs import plate, random_rig, small_rig, unit_beam

SHIPPED = {name: path.read_text(encoding="utf-8") for name, path in {**shipped_configs(), "starter": STARTER}.items()}
LOAD = {"target": "tip-force", "file": "data/load.csv"}
OTHERS = {
    "empty": hil.Config,
    "random": lambda: random_rig(3),
    "no limits": lambda: small_rig({"limits": {"tip_deflection": math.inf}, "service.timeout": math.inf}),
    "a mode at rest": lambda: small_rig({"initial": {"mode": 2, "tip_deflection": 0.0}}),
    "a law of defaults": lambda: small_rig({"controller": {"angle": {}}}),
    "profiles": lambda: unit_beam(
        {
            "beam.mass_per_length": {"steps": [[0, 1.0], [0.5, 2.0]]},
            "beam.flexural_rigidity": {"taper": [1.0, 0.5]},
            "beam.modal_damping": np.linspace(0, 0.1, 50),
            "initial.velocity": 0.0,
        }
    ),
    "units of readings": lambda: plate(
        **{"sensor.laser": {"gain": "2 V/mm", "noise": "1 mV"}, "sensor.accel.unit": "g", "loop.seed": 2**63}
    ),
}
TEXT = """# My rig

format = 1

# The beam
[Beam]  # measured twice
Length = "50 mm"  # with a ruler
mass-per-length = 1
flexural_rigidity = { taper = ["2 N m^2", "1 N m^2"] }
# elements = 20

# The law
[controller.Angle]
d = 0.1

# The loop
[loop]
Time-Step = "1 ms"
# the end
"""


def write_load(rows=3):
    Path("data").mkdir()
    lines = [f"{row},{math.sin(row)!r},{row % 7}" for row in range(rows)]
    Path("data/load.csv").write_text("\n".join(["time (ms),force (mN),other", *lines]), encoding="utf-8")


def comments(text):
    return re.findall(r"#.*", text)


@pytest.mark.parametrize("name", [*shipped_configs(), *RIGS, *OTHERS])
def test_a_saved_config_loads_back_equal(name):
    config = hil.load_config(name) if name in SHIPPED else (RIGS | OTHERS)[name]()
    config.save("rig.toml")
    loaded = hil.load_config("rig.toml")
    assert loaded.model_dump_json() == config.model_dump_json()
    assert loaded == config
    assert hash(loaded) == hash(config)


def test_configs_with_another_value_or_order_differ():
    assert plate() != plate(**{"loop.seed": 1})
    assert plate() != plate(sensor={"accel": {"kind": "acceleration"}, "laser": {"kind": "displacement"}})


def test_a_saved_config_is_laid_out_for_a_person():
    law = {"A": [[-1, 0], [0, -2.5]], "b": [1, 1], "c": [1, 1], "k": 0}
    unit_beam({"controller.angle": law, "sensor.angle.adc.range": 2, "tip.mass": 0}).save(Path("rig.toml"))
    assert Path("rig.toml").read_text(encoding="utf-8").split("\n\n") == [
        "format = 1",
        "[beam]\nlength = 1.0\nmass_per_length = 1.0\nflexural_rigidity = 1.0",
        "[sensor.angle]\nadc = { range = 2.0 }",
        "[controller.angle]\nA = [\n  [-1.0, 0.0],\n  [0.0, -2.5],\n]\nb = [1.0, 1.0]\nc = [1.0, 1.0]\n",
    ]


@pytest.mark.parametrize(("rows", "files"), [(3, 1), (5000, 2)])
def test_a_table_from_a_file_goes_with_the_config(rows, files):
    write_load(rows)
    config = small_rig({"disturbances": [LOAD | {"column": "force"}]})
    Path("first").mkdir()
    config.save("first/rig.toml")
    Path("data/load.csv").unlink()
    moved = Path("first").rename("second")
    assert hil.load_config(moved / "rig.toml") == config
    assert len(list(moved.iterdir())) == files


def test_a_file_is_replaced_only_on_request_and_only_whole(monkeypatch):
    plate().save("rig.toml")
    with pytest.raises(hil.InputError, match=r"exists already.*overwrite=True"):
        small_rig().save("rig.toml")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(hil.HilError, match="No space left"):
        patch.setattr(os, "fsync", full_disk)
        small_rig().save("rig.toml", overwrite=True)
    assert list(Path().iterdir()) == [Path("rig.toml")]
    assert hil.load_config("rig.toml") == plate()
    small_rig().save("rig.toml", overwrite=True)
    assert hil.load_config("rig.toml") == small_rig()


@pytest.mark.parametrize(
    ("path", "cause"), [("rig.json", "must be .toml"), ("absent/rig.toml", "its folder"), (None, "name of a file")]
)
def test_a_bad_path_is_explained(path, cause):
    with pytest.raises(hil.InputError, match=cause):
        plate().save(path)


@pytest.mark.parametrize("name", SHIPPED)
def test_no_override_changes_no_letter(name):
    assert edited_text(SHIPPED[name], {}) == SHIPPED[name]


@pytest.mark.parametrize(
    ("overrides", "old", "new"),
    [
        ({"beam.length": 0.0625}, '"50 mm"', '"62.5 mm"'),
        ({"beam.length": 0.1 / 3}, '"50 mm"', "0.03333333333333333"),
        ({"beam.length": "2 in"}, '"50 mm"', '"2 in"'),
        ({"beam.mass_per_length": np.float64(2.5)}, "length = 1\n", "length = 2.5\n"),
        ({"beam.flexural_rigidity.taper[1]": 0.5}, '"1 N m^2"', '"0.5 N m^2"'),
        ({"loop.delay_ticks": 2}, '"1 ms"\n', '"1 ms"\ndelay_ticks = 2\n'),
        ({"controller.angle.k": 2.0}, "d = 0.1\n", "d = 0.1\nk = 2.0\n"),
        ({"controller.angle": {"k": 2.0, "d": None}}, "d = 0.1\n", "k = 2.0\n"),
        ({"controller.deflection.d": 1}, "d = 0.1\n", "d = 0.1\n\n[controller.deflection]\nd = 1\n"),
        ({"controller": None}, "# The law\n[controller.Angle]\nd = 0.1\n\n", ""),
        ({"controller.angle": None}, "# The law\n[controller.Angle]\nd = 0.1\n\n", ""),
        ({"beam.mass_per_length": None}, "mass-per-length = 1\n", ""),
        ({"tip.mass": None}, "", ""),
        (
            {"feedback.lq": {"sensors": ["a"], "A": np.eye(2)}},
            '"1 ms"\n',
            '"1 ms"\n\n[feedback.lq]\nsensors = ["a"]\nA = [\n  [1.0, 0.0],\n  [0.0, 1.0],\n]\n',
        ),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_an_edit_changes_only_its_own_text(overrides, old, new, ending):
    assert edited_text(TEXT.replace("\n", ending), overrides) == TEXT.replace(old, new).replace("\n", ending)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("bimorph", {"beam.layers[1].thickness": 1.5e-4, "tip.mass": 0.0125, "beam.layers[0].density": 7e3}),
        ("bimorph", {"beam.layers[1]": None, "beam.rayleigh.mass": 0.1, "beam.masses": [{"at": 0.01, "mass": 1e-3}]}),
        ("bimorph", {"beam.layers[3]": {"material": "brass", "thickness": 1e-4}, "controller.angle": {"d": 1e-5}}),
        ("bimorph", {"disturbances[0]": {"target": "tip-force", "table": [[0, 1.0], [1, 2.0]]}}),
        ("laminate", {"trajectory.waypoints[1]": None, "sensor.angle.adc.bits": 12, "disturbances": []}),
        ("laminate", {"trajectory.waypoints[3]": {"duration": 1, "tip_angle": 0}, "sensor.angle.adc.bits": None}),
        ("laminate", {"sensor.angle": {}, "sensor.laser": {"kind": "displacement", "at": 0.1}}),
        ("paper", {"controller.angle": {"A": [[-1.0]], "b": [1.0], "c": [2.0]}, "controller.deflection.A[0][0]": -2}),
        ("patches", {"patch.inner": None, "shunt.load": {"patch": "outer", "resistance": 1e4}, "limits": {}}),
        ("patches", {"sensor": {"new": {"kind": "velocity", "at": 0.1}, "laser": {"kind": "velocity", "at": 0.5}}}),
    ],
)
def test_an_edited_copy_holds_the_overrides_and_keeps_the_comments(name, overrides):
    save_edited(name, overrides, "rig.toml")
    assert hil.load_config("rig.toml") == hil.load_config(name, overrides)
    removed = comments(re.search(r"\[patch.inner\].*", SHIPPED[name])[0]) if "patch.inner" in overrides else []
    assert comments(Path("rig.toml").read_text("utf-8")) == [
        one for one in comments(SHIPPED[name]) if one not in removed
    ]


@pytest.mark.parametrize(
    "text",
    [
        "# mine\nloop.time_step = 1\nsensor.angle.noise = 1",
        "# mine\nloop = { time_step = 1 }\nsensor = { angle = { noise = 1 } }",
        "[sensor.angle]\nnoise = 1 # mine\n[loop]\ntime_step = 1\n[sensor.angle.adc]\nrange = 1",
        "[loop]\n  time_step = 1 # mine\n[sensor]\n  angle.noise = 1\n",
    ],
)
def test_every_way_to_write_a_table_can_be_edited(text):
    overrides = {"loop.seed": 3, "sensor.angle.adc": {"range": 2}, "sensor.deflection.noise": 2, "tip.mass": 1}
    edited = edited_text(text, overrides)
    sensors = {"angle": {"noise": 1, "adc": {"range": 2}}, "deflection": {"noise": 2}}
    assert tomllib.loads(edited) == {"loop": {"time_step": 1, "seed": 3}, "sensor": sensors, "tip": {"mass": 1}}
    assert comments(edited) == ["# mine"]


def test_a_new_sensor_comes_last_even_if_the_sensors_are_not_together():
    text = "[sensor.b]\nat = 1\n\n[loop]\nseed = 1\n\n# mine\n[sensor.a]\nat = 2\n"
    assert edited_text(text, {"sensor.c.at": 3}) == f"{text}\n[sensor.c]\nat = 3\n"


def test_an_edited_copy_finds_its_files_from_another_folder():
    write_load()
    for folder in ("rigs", "out/deep"):
        Path(folder).mkdir(parents=True)
    absolute = Path("data/load.csv").resolve()
    loads = "".join(
        f"[[disturbances]]\ntarget = 'tip-force'\nFile = '{file}'\ncolumn = 'force'\n"
        for file in ("..\\data\\load.csv", absolute)
    )
    Path("rigs/a.toml").write_text(f"#:schema ./schema.json\n{TEXT}{loads}", encoding="utf-8")
    save_edited("rigs/a.toml", {"disturbances[2]": LOAD | {"column": "other"}, "beam.length": 0.06}, "out/deep/b.toml")
    text = Path("out/deep/b.toml").read_text(encoding="utf-8")
    assert re.findall(r"(?i)file = .(.*).", text) == ["../../data/load.csv", str(absolute), "../../data/load.csv"]
    assert text.startswith("#:schema ../../rigs/schema.json\n")
    assert 'Length = "60 mm"' in text


def test_an_edit_that_means_something_else_gives_way_to_the_plain_writer(monkeypatch):
    monkeypatch.setattr(writing, "with_data", lambda text, data: text)
    save_edited("bimorph", {"tip.mass": 0.02}, "rig.toml")
    assert hil.load_config("rig.toml").tip.mass == 0.02
    assert list(Path().iterdir()) == [Path("rig.toml")]


def test_a_bad_edit_writes_nothing():
    with pytest.raises(hil.InputError, match=r"did you mean tip\.mass"):
        save_edited("bimorph", {"tip.mas": 0.02}, "rig.toml")
    with pytest.raises(hil.InputError, match="not valid TOML"):
        edited_text("length = 1 m", {})
    with pytest.raises(hil.InputError, match="cannot be written in a TOML file"):
        edited_text(TEXT, {"tip.mass": 1j})
    assert not list(Path().iterdir())
