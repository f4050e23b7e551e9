"""Putting the bridge together on a real line and a real socket."""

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
from hil.config.schema import Config, require_controller
from hil.errors import HilError
from hil.host.controller_process import ControllerProcess
from hil.host.queue_logger import QueueLogger, Warnings
from hil.host.realtime import RealtimeSettings, apply_to_child, no_garbage_collection, realtime_settings
from hil.link.transport.choice import controller_link
from hil.link.transport.keys import NO_CLIENT_AUTH, ClientAuth


@dataclass(frozen=True)
class BridgeTerms:
    port: str
    endpoint: str
    realtime: RealtimeSettings
    link: str
    baud: int = defaults.BAUD
    wait: bool = False
    stay: bool = False
    client_auth: ClientAuth = NO_CLIENT_AUTH


def bridge_board(
    model: Controller | None, terms: BridgeTerms, stop: threading.Event, log: Callable[[str], None]
) -> dict[str, Any]:
    """Join a board to the plant. Returns the summary."""
    line = line_to(terms.port, terms.baud)
    with (
        controller_link(terms.link, terms.endpoint, terms.client_auth) as dealer,
        QueueLogger(log) as reporter,
        closing(BoardEnd(line, dealer.now, dealer.watch, reporter.log)) as board,
    ):
        board.open(terms.wait)
        mode = "" if line.baud is None else f" at {line.baud} baud" + ", in low-latency mode" * line.low_latency
        reporter.log(f"looking for a board on {line.name}{mode}, and for the plant at {terms.endpoint}")
        with no_garbage_collection(), realtime_settings(terms.realtime, dealer, Warnings(reporter.log).add) as granted:
            summary = Bridge(dealer, board, model, reporter.log).run(stop, terms.stay)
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
    """Build the config's controller into the firmware, and run that and its bridge as child processes."""
    job = partial(bridge_board, require_controller(config))
    with (
        emulated_board(export(config, name, allow_unverified).text, kind) as (board, port),
        ControllerProcess(partial(job, BridgeTerms(port, endpoint, realtime, link)), failed) as bridge,
    ):

        def watch() -> None:
            bridge.fail(HilError(f"the board's process ended unexpectedly, with status {board.wait()}"))

        apply_to_child(board.pid, realtime)
        threading.Thread(target=watch, name="board", daemon=True).start()
        yield bridge
