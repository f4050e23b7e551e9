"""Record runs to files from a plant's telemetry stream, as `hil record` does."""

import re
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from hil.clients.subscriber import Listener
from hil.host.files import check_writable
from hil.link.transport.keys import ClientAuth
from hil.telemetry.payloads import RunInfo
from hil.telemetry.recorder import GROWING_ENDINGS, Recorder

_SLICE_S = 0.1
_SILENCE_S = 5.0

Outcome = dict[str, Any]
"""The result of recording one run: its `output` file, the `rows` written, the ticks `dropped`, and any `error`."""


def record_stream(
    endpoint: str,
    client_auth: ClientAuth,
    output: Path,
    overwrite: bool,
    stop: threading.Event,
    log: Callable[[str], None],
) -> list[Outcome]:
    """Record one run to the file `output`. If `output` is a folder, record every run until `stop` is set."""
    folder = output.is_dir()
    check_writable(output / ".new.mcap" if folder else output, GROWING_ENDINGS, overwrite, or_pipe=True)
    runs: list[Outcome] = []
    with closing(Listener(endpoint, client_auth)) as listener:
        log(f"waiting for a run at {endpoint}")
        while not stop.is_set() and (folder or not runs):
            message = listener.receive(_SLICE_S)
            info = message[1] if message and message[0] == "info" else None
            while info and (folder or not runs):
                recorder = Recorder(output / _name(info) if folder else output, overwrite and not folder, info)
                outcome, info = _record_run(listener, recorder, info, stop, log)
                runs.append(outcome)
    return runs


def _name(info: RunInfo) -> str:
    """Return a file name for a run. The run's name comes from the network, so only safe characters are kept."""
    stem = re.sub(r"[^\w-]+", "-", info["name"])[:40].strip("-")
    return f"{stem or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}.mcap"


def _record_run(
    listener: Listener, recorder: Recorder, info: RunInfo, stop: threading.Event, log: Callable[[str], None]
) -> tuple[Outcome, RunInfo | None]:
    """Record one run. Return the outcome, and the next run's description if it arrived before this run ended."""
    if recorder.path.is_fifo():
        log(f"waiting for a reader of {recorder.path}")
    recorder.open()
    log(f"recording to {recorder.path}")
    successor: Any = None
    first = None
    dropped = 0
    heard = time.monotonic()
    ended = False
    deadline = np.inf
    while not (ended or recorder.error) and time.monotonic() < deadline:
        if stop.is_set():  # Go on for one more second, because a service manager stops the plant at the same time.
            deadline = min(deadline, time.monotonic() + 1)
        topic, payload = listener.receive(_SLICE_S) or ("", {})
        if topic == "info":
            successor = payload
            break
        if topic:
            heard = time.monotonic()
        elif time.monotonic() - heard > _SILENCE_S:
            heard = np.inf
            log(f"warning: the plant has been silent for {_SILENCE_S:g} s; still waiting, until Ctrl-C")
        dropped = listener.dropped
        if topic == "samples":
            if first is None and (first := int(payload["tick"][0])):
                log(f"warning: the run is at tick {first} already, so this recording cannot be replayed")
            recorder.add(np.column_stack([payload[name] for name in info["columns"]]).astype(np.float64))
        else:
            recorder.add_message(topic, payload)
        recorder.keep_current()
        ended = topic == "events" and payload["kind"] == "ended"
    recorder.close()
    error = recorder.error or (f"{recorder.path} lacks {dropped} ticks that never came" if dropped else None)
    log(f"warning: {error}" if error else f"wrote {recorder.rows} rows to {recorder.path}")
    if not (ended or error):
        log(f"warning: {recorder.path} stops before the run's end")
    return {"output": str(recorder.path), "rows": recorder.rows, "dropped": dropped, "error": error}, successor
