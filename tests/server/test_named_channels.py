"""Rigs with named channels on real links, in lockstep or waiting for late answers."""

import sys

import numpy as np
import pytest

import hil
from hil.config.names import MAX_CHANNELS
from tests.support import processes
from tests.support.named import documented, named_rig
from tests.support.own_rigs import saved
from tests.support.processes import ANY_PORT, Foreign
from tests.support.rigs import assert_same_bits, small_rig
from tests.support.threads import PATIENT, built_in, served

LINKS = ("libzmq", "direct")
TICKS = 150


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("protocol", "n", "m"),
    [(2, MAX_CHANNELS, MAX_CHANNELS), (2, 26, 27), (2, 27, 13), (2, 0, 1), (2, 1, 0), (1, 1, 1)],
)
def test_compiled_io_carries_every_value(link, protocol, n, m):
    """From 13 values an array has a longer head in msgpack, and from 27 a frame has a longer head in ZMTP."""

    def control(endpoint, stop):
        senses = {}
        with Foreign(endpoint) as peer:
            peer.join(protocol=protocol)
            while (message := peer.receive())[0] == "sense":
                _, session, tick, *senses[tick] = message
                peer.send("drive", session, tick, *(tick + index / 100 for index in range(m if protocol == 2 else 2)))
        return list(senses.values())

    run = served(named_rig(n, m, PATIENT), TICKS, link, control)
    padding = [0] * (2 - n) * (protocol == 1)
    assert run.returned == [[run.trace[f"reading_s{i}"][tick] for i in range(n)] + padding for tick in range(TICKS)]
    for index in range(m):
        assert run.trace[f"voltage_a{index}"][1:].tolist() == [tick + index / 100 for tick in range(TICKS)]
    assert run.summary["compiled_ticks"] > TICKS / 2
    assert run.summary["rejected_messages"] == 0


@pytest.mark.parametrize("link", [*LINKS, "in-process"])
@pytest.mark.parametrize(("others", "coupling"), [(1, "sampled"), (40, "implicit")])
def test_the_papers_law_finds_its_channel_behind_others(link, others, coupling):
    names = [f"other{index}" for index in range(others)]
    changes = {**PATIENT, "loop.coupling": coupling, "service.speed": 20}
    config = named_rig([*names, "angle"], [*names[:30], "angle"], changes)
    run = served(config, TICKS, link, built_in(config, link), lockstep=link != "in-process")
    assert_same_bits(run.trace, hil.simulate(config, TICKS / 1000).trace, ignoring=["missed"])
    alone = hil.simulate(small_rig({**changes, "controller.deflection": None}), TICKS / 1000).trace
    # The other channels do not change the beam, but they may change the order of the sums.
    assert run.trace["voltage_angle"] == pytest.approx(alone["voltage_angle"], rel=1e-9, abs=1e-12)
    assert not run.trace["voltage_other0"].any()
    assert run.summary["verified"] is True
    assert run.summary["compiled_ticks"] > TICKS / 2


@pytest.mark.parametrize("link", LINKS)
def test_the_manuals_controller_drives_eight_by_eight_and_the_recording_replays_bit_for_bit(link, start, command):
    flags = "--lockstep", "--duration=0.3", "--link", link, "--endpoint", ANY_PORT, *processes.PATIENT
    plant = start("serve", saved(named_rig(8, 8)), "--output=run.mcap", *flags)
    controller = start(program=[sys.executable, documented("protocol.md", "many_channels.py"), plant.endpoint()])
    summary = plant.finish()
    controller.finish()
    assert (summary["missed_replies"], summary["rejected_messages"]) == (0, 0)
    trace = hil.read_recording("run.mcap").trace
    for index in range(8):
        rate = np.diff(trace[f"reading_s{index}"]) / 0.001
        assert trace[f"voltage_a{index}"][2:].tolist() == (-rate[:-1]).tolist()
    assert summary["energy"]["port_work"] < 0
    replayed = command("replay", "run.mcap", "--json").json
    assert (replayed["identical"], replayed["ticks"]) == (True, 300)
