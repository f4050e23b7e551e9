"""The far end that `demo` and `probe` start for themselves: the software controller, or a board and its bridge."""

import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from firmware_bridge.emulator import require_tools
from firmware_bridge.launch import board_behind_bridge
from hil.cli.result import note
from hil.clients.launch import ControllerOptions, run_software_controller
from hil.config.schema import Config
from hil.host.controller_process import ControllerProcess
from hil.host.realtime import RealtimeSettings
from hil.link.transport.base import Link


@contextmanager
def far_end(
    arguments: Namespace, config: Config, link: Link, realtime: RealtimeSettings, stop: threading.Event
) -> Iterator[ControllerProcess]:
    if not arguments.board:
        own = ControllerOptions(link.endpoint, arguments.allow_unverified, False, realtime, link.name)
        with ControllerProcess(
            partial(run_software_controller, config, own), lambda error: stop.set()
        ) as controller_process:
            yield controller_process
        return

    require_tools(arguments.board)
    note("building the firmware" + (" for the STM32F405, to run under QEMU" if arguments.board == "qemu" else ""))
    terms = arguments.board, Path(arguments.config).stem, arguments.allow_unverified, link.endpoint, realtime, link.name
    with board_behind_bridge(config, *terms, lambda error: stop.set()) as bridge:
        yield bridge
