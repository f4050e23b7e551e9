"""The live status line, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

from hil.cli.result import note
from hil.host.progress import LOG_EVERY_S
from hil.host.queue_logger import QueueLogger
from hil.text import printable, verified_label

if TYPE_CHECKING:
    from hil.server.service import PlantService


def print_above_status(line: str) -> None:
    """Print a line to standard error without breaking the live status line."""
    tqdm.write(f"{printable(line)}\n", file=sys.stderr, end="")


@contextmanager
def status_line(reporter: QueueLogger, service: "PlantService", ticks: int | None) -> Iterator[None]:
    """Show the plant's status while it runs.

    On a terminal, one line is redrawn in place. Otherwise, a new line is printed every ten seconds.
    """
    layout = "{desc}" if ticks is None else "{percentage:3.0f}%|{bar:10}| {desc}"
    live = sys.stderr.isatty()
    logged = time.monotonic()

    def refresh() -> None:
        nonlocal logged
        if live:
            bar.n = service.rig.tick
            bar.set_description_str(_status(service))
        elif time.monotonic() - logged >= LOG_EVERY_S:
            logged = time.monotonic()
            note(_status(service))

    with tqdm(total=ticks, bar_format=layout, leave=False, dynamic_ncols=True, disable=not live) as bar:
        reporter.refresh = refresh
        try:
            yield
        finally:
            reporter.refresh = None
    if live:
        print("\r\x1b[K", end="", file=sys.stderr)  # the bar does not clear the ^C that the terminal echoes


def _status(service: "PlantService") -> str:
    rig = service.rig
    if service.state == "paused":
        return f"paused at tick {rig.tick}"
    if service.state == "ended":
        return "finishing the output"
    if not service.end.sessions:
        return "waiting for a controller"
    label = verified_label(service.tracker.verified, service.live_rig.controller.proof).removeprefix("verified ")
    controller = "NO CONTROLLER" if service.end.session is None else label
    return (
        f"{rig.tick * rig.time_step:.1f} s  {rig.beam_energy:.1e} J  {controller}  "
        f"missed {service.missed_replies}  overruns {service.pacer.overruns}"
    )
