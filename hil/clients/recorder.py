"""Recording runs from their telemetry."""

import re
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from hil.clients.subscriber import Listener
from hil.link.transport.keys import ClientAuth
from hil.telemetry.files import check_writable
from hil.telemetry.notes import Note
from hil.telemetry.recorder import GROWING_ENDINGS, Recorder

_SLICE_S = 0.1
_SILENCE_S = 5.0


def record_stream(
    endpoint: str,
    client_auth: ClientAuth,
    output: Path,
    overwrite: bool,
    stop: threading.Event,
    log: Callable[[str], None],
) -> list[Note]:
    """Record one run to a file, or each that comes to a folder. Returns what became of each."""
    folder = output.is_dir()
    check_writable(output / ".new.mcap" if folder else output, GROWING_ENDINGS, overwrite, or_pipe=True)
    runs: list[Note] = []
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


def _name(info: Note) -> str:
    """The run's name comes from the network, so it is cut down to what cannot leave the folder."""
    stem = re.sub(r"[^\w-]+", "-", info["name"])[:40].strip("-")
    return f"{stem or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}.mcap"


def _record_run(
    listener: Listener, recorder: Recorder, info: Note, stop: threading.Event, log: Callable[[str], None]
) -> tuple[Note, Note | None]:
    """Returns the outcome, and the next run's description if that came before this one's end."""
    if recorder.path.is_fifo():
        log(f"waiting for a reader of {recorder.path}")
    recorder.open()
    log(f"recording to {recorder.path}")
    successor, first, dropped, stopping = None, None, 0, None
    heard, ended = time.monotonic(), False
    # Once stopped, it takes what is on its way: a service manager stops the plant at the same time.
    while not (ended or recorder.error) and time.monotonic() < (stopping or np.inf):
        stopping = stopping or (time.monotonic() + 1 if stop.is_set() else None)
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
            recorder.note(topic, payload)
        recorder.keep_current()
        ended = topic == "events" and payload["kind"] == "ended"
    recorder.close()
    error = recorder.error or (f"{recorder.path} lacks {dropped} ticks that never came" if dropped else None)
    log(f"warning: {error}" if error else f"wrote {recorder.rows} rows to {recorder.path}")
    if not (ended or error):
        log(f"warning: {recorder.path} stops before the run's end")
    return {"output": str(recorder.path), "rows": recorder.rows, "dropped": dropped, "error": error}, successor
