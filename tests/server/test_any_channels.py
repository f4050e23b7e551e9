"""A rig with three sensors and one actuator, built from matrices, goes through the same code as the paper's rig."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.host.queue_logger import Warnings
from hil.link.transport.choice import plant_link
from hil.plant.channels import Channels
from hil.plant.modes import solve_modes
from hil.plots import run as run_plot
from hil.server.service import PlantService
from hil.simulation.rig import Rig
from hil.telemetry.trace import Memory
from tests.support.fake_link import AdmitAll, FakeLink, Script, serve
from tests.support.processes import ANY_PORT, PATIENCE_S, Foreign
from tests.support.rigs import assert_same_bits, small_rig
from tests.support.steered import record
from tests.support.threads import PATIENT

TICKS = 300
CONFIG = small_rig({"controller": None, "loop.coupling": "sampled", "loop.delay_ticks": 2, **PATIENT})
MODES = solve_modes(CONFIG.beam, CONFIG.tip)
SENSORS = ("root", "middle", "end")
C = MODES.outline((0.25, 0.5, 1.0))
B = MODES.outline((0.75,))[0]  # a force at three quarters of the length
CHANNELS = Channels.from_matrices(dict(zip(SENSORS, C, strict=True)), {"shaker": B}, "m")
GAINS = np.array([3.0, -20.0, -10.0])


def law(tick, readings):
    return [float(GAINS @ readings)]


def expected(volts=None, feedthrough=0.0):
    """Step the modes by a dense Crank-Nicolson solve, with V + g·Δq of the first sensor. Return q and V by row.

    With no `volts`, `law` closes the loop after the config's delay.
    """
    count, dt = len(B), CONFIG.loop.time_step
    omega, zero = np.diag(MODES.frequencies), np.zeros((count, count))
    A = np.block([[zero, omega], [-omega, zero]])
    load, first = dt * np.append(0 * B, omega @ B), np.append(C[0], 0 * B)
    coupling = feedthrough * np.outer(load, first)
    state = np.append(MODES.static_bend(CONFIG.initial.tip_deflection), 0 * B)
    readings, voltages = [C @ state[:count]], [0.0]
    for tick in range(TICKS):
        held = volts if volts is not None else law(tick, readings[tick - 2])[0] if tick >= 2 else 0.0
        identity = np.eye(2 * count) - coupling
        state = np.linalg.solve(identity - dt / 2 * A, (identity + dt / 2 * A) @ state + load * held)
        readings.append(C @ state[:count])
        voltages.append(held + feedthrough * (readings[-1][0] - readings[-2][0]))
    return np.array(readings), np.array(voltages)


def assert_matches(trace, readings, voltages):
    """The dense solve loses a few digits to the stiffest mode, which sets the tolerance."""
    assert np.column_stack([trace[f"reading_{name}"] for name in SENSORS]) == pytest.approx(readings, abs=1e-9)
    assert trace["voltage_shaker"] == pytest.approx(voltages, abs=1e-7)
    assert np.abs(trace["energy_residual"]).max() < 1e-12 * trace["beam_energy"].max()


@pytest.mark.parametrize(("coupling", "feedthrough"), [("sampled", 0.0), ("implicit", -2e3)])
def test_the_kernel_steps_it_under_either_coupling(coupling, feedthrough):
    blocks, config = [], CONFIG.updated({"loop.coupling": coupling, "loop.delay_ticks": 0})
    rig = Rig(config, lambda rows: blocks.append(rows.copy()), channels=CHANNELS)
    rig.observe()
    for _ in range(TICKS):
        rig.step([7.0], [feedthrough], missed=False)
    assert list(rig.finish()["clipped_samples"]) == list(SENSORS)
    assert_matches(dict(zip(rig.columns, np.concatenate(blocks).T, strict=True)), *expected(7.0, feedthrough))


@pytest.fixture
def run():
    Script(link := FakeLink(), law=law, hello={"protocol": 2})
    return serve(link, CONFIG, TICKS, channels=CHANNELS)


def test_the_real_time_loop_runs_it_on_the_fake_clock(run):
    assert run.summary["missed_replies"] == 0
    assert_matches(run.trace, *expected())


@pytest.mark.parametrize("link", ["libzmq", "direct"])
def test_compiled_io_carries_it_on_a_real_link(run, link):
    def control(endpoint):
        with Foreign(endpoint) as peer:
            peer.join(protocol=2)
            while (message := peer.receive())[0] == "sense":
                peer.send("drive", *message[1:3], *law(message[2], message[3:]))

    memory = Memory(TICKS, len(run.layout.columns))
    rig = Rig(CONFIG, memory.add, full=True, channels=CHANNELS)
    with ThreadPoolExecutor(1) as pool, closing(plant_link(link, ANY_PORT)) as opened:
        reports = print, Warnings(print), lambda *message: None
        service = PlantService(CONFIG, rig, opened, AdmitAll(rig), TICKS, True, threading.Event(), *reports)
        controller = pool.submit(control, opened.endpoint)
        assert service.run()["compiled_ticks"] > TICKS / 2
        controller.result(PATIENCE_S)
    assert_same_bits(memory.finish(rig.columns), run.trace)


def test_its_recording_opens_whole_and_its_plot_has_every_channel(run, monkeypatch):
    recorded = hil.read_recording(record(run, CONFIG))
    assert_same_bits(recorded.trace, run.trace)
    figures, save = [], run_plot.save_figure
    monkeypatch.setattr(run_plot, "save_figure", lambda figure, path: (figures.append(figure), save(figure, path)))
    recorded.plot("run.png")
    assert Path("run.png").stat().st_size
    curves = [line.get_ydata() for axes in figures[0].axes for line in axes.lines]
    for column in ("reading_root", "reading_middle", "reading_end", "voltage_shaker"):
        assert any(np.array_equal(curve, run.trace[column]) for curve in curves), column
