from pathlib import Path

import numpy as np
import pytest
from scipy.signal import chirp

import hil
from tests.support.rigs import ledger_error, unit_beam

DT = 1e-3
MIDDLES = (np.arange(1000) + 0.5) * DT


def disturbed(*disturbances, duration=1, **beam):
    overrides = {"beam.elements": 10, "loop": {"time_step": DT, "integrator": "exponential"}, **beam}
    trace = hil.simulate(unit_beam({**overrides, "disturbances": disturbances}), duration).trace
    assert ledger_error(trace) < 1e-11
    return trace


def force(**keys):
    return disturbed({"target": "tip-force", **keys})["disturbance_force"][1:]


@pytest.mark.parametrize(
    ("target", "angle", "deflection"),
    [("tip-force", 1 / 2, 1 / 3), ("tip-moment", 1, 1 / 2), ("base-acceleration", -1 / 6 - 0.25, -1 / 8 - 0.5 / 3)],
)
def test_a_steady_load_bends_the_beam_as_the_handbook_says(target, angle, deflection):
    step = {"target": target, "kind": "step", "amplitude": 1}
    trace = disturbed(step, duration=30, **{"beam.damping_ratio": 0.7, "tip.mass": 0.5})
    assert (trace["tip_angle"][-1], trace["tip_deflection"][-1]) == pytest.approx((angle, deflection), rel=1e-10)


def test_an_impulse_gives_a_heavy_tip_its_momentum():
    trace = disturbed({"target": "tip-force", "kind": "impulse", "amplitude": 2, "start": 0.29}, **{"tip.mass": 1e4})
    assert np.flatnonzero(trace["disturbance_force"]).tolist() == [291]
    assert trace["beam_energy"][-1] == pytest.approx(2**2 / 2 / 1e4, rel=1e-4)


def test_a_step_starts_and_stops_on_whole_ticks_and_sources_add():
    steps = [{"target": "tip-force", "kind": "step", "amplitude": 1, "start": t, "duration": 0.3} for t in (0.07, 0.29)]
    assert (
        disturbed(*steps)["disturbance_force"][1:].tolist() == [0] * 70 + [1] * 220 + [2] * 80 + [1] * 220 + [0] * 410
    )


def test_sines_and_chirps_are_sampled_in_the_middle_of_each_tick():
    sine = force(kind="sine", amplitude=2, frequency_hz=7, phase="30 deg")
    assert sine == pytest.approx(2 * np.sin(2 * np.pi * 7 * MIDDLES + np.pi / 6), abs=1e-12)
    sweep = force(kind="chirp", amplitude=1, frequency_hz=5, end_frequency_hz=200, duration=1)
    assert sweep == pytest.approx(chirp(MIDDLES, 5, 1, 200, phi=-90), abs=1e-11)


def test_noise_has_its_amplitude_as_its_standard_deviation():
    assert force(kind="noise", amplitude=3).std() == pytest.approx(3, rel=4 / np.sqrt(2000))


def test_a_file_is_interpolated_and_a_pulse_within_a_tick_keeps_its_impulse():
    Path("hit.csv").write_text("t (ms),F (kN)\n0,0\n100,0.1\n100,0\n200.2,0\n200.3,5\n200.4,0")
    found = force(file="hit.csv", start=0.1)
    assert found[100:200] == pytest.approx(1000 * MIDDLES[:100])
    assert found[300] * DT == pytest.approx(0.5) and np.count_nonzero(np.round(found, 9)) == 101


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "sine", "amplitude": 1}, "needs frequency_hz"),
        ({"kind": "step", "amplitude": 1, "frequency_hz": 1}, "takes no frequency_hz"),
        ({"kind": "sine", "amplitude": 1, "frequency_hz": 500}, "only frequencies below 500 Hz"),
        ({"kind": "step", "amplitude": 1, "duration": 1e-4}, "rounds to no tick"),
        ({"kind": "table"}, "needs a table or a file"),
        ({"table": [[-1, 0], [1, 1]]}, "must start at 0 or later"),
        ({"target": "tip", "kind": "step", "amplitude": "1 N"}, "it must be 'tip-moment', 'tip-force', 'base-"),
    ],
)
def test_an_unusable_disturbance_is_refused(keys, message):
    with pytest.raises(hil.InputError, match=r"disturbances\[0\].*" + message):
        force(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "impulse", "amplitude": 1},
        {"kind": "step", "amplitude": 1, "duration": 0.1},
        {"kind": "sine", "amplitude": 1, "frequency_hz": 17, "duration": 0.1},
        {"kind": "chirp", "amplitude": 1, "frequency_hz": 5, "end_frequency_hz": 50, "duration": 0.3},
        {"table": [[0, 0], [0.05, 1], [0.2, 0.5]]},
    ],
    ids=lambda keys: keys.get("kind", "table"),
)
def test_a_repeated_disturbance_equals_its_copies_written_out(keys):
    copies = [{"target": "tip-force", "start": start, **keys} for start in (0.05, 0.35, 0.65, 0.95)]
    expected = disturbed(*copies)["disturbance_force"][1:]
    assert force(start=0.05, repeat=0.3, **keys).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"kind": "step", "amplitude": 1, "repeat": 1}, "never ends"),
        ({"kind": "step", "amplitude": 1, "duration": 2, "repeat": 1}, "lasts 2 s, but repeats every 1 s"),
        ({"table": [[0, 0], [2, 1]], "repeat": 1}, "lasts 2 s, but repeats every 1 s"),
        ({"kind": "impulse", "amplitude": 1, "repeat": "0.1 ms"}, "rounds to no tick"),
    ],
)
def test_a_repeat_that_cannot_be_kept_is_refused(keys, complaint):
    with pytest.raises(hil.InputError, match=complaint):
        force(**keys)
