"""The ring, the threads that empty it, and what is made of a column to draw it."""

import threading

import numpy as np
import pytest

from hil.server.stream.process import SinkThread
from hil.telemetry.histogram import Histogram
from hil.telemetry.ring import Ring
from hil.telemetry.signals import spectrum, thinned
from tests.support.processes import until


def numbered(first, end):
    return np.arange(first, end, dtype=float)[:, None].repeat(3, axis=1)


class Sink:
    def __init__(self):
        self.ticks, self.notes, self.entered, self.free = [], [], threading.Event(), threading.Event()

    def add(self, rows):
        self.entered.set()
        self.free.wait()
        self.ticks += rows[:, 0].tolist()

    def add_message(self, topic, payload):
        self.notes.append((len(self.ticks), payload))

    def keep_current(self):
        pass

    close = keep_current


def test_a_reader_gets_every_row_that_has_not_been_written_over():
    ring, random, written = Ring(3, 16), np.random.default_rng(0), 0
    view = Ring(3, 16, ring.descriptor)
    for count in random.integers(1, 17, 200):
        ring.add(numbered(written, written := written + count))
        first = random.integers(max(written - 30, 0), written)
        assert view.read(first, view.written).tolist() == numbered(max(first, written - 16), written).tolist()


def test_a_blocked_sink_holds_up_neither_the_writer_nor_another_and_its_losses_are_counted():
    ring, blocked, other = Ring(3, 100), Sink(), Sink()
    other.free.set()
    threads = SinkThread("output", ring, blocked, ("events",)), SinkThread("stream", ring, other, ())
    for first in range(0, 400, 40):
        ring.add(numbered(first, first + 40))
        until(lambda: blocked.entered.is_set() and len(other.ticks) == first + 40)  # noqa: B023
    assert [thread.lost for thread in threads] == [260, 0]
    blocked.free.set()
    assert all(thread.finish(lambda: [("events", "ended")]) for thread in threads)
    assert blocked.ticks == [*range(40), *range(300, 400)] and blocked.notes == [(140, "ended")]
    assert [thread.lost for thread in threads] == [260, 0] and other.ticks == [*range(400)]


def test_a_sink_that_stays_blocked_is_given_up(monkeypatch):
    monkeypatch.setattr("hil.server.stream.process._STUCK_S", 0.05)
    ring, blocked = Ring(3, 100), Sink()
    ring.add(numbered(0, 5))
    assert not SinkThread("output", ring, blocked, ()).finish(list)
    blocked.free.set()


def test_the_histograms_bins_hold_each_sample():
    histogram, samples = Histogram(), np.random.default_rng(0).lognormal(11, 1.5, 5000).astype(int)
    for sample in samples.tolist():
        histogram.add(sample)
    bins = histogram.bins()
    exact = np.histogram(samples / 1000, bins["edges_us"])[0]
    assert sum(bins["counts"]) == 5000 and np.abs(np.cumsum(bins["counts"] - exact)).max() < 15  # buckets are 1% wide


def test_thinning_keeps_a_single_ticks_peak():
    values = np.zeros(100_001)
    values[[12_345, 100_000]] = 7, -3
    time, kept = thinned(np.arange(len(values)), values, 200)
    assert (len(kept), kept.max(), kept.min()) == (200, 7, -3) and abs(time[kept.argmax()] - 12_345) <= 1001


@pytest.mark.parametrize("length", [4096, 300_000])
def test_the_spectrum_gives_a_sines_frequency_and_amplitude(length):
    frequencies, amplitudes = spectrum(5 + 0.3 * np.sin(2 * np.pi * 125 * np.arange(length) / 1000), 1e-3)
    assert (frequencies[amplitudes.argmax()], amplitudes.max()) == pytest.approx((125, 0.3), rel=0.01)
