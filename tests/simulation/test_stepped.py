"""`hil.Plant`, stepped by hand."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest

import hil
from tests.support.own_rigs import RIGS, shunted_rig, voltage
from tests.support.rigs import assert_same_bits, eight_by_eight, plate, small_rig

SHAKE = {"target": "tip-force", "kind": "noise", "amplitude": 0.01}


def noisy_rig(**overrides):
    chain = {"actuator.drive.bandwidth_hz": 100.0, "sensor.laser.leakage_time": 1.0, "loop.delay_ticks": 3}
    return shunted_rig(**{"disturbances": [SHAKE], **chain, **overrides})


def drive(plant, ticks):
    """Feed the first reading back to the only actuator, and return the trace."""
    readings = plant.readings
    for _ in range(ticks):
        readings = plant.step(-3 * readings[0])
    return plant.trace


def without_total(trace):
    return {name: values for name, values in trace.items() if name != "total_energy"}


def assert_close(trace, expected):
    """The law by hand rounds differently from the kernel's. The residual is rounding alone, so it is left out."""
    assert list(trace) == list(without_total(expected))
    for name in trace.keys() - {"energy_residual"}:
        np.testing.assert_allclose(trace[name], expected[name], 0, 1e-9 * np.abs(expected[name]).max(), err_msg=name)


@pytest.mark.parametrize("delay", [0, 1, 2, 3, 4, 7])
def test_the_papers_law_by_hand_gives_the_simulated_trace(delay):
    """On each channel Θ = k·y + (d + c/(s + p))·ẏ by the trapezoidal rule, as docs/protocol.md gives it."""
    config = small_rig({"loop.delay_ticks": delay})
    k, d, p, c, dt = 0.01, 0.02, 1.0, 10.0, 1e-3
    plant = hil.Plant(config)
    y = last = plant.reset()
    state = np.zeros(2)
    for _ in range(2500):
        state = (state * (1 - p * dt / 2) + y - last) / (1 + p * dt / 2)
        y, last = plant.step(-(k * y + c * state + d * (y - last) / dt)), y
    assert_close(plant.trace, hil.simulate(config, 2.5).trace)


def test_under_implicit_coupling_a_feedthrough_acts_within_the_tick():
    """The law k·y + d·ẏ at the middle of a tick is k·y + (k/2 + d/Δt)·Δy."""
    k, d, dt = 0.3, 0.02, 1e-3
    law = {"k": k, "d": d}
    config = small_rig({"loop.coupling": "implicit", "controller": {"angle": law, "deflection": law}})
    plant = hil.Plant(config, feedthrough=[-(k / 2 + d / dt)] * 2)
    readings = plant.reset()
    for _ in range(300):
        readings = plant.step(-k * readings)
    assert_close(plant.trace, hil.simulate(config, 0.3).trace)


def test_with_no_feedthrough_implicit_coupling_holds_the_voltages():
    plants = [hil.Plant(small_rig({"loop.coupling": coupling})) for coupling in ("implicit", "sampled")]
    for plant in plants:
        for _ in range(50):
            plant.step(-0.1 * plant.readings)
    assert_close(*(plant.trace for plant in plants))


@pytest.mark.parametrize("name", [*RIGS, "laminate"])
def test_zero_volts_give_the_open_loop_with_its_disturbances_and_moves(name):
    config = RIGS[name]() if name in RIGS else hil.load_config(name)
    idle = config.updated({"controller": None, "feedback": None})
    expected = hil.simulate(idle, 4000 * config.loop.time_step)
    plant = hil.Plant(config)
    for _ in range(4000):
        readings = plant.step([0] * len(plant.actuators))
    assert list(plant.trace) == list(without_total(expected.trace))
    assert_same_bits(plant.trace, without_total(expected.trace))
    assert list(readings) == [values[-1] for key, values in expected.trace.items() if key.startswith(("rea", "cha"))]


def test_a_step_of_volts_is_the_same_as_a_disturbance_that_starts_after_the_delay():
    plant = hil.Plant(noisy_rig())
    for _ in range(100):
        plant.step(70.0)
    disturbed = noisy_rig(disturbances=[SHAKE, voltage("drive", amplitude=70.0, start=3e-3)])
    assert_same_bits(plant.trace, without_total(hil.simulate(disturbed, 0.1).trace))


def test_a_plant_says_what_it_is():
    plant = hil.Plant("patches")
    assert plant.reset() == pytest.approx([13.0])
    plant.step(0)
    plant.step(0)
    assert (plant.sensors, plant.sensor_units, plant.actuators) == (["laser"], ["mm"], ["drive"])
    assert (plant.tick, plant.time, plant.time_step) == (2, 0.02, 0.01)
    assert plant.units["voltage_drive"] == "V"
    assert repr(plant) == "<Plant at tick 2, sensors ['laser'], actuators ['drive']>"


def test_a_reset_repeats_the_run_and_leaves_earlier_results_alone():
    plant = hil.Plant(noisy_rig())
    first_readings = plant.reset()
    first = drive(plant, 1500)
    kept = copy.deepcopy(first)
    plant.reset(seed=9)
    drive(plant, 1100)
    np.testing.assert_array_equal(plant.reset(), first_readings)
    assert_same_bits(drive(plant, 1500), kept)
    assert_same_bits(first, kept)


def test_a_seed_is_the_configs_seed():
    plant = hil.Plant(noisy_rig())
    usual = drive(plant, 50)
    plant.reset(seed=np.int64(7))
    assert_same_bits(drive(plant, 50), drive(hil.Plant(noisy_rig(**{"loop.seed": 7})), 50))
    assert plant.trace["reading_laser"][0] != usual["reading_laser"][0]


