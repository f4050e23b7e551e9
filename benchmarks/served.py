"""Runs of the `hil` command as a user starts them, and the empty loop that they are held against."""

import json
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.reader import make_reader
from mcap.records import Chunk

from hil.diagnostics.idle_loop import idle_loop_shares
from hil.host.realtime import RealtimeSettings, realtime_settings, usable_cpus

Summary = dict[str, Any]

HIL = (sys.executable, "-m", "hil")
CPU = usable_cpus()[-1]
SHAKEN = '--set=disturbances=[{ target = "tip-force", kind = "noise", amplitude = 0.01 }]'  # it compresses badly


def serve(
    link: str,
    endpoint: str,
    rate: float,
    duration: float,
    options: Sequence[str],
    meanwhile: Callable[[int], None] = lambda plant: None,
    config: str = "bimorph",
    own: Sequence[str] = (),
) -> Summary:
    """Serve a shaken rig to its controller, on one core. `meanwhile` is given the plant's process id.

    `own` is the command of another controller. It gets the endpoint as its last argument, and may use any core.
    """
    shared = [config, f"--link={link}", f"--endpoint={endpoint}", f"--cpu={CPU}"]
    words = ["serve", *shared, f"--duration={duration}", f"--set=loop.time_step={1 / rate}", SHAKEN, "--json"]
    quiet: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        plant = stack.enter_context(subprocess.Popen([*HIL, *words, *options], **quiet))
        stack.callback(plant.kill)
        if link != "in-process":
            controller = [*own, endpoint] if own else [*HIL, "controller", *shared]
            stack.callback(stack.enter_context(subprocess.Popen(controller, **quiet)).kill)
        meanwhile(plant.pid)
        summary: Summary = json.loads(plant.communicate()[0])
    if "ticks" not in summary:
        sys.exit(summary["error"])
    return summary


def missed_share(summary: Summary) -> float:
    """A tick that both began late and lacked its answer counts twice."""
    return float(min((summary["missed_replies"] + summary["overruns"]) / summary["ticks"], 1))


def idle_loop(rates: Sequence[float], duration: float) -> tuple[list[float], float]:
    with realtime_settings(RealtimeSettings(CPU), None, print):
        return idle_loop_shares(rates, duration)


def rows_in_order(path: Path) -> int:
    """How many of a recording's rows, from the first on, are the tick that they should be."""
    count = 0
    with path.open("rb") as file:
        summary = make_reader(file).get_summary()
        assert summary
        samples = next(number for number, channel in summary.channels.items() if channel.topic == "samples")
        for index in (one for one in summary.chunk_indexes if samples in one.message_index_offsets):
            file.seek(index.chunk_start_offset + 9)
            data = zstandard.decompress(Chunk.read(ReadDataStream(file)).data)
            # A message has 31 bytes of head, and then the tick's tag and its value.
            layout = {
                "names": ["tick"],
                "formats": ["<i8"],
                "offsets": [32],
                "itemsize": 9 + int.from_bytes(data[1:9], "little"),
            }
            ticks = np.frombuffer(data, np.dtype(layout))["tick"]  # type: ignore[call-overload]
            if not np.array_equal(ticks, count + np.arange(len(ticks))):
                break
            count += len(ticks)
    return count
