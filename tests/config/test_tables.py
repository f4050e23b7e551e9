"""CSV files, as people save them."""

import pickle
from pathlib import Path

import pytest

import hil
from tests.support.rigs import unit_beam

EXPECTED = [[0, 1.5], [0.25, 1.25], [1, 0.5]]


def read(text, encoding="utf-8", **keys):
    Path("profile.csv").write_bytes(text.encode(encoding))
    return unit_beam({"beam.mass_per_length": {"file": "profile.csv", **keys}}).beam.mass_per_length.table.pairs()


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n0.25,1.25\n1,0.5",
        "x,mu\r\n0,1.5\r\n0.25,1.25\r\n1,0.5\r\n,\r\n",
        "x;mu\n0;1,5\n0,25;1,25\n1;0,5\n",
        "x\tmu\n0\t1,5\n0,25\t1,25\n1\t0,5\n",
        '"x","mu"\n"0","1,5"\n"0,25","1,25"\n"1","0,5"\n',
        "# x mu\n0   1.5\n 0.25 1.25\n# a remark, too\n1 0.5\n",
        "Beam 7, measured in May\n\nx, mu,\n0, 1.5,\n\n0.25, 1.25,\n1, 5E-01,\n",
        "x (mm),mu [g/m]\n0,1500\n250,1250\n1000,500\n",
        "# x (mm), mu (kg/m)\n0,1.5\n250,1.25\n1000,0.5\n",
        "x_mm,mu_g_per_m\n0,1500\n250,1250\n1000,500\n",
        "x in µm,mu/(g/mm)\n0,1.5\n250000,1.25\n1e6,0.5\n",
        "# x_mm mu_g/m\n0 1500\n250 1250\n1000 500\n",
        "# made by a script\n# x (mm)\tmu (g/m)\n0\t1500\n250\t1250\n1000\t500\n",
        "x (mm) mu (g/m)\n0 1500\n250 1250\n1000 500\n",
        "Gauge (USB),7\nx (mm) left,mu [g/m] ch1\nrange,2\ngain,1\n0,1500\n250,1250\n1000,500\n",
        "X (MM),MU\n0,1.5\n250,1.25\n1000,0.5\n",
        "mu,x\n1.5,0\n1.25,0.25\n0.5,1\n",
        "MU (G/M);X (MM)\n1500;0\n1250;250\n500;1000\n",
        "mm,kg/m\n0,1.5\n250,1.25\n1000,0.5\n",
        "x,mu\ncm,g/m\n0,1500\n25,1250\n100,500\n",
        "# Place (mm) Mass per length (g/m)\n0\t1500\n250\t1250\n1000\t500\n",
        "Place (mm) Mass per length (g/m)\n0 1500\n250 1250\n1000 500\n",
        "x (mm)\tmu (g/m)\n0 1500\n250 1250\n1000 500\n",
        "# x_mm mu_g/m\n0,1500\n250,1250\n1000,500\n",
        "x-mm,mu {g/m}\n0,1500\n250,1250\n1000,500\n",
        "x.mm,mu:g/m\n0,1500\n250,1250\n1000,500\n",
        "x (mm) mu (kg/m)\n0,0 1,5\n250,0 1,25\n1000,0 0,5\n",
        "x mu\n0 1,5\n0,25 1,25\n1 0,5\n",
        "A beam of 1000 mm (steel)\nx,mu\n0,1.5\n0.25,1.25\n1,0.5\n",
        "Lengths in mm\nx (mm),mu\n0,1.5\n250,1.25\n1000,0.5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_form_gives_the_same_table(text, encoding):
    assert read(text, encoding) == [pytest.approx(row, rel=1e-14) for row in EXPECTED]


