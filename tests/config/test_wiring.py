"""Which channels a rig has, and the refusal of parts that do not fit together."""

import json
import pickle
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest

import hil
from hil.cli.main import main
from hil.config.editor_schema import editor_schema
from hil.config.files import STARTER, shipped_configs
from hil.config.names import MAX_CHANNELS
from hil.plant.plausibility import plausibility_warnings
from tests.support.rigs import eight_by_eight, ledger_error, patch, plate, strip

LASER = {"kind": "displacement", "at": 0.05}
RESISTOR = {"patch": "inner", "resistance": 1e4}


def channels(config):
    described = hil.describe(config)
    return list(described["sensor_gain"]), list(described["actuator_gain"])


@pytest.mark.parametrize(
    ("config", "keys", "sensors", "actuators"),
    [
        ("paper", {"sensor.deflection.noise": 1e-3}, "angle deflection", "angle deflection"),
        ("bimorph", {}, "angle deflection", "angle deflection"),
        ("bimorph", {"sensor.laser": LASER}, "angle laser", "angle"),
        ("bimorph", {"sensor.laser": LASER, "sensor.angle": {}}, "laser angle", "angle"),
        ("paper", {"sensor.laser": LASER}, "angle deflection laser", "angle deflection"),
        ("paper", {"sensor.laser": LASER, "controller": None}, "laser", ""),
        ("patches", {"sensor.Z": LASER, "sensor.a": LASER}, "laser Z a", "drive"),
    ],
)
def test_a_rig_has_its_own_channels_in_order_and_those_of_the_papers_that_it_uses(config, keys, sensors, actuators):
    config = hil.load_config(config, keys)
    whole = json.loads(json.dumps(config.model_dump(mode="json", exclude_none=True)))
    for copy in (config, config.updated({}), hil.Config().updated(whole), pickle.loads(pickle.dumps(config))):
        assert channels(copy) == (sensors.split(), actuators.split())


def test_setting_a_key_of_a_channel_that_is_not_listed_keeps_the_order():
    for config, key in ((hil.load_config("paper", {"sensor.laser": LASER}), "angle"), (plate(sensor=None), "accel")):
        changed = config.updated({f"sensor.{key}.noise": 1e-9})
        assert channels(changed) == channels(config) and changed.sensor[key].noise == 1e-9


def test_a_table_of_modes_may_name_its_channels_alone_and_list_its_modes_in_any_order():
    config = plate(sensor=None, actuator=None)
    assert channels(config) == (["laser", "accel"], ["drive"])
    backwards = config.updated({"modes": config.model_dump()["modes"][::-1]})
    assert hil.response(backwards, "drive", "laser") == hil.response(config, "drive", "laser")


def test_names_keep_their_spelling_in_a_file():
    text = shipped_configs()["patches"].read_text(encoding="utf-8").replace("laser", "PSD_1a").replace("root_top", "A")
    Path("rig.toml").write_text(text.replace("[sensor.", "[SENSOR."), encoding="utf-8")
    assert "reading_PSD_1a" in hil.simulate("rig.toml", 0).trace


def test_the_largest_rig_runs_and_one_more_channel_is_refused():
    numbers = range(MAX_CHANNELS)
    patches = {f"{side}{n}": patch(side, 0.007 * n, 0.007) for n in numbers for side in ("top", "bottom")}
    noise = {"target": "voltage", "actuator": f"a{numbers[-1]}", "kind": "noise", "amplitude": 100}
    config = strip(
        100,
        patch=patches,
        actuator={f"a{n}": {"patch": f"top{n}"} for n in numbers},
        shunt={f"r{n}": {"patch": f"bottom{n}", "resistance": 1e5} for n in numbers},
        sensor={f"s{n}": {"kind": "acceleration", "at": 0.007 * n} for n in numbers},
        disturbances=[noise],
    )
    trace = hil.simulate(config, 0.05).trace
    assert trace[f"voltage_a{numbers[-1]}"][1:].all() and not trace["voltage_a0"].any()
    assert ledger_error(trace) < 1e-12
    with pytest.raises(hil.InputError, match="sensor has 65 entries; it may have at most 64"):
        config.updated({"sensor.more": LASER})


