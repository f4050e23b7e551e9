import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.telemetry.histogram import Histogram
from tests.support.rigs import assert_same_bits, small_rig


def test_the_plant_and_the_controller_run_from_python(ipc):
    config, stop = small_rig({"loop.delay_ticks": 2, "service.lockstep_timeout": float("inf")}), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        controller = pool.submit(hil.run_controller, config, endpoint=ipc, stop=stop)
        try:
            run = hil.serve(config, "300 ms", endpoint=ipc, lockstep=True, require_verified=True)
        finally:
            stop.set()
    assert_same_bits(run.trace, hil.simulate(config, 0.3).trace)
    assert controller.result()["answers"] == 300


def test_a_run_saves_and_plots_itself():
    run = hil.simulate("bimorph", 0.1)
    run.save("a.npz")
    run.plot(Path("a.pdf"))
    with np.load("a.npz") as file:
        assert_same_bits(dict(file), run.trace)
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(hil.InputError, match="exists already"):
        run.save("a.npz")


@pytest.mark.parametrize(("duration", "ticks"), [("0.1 s", 100), ("20ms", 20), (np.float32(0.25), 250), (0, 0)])
def test_a_duration_may_have_a_unit(duration, ticks):
    assert hil.simulate("bimorph", duration).summary["ticks"] == ticks


@pytest.mark.parametrize("duration", ["1 m", "soon", "1", "-1 s", "", None, [1]])
def test_a_bad_duration_is_explained(duration):
    with pytest.raises(hil.InputError, match="the duration is"):
        hil.simulate("bimorph", duration)


def test_a_trace_too_long_for_memory_is_refused():
    with pytest.raises(hil.InputError, match="does not fit in memory"):
        hil.simulate("paper", 1e13)


def test_percentiles_never_flatter_and_are_within_a_percent():
    samples, histogram = np.random.default_rng(0).lognormal(11, 2, 50_000).astype(int), Histogram()
    for sample in samples.tolist():
        histogram.add(sample)
    for name, share in (("p50", 0.5), ("p99", 0.99), ("p999", 0.999), ("max", 1)):
        exact = np.quantile(samples, share, method="inverted_cdf") / 1000
        assert exact <= histogram.microseconds()[name] <= 1.01 * exact