@pytest.mark.parametrize("seed", [-1, 1.5, "7", True, 2**70])
def test_a_bad_seed_resets_nothing(seed):
    plant = hil.Plant(plate())
    plant.step(0)
    with pytest.raises(hil.InputError, match="seed is"):
        plant.reset(seed=seed)
    assert plant.tick == 1


def test_the_readings_belong_to_the_caller():
    plant, untouched = hil.Plant(noisy_rig()), hil.Plant(noisy_rig())
    first = plant.step(1)
    second = plant.step(1)
    np.testing.assert_array_equal(first, untouched.step(1))
    second[:] = np.nan
    np.testing.assert_array_equal(plant.readings, untouched.step(1))


@pytest.mark.parametrize(
    "volts",
    [
        [1, 2],
        (1.0, 2),
        np.array([1, 2], np.float32),
        np.array([[1.0], [2.0]]),
        np.arange(1.0, 3, 0.5)[::2],
        range(1, 3),
    ],
)
def test_volts_may_have_any_usual_form(volts):
    plant = hil.Plant(small_rig())
    plant.step(volts)
    assert [plant.trace[f"voltage_{name}"][1] for name in plant.actuators] == [1, 2]


@pytest.mark.parametrize(
    ("volts", "cause"),
    [
        (1.0, "has 1 value; give one number for each actuator: angle, deflection"),
        ([1, 2, 3], "has 3 values"),
        ([], "has 0 values"),
        ([1.0, np.nan], "at tick 1, volts has nan for deflection"),
        (np.array([-np.inf, 0]), "-inf for angle"),
        *(
            (volts, "not a list, tuple or array of real numbers")
            for volts in (
                "12",
                b"12",
                ["1", "2"],
                None,
                [1, None],
                [1j, 0],
                [[1], 2],
                {1, 2},
                {"angle": 1},
                iter([1, 2]),
            )
        ),
    ],
)
def test_bad_volts_are_named_and_change_nothing(volts, cause):
    plant, untouched = (hil.Plant(small_rig({"loop.delay_ticks": 1})) for _ in range(2))
    plant.step([1, 2])
    with pytest.raises(hil.InputError, match=cause):
        plant.step(volts)
    plant.step([3, 4])
    untouched.step([1, 2])
    untouched.step([3, 4])
    assert_same_bits(plant.trace, untouched.trace)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: hil.Plant(eight_by_eight()).step(np.zeros((2, 4))), "a matrix of shape"),
        (lambda: hil.Plant(RIGS["no actuator"]()).step(1), "the rig has no actuator"),
        (lambda: hil.Plant(small_rig({"loop": None})), r"there is no \[loop\]"),
        (lambda: hil.Plant("bimorf"), "did you mean bimorph"),
        (lambda: hil.Plant(plate(), max_rows=0), "max_rows is 0"),
        (lambda: hil.Plant(small_rig(), feedthrough=[1, 1]), 'needs loop.coupling = "implicit"'),
        (lambda: hil.Plant("paper", feedthrough=[1]), "feedthrough is .1., which has 1 value"),
        (lambda: hil.Plant("paper", feedthrough=[1, np.nan]), "feedthrough has nan for deflection"),
        (lambda: hil.Plant(plate(**{"loop.coupling": "implicit"}), feedthrough=1), "no sensor is paired"),
    ],
)
def test_other_mistakes_are_named(make, cause):
    with pytest.raises(hil.InputError, match=cause):
        make()


def test_a_tripped_plant_keeps_its_trace_until_a_reset():
    plant = hil.Plant(small_rig({"limits.tip_deflection": 1.5}))
    with pytest.raises(hil.TrippedError, match=r"limits.tip_deflection is 1.5; call reset"):
        for _ in range(1000):
            plant.step([0, 100])
    with pytest.raises(hil.TrippedError):
        plant.step([0, 0])
    tip = plant.trace["tip_deflection"]
    assert tip[-2] <= 1.5 < tip[-1]
    assert plant.to_run().summary["stop_reason"] == "tripped"
    plant.reset()
    plant.step([0, 0])
    assert plant.trip_cause is None


@pytest.mark.parametrize("rows", [1, 700, 1500])
def test_max_rows_keeps_the_latest_rows(rows):
    whole, brief = hil.Plant(noisy_rig()), hil.Plant(noisy_rig(), max_rows=rows)
    for ticks in (5, 1, 1023, 1024, 4000, 1):
        expected = {name: values[-rows:] for name, values in drive(whole, ticks).items()}
        assert_same_bits(drive(brief, ticks), expected)


def test_max_rows_keeps_memory_from_growing():
    plant = hil.Plant(plate(), max_rows=10)
    tracemalloc.start()
    try:
        drive(plant, 30_000)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 30_000 * len(plant.units) * 8 / 10  # a tenth of the whole trace


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda plant: pickle.loads(pickle.dumps(plant))])
def test_a_copy_goes_on_from_the_same_tick_by_itself(duplicate):
    plant = hil.Plant(noisy_rig())
    plant.reset(seed=3)
    drive(plant, 40)
    other = duplicate(plant)
    assert other.to_run().summary == plant.to_run().summary
    ahead = drive(other, 60)
    assert plant.tick == 40
    assert_same_bits(drive(plant, 60), ahead)


def test_the_steps_so_far_are_a_run():
    plant = hil.Plant(plate())
    for _ in range(100):
        plant.step(0)
    run = plant.to_run()
    plant.step(0)
    run.save("steps.npz")
    expected = hil.simulate(plate(), 0.1)
    assert run.summary["energy"] == expected.summary["energy"] | {"total": None}
    with np.load("steps.npz") as file:
        assert_same_bits(dict(file), without_total(expected.trace))
