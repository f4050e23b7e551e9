"""Start the bridge on a real line to a board and a real socket to the plant."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from firmware_bridge.board_end import BoardEnd
from firmware_bridge.bridge import Bridge
from firmware_bridge.emulator import emulated_board
from firmware_bridge.export import export
from firmware_bridge.lines import line_to
from hil import defaults
from hil.config.controller import Controller
from hil.config.schema import Config, require_papers_law
from hil.errors import HilError, InputError
from hil.host.controller_process import ControllerProcess
from hil.host.queue_logger import QueueLogger, Warnings
from hil.host.realtime import RealtimeSettings, apply_to_child, no_garbage_collection, realtime_settings
from hil.link.handshake_fields import too_many_for_pairs
from hil.link.transport.choice import controller_link
from hil.link.transport.keys import NO_CLIENT_AUTH, ClientAuth
from hil.plant.placement import channels_of


@dataclass(frozen=True)
class BridgeOptions:
    """The options of `hil bridge`. `port` is the board's serial port or UDP address, and `endpoint` is the plant's."""

    port: str
    endpoint: str
    realtime: RealtimeSettings
    link: str
    baud: int = defaults.BAUD
    wait: bool = False
    stay: bool = False
    client_auth: ClientAuth = NO_CLIENT_AUTH


def bridge_board(
    model: Controller | None, options: BridgeOptions, stop: threading.Event, log: Callable[[str], None]
) -> dict[str, Any]:
    """Run a bridge between a board and the plant, and return its summary. `model` is declared to the plant."""
    line = line_to(options.port, options.baud)
    with (
        controller_link(options.link, options.endpoint, options.client_auth) as dealer,
        QueueLogger(log) as reporter,
        closing(BoardEnd(line, dealer.now, dealer.watch, reporter.log)) as board,
    ):
        board.open(options.wait)
        latency = ", in low-latency mode" if line.low_latency else ""
        mode = "" if line.baud is None else f" at {line.baud} baud{latency}"
        reporter.log(f"looking for a board on {line.name}{mode}, and for the plant at {options.endpoint}")
        warnings = Warnings(reporter.log)
        with no_garbage_collection(), realtime_settings(options.realtime, dealer, warnings.add) as granted:
            summary = Bridge(dealer, board, model, reporter.log).run(stop, options.stay)
    return {**summary, "link": dealer.name, "granted": granted}


@contextmanager
def board_behind_bridge(
    config: Config,
    kind: str,
    name: str,
    allow_unverified: bool,
    endpoint: str,
    realtime: RealtimeSettings,
    link: str,
    failed: Callable[[HilError], None],
) -> Iterator[ControllerProcess]:
    """Build the config's controller into the firmware, and run the firmware and a bridge as child processes.

    `kind` is "emulated" or "qemu". Yield the bridge's process. `failed` is called if either child fails.
    """
    if reason := too_many_for_pairs(channels_of(config)):
        raise InputError(reason)
    model = require_papers_law(config, "the firmware")
    with (
        emulated_board(export(config, name, allow_unverified).text, kind) as (board, port),
        ControllerProcess(
            partial(bridge_board, model, BridgeOptions(port, endpoint, realtime, link)), failed
        ) as bridge,
    ):

        def watch() -> None:
            bridge.fail(HilError(f"the board's process ended unexpectedly, with status {board.wait()}"))

        apply_to_child(board.pid, realtime)
        threading.Thread(target=watch, name="board", daemon=True).start()
        yield bridge