@pytest.mark.parametrize(
    ("keys", "unit", "gain", "noise"),
    [
        ({"kind": "displacement", "noise": "2 um"}, "m", 1, 2e-6),
        ({"kind": "displacement", "gain": 1000, "unit": "mm", "noise": "2 um"}, "mm", 1000, 2e-3),
        ({"kind": "displacement", "gain": "2.5 V/mm", "noise": "3 mV"}, "V", 2500, 3e-3),
        ({"kind": "acceleration", "gain": "100 mV/g"}, "V", 0.1 / 9.80665, 0),
        ({"kind": "acceleration", "noise": "1 mg"}, "m/s^2", 1, 9.80665e-3),
        ({"kind": "acceleration", "gain": 0.102, "unit": "g", "noise": "9.80665 mm/s^2"}, "g", 0.102, 1e-3),
        ({"kind": "displacement", "unit": "mm", "noise": "2 um"}, "mm", 1000, 2e-3),
        ({"kind": "acceleration", "gain": "10 pC/g"}, "C", 1e-11 / 9.80665, 0),
        ({"kind": "acceleration", "gain": "256 LSB/g", "noise": 2}, "LSB", 256 / 9.80665, 2),
        ({"kind": "acceleration", "gain": "0,1 V/g", "unit": "mV"}, "mV", 100 / 9.80665, 0),
        ({"kind": "strain", "side": "top", "unit": "µε", "noise": "2 microstrain"}, "µε", 1e6, 2),
        ({"kind": "strain", "side": "top", "gain": "5 mV/µε"}, "V", 5000, 0),
        ({"kind": "velocity", "gain": "0.2 V/(mm/s)"}, "V", 200, 0),
        ({"kind": "strain", "side": "top", "noise": "2 um/m"}, "m/m", 1, 2e-6),
        ({"kind": "velocity", "gain": 3, "noise": 0.5}, "", 3, 0.5),
    ],
)
def test_a_readings_unit_follows_from_its_kind_and_its_gain(keys, unit, gain, noise):
    config = strip(sensor={"s": {"at": 0.1, **keys}}).updated({})
    described = hil.describe(config)
    assert described["sensors"][0]["unit"] == unit
    assert (described["sensor_gain"]["s"], config.sensor.s.noise) == pytest.approx((gain, noise), 1e-12, 0)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"patch.outer.start": "520 mm"}, "patch.outer runs from 0.52 to 0.564 m, which is off the beam"),
        ({"patch.outer.start": -0.01}, "patch.outer.start is -0.01; it must be at least 0"),
        ({"patch.outer.width": 20}, "patch.outer.width is 20 m, but the beam is only 0.04 m wide there"),
        ({"patch.inner.start": "50 mm"}, "patch.root_top and patch.inner overlap on the top face, from 0.05 to 0.058"),
        ({"patch.root_top.side": "both"}, "patch.root_top and patch.root_bottom overlap on the bottom face"),
        ({"patch.inner.wiring": "series"}, "patch.inner has a wiring, but only one sheet"),
        ({"patch.inner.e31": -10}, "patch.inner has both d31 and e31"),
        ({"patch.inner.relative_permittivity": 1.5e-8}, "which seems to be in F/m"),
        ({"patch.inner.clamped_permittivity": 1500}, 'write "1500 eps0"'),
        ({"patch.inner.lenght": 1}, "did you mean patch.inner.length?"),
        ({"patch.root_top.d31": 0}, "actuator.drive.patch is root_top, which is not piezoelectric"),
        ({"shunt.r": RESISTOR | {"patch": "root_top"}}, "patch.root_top is both driven and shunted, by actuator.drive"),
        ({"shunt.r": RESISTOR, "shunt.q": RESISTOR}, "patch.inner is shunted twice, by shunt.r and shunt.q"),
        ({"shunt.r": RESISTOR, "sensor.v": {"kind": "voltage", "patch": "inner"}}, "the column shunt_voltage_r has"),
        ({"shunt.r.patch": "inner"}, "shunt.r needs a resistance or an inductance"),
        ({"shunt.r": {"channel": "angle", "resistance": 1}}, "shunt.r.channel is angle, but no layer is wired"),
        ({"sensor.v": {"kind": "voltage", "patch": "root_top"}}, "patch.root_top is both driven and open"),
        ({"sensor.q": {"kind": "charge", "patch": "root_top"}}, "so they must list the same patches"),
        (
            {"actuator.drive.patch": "iner"},
            "actuator.drive.patch: the rig has no patch named 'iner'; did you mean inner?",
        ),
        ({"actuator.drive.patch": ["inner", "inner"]}, "has the same name twice"),
        ({"actuator.drive.gain": 20}, "takes no gain; a patch has a gain_factor"),
        ({"actuator.shaker.kind": "force"}, "actuator.shaker is of kind 'force', so it needs at"),
        ({"sensor.laser.at": 550}, "sensor.laser.at is 550 m, which is off the beam"),
        (
            {"sensor.laser.kind": "strain", "sensor.laser.unit": None},
            "sensor.laser is of kind 'strain', so it needs side",
        ),
        (
            {"sensor.laser.unit": None, "sensor.laser.gain": 3, "sensor.laser.noise": "1 um"},
            "sensor.laser.noise is '1 um', but the reading has",
        ),
        ({"sensor.laser.unit": "=cmd|x"}, "sensor.laser.unit is '=cmd|x'; it must be the short name of a unit"),
        ({"sensor.laser.gain": "3 V/N"}, "sensor.laser.gain is '3 V/N'"),
        ({"sensor.laser.gain": "2.5 V/mm"}, "but the sensor's unit is 'mm'"),
        ({"sensor.laser.gain": "2.5 V/mm", "sensor.laser.unit": "LSB"}, "but the sensor's unit is 'LSB'"),
        ({"sensor.laser.gain": "2.5 V/mm", "sensor.laser.unit": [1]}, "sensor.laser.unit is [1]"),
        ({"sensor.laser.unit": "V"}, "sensor.laser.unit is 'V', which is not a unit of displacement"),
        ({"actuator.drive.patch": "[inner,outer]"}, "the names in a list need quotes"),
        ({"sensor.angel.noise": 1e-9}, "did you mean sensor.angle?"),
        ({"sensor.angle": LASER}, "angle is the name of one of the paper's channels"),
        ({"sensor.Laser": LASER}, "sensor has the names laser and Laser, which differ only in case"),
        *(
            ({"sensor": {name: LASER}}, "which is not fit for a column")
            for name in ("a b", "a,b", "1st", "é", "a\n", "")
        ),
        ({"beam.masses": [{"at": 0.6, "mass": 0.01}]}, "beam.masses[0].at is 0.6 m, which is off the beam"),
        ({"beam.modal_frequencies_hz": [51, 8]}, "beam.modal_frequencies_hz must rise"),
        ({"beam": {"length": 1, "mass_per_length": 1, "flexural_rigidity": 1}}, "is bonded to the beam's layers"),
        ({"disturbances": [{"target": "voltage", "kind": "step", "amplitude": 1}]}, "needs the name of an actuator"),
        (
            {"disturbances": [{"target": "voltage", "actuator": "driver", "kind": "step", "amplitude": "1 V"}]},
            "disturbances[0].actuator: the rig has no actuator named 'driver'; did you mean drive?",
        ),
    ],
)
def test_a_part_that_does_not_fit_is_refused_with_its_key_and_the_cause(keys, complaint):
    with pytest.raises(hil.InputError, match=re.escape(complaint)):
        hil.load_config("patches", keys)