def test_one_of_several_columns_is_chosen_by_name():
    text = "x,EI,Mass (kg/m)\n0,9,1.5\n0.25,9,1.25\n1,9,0.5"
    assert read(text, column="mass") == EXPECTED
    for keys in ({}, {"column": "weight"}):
        with pytest.raises(hil.InputError, match=r"set column = .*'EI', 'Mass \(kg/m\)'"):
            read(text, **keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line with two columns of numbers"),
        ("0,1\n0.5,\n1,1", "line 2 has 1 values"),
        ("0,1\n0,5,1\n1,1", "line 2 has 3 values"),
        ("0,1\n0.5,n/a\n1,1", "line 2 has 'n/a'"),
        ("0,nan\n1,1", "line 1 has 'nan'"),
        ("0;1.500\n0,5;1\n1;1", "both points and commas"),
        ("x (kg),mu\n0,1\n1,1", "in the heading 'x \\(kg\\)'"),
        ("x,mu_mm\n0,1\n1,1", "'mm' looks like a unit"),
        ("x,mu\nm,mV\n0,1\n1,1", "'mV' looks like a unit"),
        ("X,MU (MG/M)\n0,1\n1,1", "milli or mega"),
        ("x,mu\nNaN,2\n0,1\n1,1", "line 2 has 'NaN'"),
        ("0,1\n#VALUE!,2\n1,1", "line 2 has '#VALUE!'"),
        (",x,mu\n0,0,1\n1,1,1", "may be a row number"),
        ('x,mu\n0,"1,200"\n1,900', "decimals or thousands"),
        ("x,mu\n0,1\n0.2,1\n0.5\t1\n1\t1", "line 4 has 1 values"),
        ("x,mu\n'0,1\n0.5,1\n1,1", 'line 2 has "\'0"'),
        ("x,mu\n0m,1\n0.5,1\n1,1", "line 2 has '0m'"),
        ("0,10³\n1,1", r"line 1 has '10\^3'"),
        ("All lengths are in mm\nx,mu\n0,1\n1,1", "'mm', which may be a column's unit"),
        ("posMm,mu\n0,1\n1,1", "'Mm' looks like a unit"),
        ("Sample,mu\n0,1\n1,1", "counts rows"),
        ("0,1\n0.7,1\n0.5,1\n1,1", "decreases from 0.7 to 0.5"),
        ("0,1\n1000,1", "from x = 0 to 1000 m; they must run from 0 to the beam's length, 1 m"),
        ("0,1\n1,-1", "is -1 at x = 1 m"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(text, message):
    with pytest.raises(hil.InputError, match=r"beam.mass_per_length .*" + message):
        read(text)


def test_a_path_is_relative_to_its_config_which_then_needs_it_no_more():
    folder = Path("my rigs")
    (folder / "données").mkdir(parents=True)
    (folder / "données" / "mu.csv").write_text("0,2\n1,1")
    text = "[beam]\nlength = 1\nflexural_rigidity = 1\nmass_per_length = { file = 'données\\mu.csv' }"
    (folder / "rig.toml").write_text(text, encoding="utf-8")
    config = hil.load_config(folder / "rig.toml")
    (folder / "données" / "mu.csv").unlink()
    assert pickle.loads(pickle.dumps(config)).updated({}) == config
    assert hil.describe(config)["mass"] == pytest.approx(1.5)
    with pytest.raises(hil.InputError, match=r"mu.csv: it cannot be read"):
        hil.load_config(folder / "rig.toml")


@pytest.mark.parametrize("time", ["t (ms)", "Timestamp (ms)"])
def test_a_row_counter_is_not_taken_for_the_time(time):
    Path("a.csv").write_text(f"index,{time},force\n0,0,0\n1,10,–5", encoding="utf-8")
    config = unit_beam({"disturbances": [{"target": "tip-force", "file": "a.csv", "column": "force"}]})
    assert config.disturbances[0].table.pairs() == [[0, 0], [0.01, -5]]


@pytest.mark.parametrize(("heading", "size"), [("accel_mg", 9.80665e-3), ("Accel (g) Z", 9.80665), ("accel_z", 1)])
def test_g_in_an_acceleration_is_gravity(heading, size):
    Path("a.csv").write_text(f"time_ms,{heading}\n0,0\n1000,1")
    config = unit_beam({"disturbances": [{"target": "base-acceleration", "file": "a.csv"}]})
    assert config.disturbances[0].table.pairs()[1] == pytest.approx([1, size])