def test_a_sensor_of_a_table_of_modes_reads_metres_by_default():
    assert plate(**{"sensor.laser": {"noise": "2 um"}}).sensor.laser.noise == 2e-6


@pytest.mark.parametrize("text", ["2000 kOhm", "2000 KΩ", "2000 Kohms", "2 MOhm", "2 MΩ", "2 megohm", "2e6 Ohm"])
def test_a_resistance_may_be_spelt_as_engineers_spell_it(text):
    assert hil.load_config("patches", {"shunt.r": RESISTOR | {"resistance": text}}).shunt.r.resistance == 2e6


def test_a_voltage_cannot_disturb_a_channel_that_has_no_actuator():
    step = {"target": "voltage", "actuator": "deflection", "kind": "step", "amplitude": 1}
    assert hil.simulate(hil.load_config("paper", {"disturbances": [step]}), 0.1).trace["voltage_deflection"].any()
    with pytest.raises(hil.InputError, match="the deflection channel is shunted or has no actuator"):
        hil.load_config("bimorph", {"disturbances": [step]})


def test_patches_may_touch_and_may_end_at_the_tip():
    touching = {"patch.inner.start": "58 mm", "patch.outer.start": "506 mm"}
    assert hil.describe(hil.load_config("patches", touching))["patches"][3]["gain"] > 0


def test_a_channel_that_a_law_drives_cannot_be_shunted():
    with pytest.raises(hil.InputError, match=r"both driven and shunted, by controller.angle and shunt.load"):
        hil.load_config("bimorph", {"shunt.load": {"channel": "angle", "resistance": 1e3}})


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"beam": {"length": 1, "mass_per_length": 1, "flexural_rigidity": 1}}, "both [beam] and [[modes]]"),
        ({"tip.mass": 0.1}, "[tip] needs a [beam]"),
        ({"controller.angle.d": 0.1}, "[controller] needs a [beam]"),
        ({"modes[1].sensors.lazer": 1}, "modes[1].sensors: the rig has no sensor named 'lazer'; did you mean laser?"),
        ({"actuator.spare": {}}, "actuator.spare is in no mode"),
        ({"sensor.laser.at": 0.1}, "sensor.laser takes no at"),
        ({"initial.mode": 3}, "[[modes]] has only 2"),
        ({"modes[0].tip": 0, "modes[1].tip": 0}, "no mode moves the tip"),
        ({"disturbances": [{"target": "tip-moment", "kind": "step", "amplitude": 1}]}, "has no tip angle"),
    ],
)
def test_what_a_table_of_modes_cannot_have_is_refused(keys, complaint):
    with pytest.raises(hil.InputError, match=re.escape(complaint)):
        plate(**keys)


def test_init_writes_a_config_whose_every_commented_line_works_and_keeps_an_existing_file(capsys):
    assert main(["init"]) == 0
    text = Path("rig.toml").read_text(encoding="utf-8")
    commands = re.findall(r"(?m)^#   hil (.*? --plot)", text)
    assert len(commands) == 3
    for command in commands:
        assert main(command.split()) == 0
    assert "warning" not in capsys.readouterr().err
    Path("all.toml").write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", text), encoding="utf-8")
    assert channels("all.toml") == (["laser", "accel"], ["drive", "shaker"])
    assert plausibility_warnings(hil.load_config("all.toml")) == []
    schema = json.loads(Path(text.splitlines()[0].removeprefix("#:schema ")).read_text(encoding="utf-8"))
    jsonschema.validate(tomllib.loads(Path("all.toml").read_text(encoding="utf-8")), schema)
    assert main(["init", "--from", "patches"]) == 2
    assert Path("rig.toml").read_text(encoding="utf-8") == text
    assert main(["init", "--from", "patches", "--overwrite"]) == 0
    assert hil.load_config("rig.toml").model_dump() == hil.load_config("patches").model_dump()


def test_the_schema_accepts_every_example_and_marks_mistakes():
    schema = editor_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    pages = [path.read_text(encoding="utf-8") for path in (Path(__file__).parents[2] / "docs").glob("*.md")]
    texts = [text for page in pages for text in re.findall(r"```toml\n(?!# )(.*?)```", page, re.DOTALL)]
    texts += [path.read_text(encoding="utf-8") for path in (STARTER, *shipped_configs().values())]
    dumps = [config.model_dump(mode="json", exclude_none=True) for config in (eight_by_eight(), plate())]
    for data in [*map(tomllib.loads, texts), *dumps]:
        validator.validate(data)
    mistakes = ["[beam]\nlenght = 1", "[sensor.a]\nkind = 'laser'", "[sensor.'a b']", "[patch.p]\nside = 'top'"]
    assert [text for text in mistakes if validator.is_valid(tomllib.loads(text))] == []
