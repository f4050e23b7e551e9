"""The plant's side of telemetry: it fills the ring, and tells the drain the rest through a pipe that never blocks."""

import os
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgpack

from hil.errors import HilError, InputError
from hil.host.children import reap, spawn
from hil.link.transport.keys import ServerAuth
from hil.telemetry import ring
from hil.telemetry.notes import Note
from hil.telemetry.trace import Spool

_MOST_UNSENT_BYTES = {"shape": 1, "stats": 1 << 16}  # what the next one supersedes may be left out
_MOST_UNSENT_EVENT_BYTES = 1 << 24
_LOST = "the telemetry process ended unexpectedly, so the stream and the output stop there"


@dataclass(frozen=True)
class SinkOptions:
    """Where a run's rows go."""

    telemetry: str | None = None
    or_any_port: bool = False
    output: Path | None = None
    """A file that grows with the run."""
    overwrite: bool = False
    spool: Spool | None = None


class TelemetryProducer:
    def __init__(
        self,
        info: Note,
        sinks: SinkOptions,
        server_auth: ServerAuth,
        rows: int,
        avoid_cpu: int | None,
        log: Callable[[str], None],
    ) -> None:
        """Starts the drain, which loads beside whatever the caller does next."""
        self.ring, self._log = ring.Ring(len(info["columns"]), rows), log
        spool = sinks.spool.file.fileno() if sinks.spool else None
        shared = [self.ring.descriptor, *([] if spool is None else [spool])]
        self._child = spawn("hil.server.stream.process", avoid_cpu, shared)
        assert self._child.stdin
        self._pipe, self._unsent, self._packer = self._child.stdin.fileno(), bytearray(), msgpack.Packer()
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._lost_events, self._leaving = 0, False
        self._listener = threading.Thread(target=self._listen, name="feed", daemon=True)
        self._listener.start()
        os.set_blocking(self._pipe, False)
        files = {"ring": self.ring.descriptor, "spool": spool, "output": sinks.output and os.fsencode(sinks.output)}
        self.notify("terms", {**vars(sinks), **files, "rows": rows, "server_auth": vars(server_auth), "info": info})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """After a failure, a drain that has rows is left to save them."""
        if self.ring.written and not self._leaving:
            self.finish()
        self._leaving = True
        self._child.kill()
        self._listener.join()
        reap(self._child)
        os.close(self.ring.descriptor)

    def ready(self) -> str | None:
        """Wait for the drain. Returns the endpoint that it publishes on."""
        self._send_all()
        kind, payload = self._replies.get()
        if kind != "ready":
            raise InputError(payload) if kind == "refused" else HilError("the telemetry process could not start")
        endpoint: str | None = payload
        return endpoint

    def notify(self, topic: str, payload: Note) -> None:
        """For the tick's thread alone."""
        if len(self._unsent) < _MOST_UNSENT_BYTES.get(topic, _MOST_UNSENT_EVENT_BYTES):
            self._unsent += self._packer.pack((topic, payload))
        else:
            self._lost_events += topic == "events"
        self._send()

    def finish(self) -> Note:
        """Wait until everything is out. Returns the `output`, the `errors`, and what each outlet `dropped`."""
        self._leaving = True
        self._send_all()
        assert self._child.stdin
        with suppress(OSError):
            self._child.stdin.close()
        kind, payload = self._replies.get()
        report: Note = payload if kind == "finished" else {"dropped": {}, "errors": [_LOST], "output": None}
        if self._lost_events:
            report["errors"].append(f"the telemetry process stalled, and {self._lost_events} events were lost")
        return {**report, "output": report["output"] and os.fsdecode(report["output"])}

    def _send(self) -> None:
        try:
            del self._unsent[: os.write(self._pipe, self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()

    def _send_all(self) -> None:
        os.set_blocking(self._pipe, True)
        while self._unsent:
            self._send()
        os.set_blocking(self._pipe, False)

    def _listen(self) -> None:
        assert self._child.stdout
        replies, ready = msgpack.Unpacker(), False
        while data := os.read(self._child.stdout.fileno(), 1 << 16):
            replies.feed(data)
            for kind, payload in replies:
                ready |= kind == "ready"
                self._log(payload) if kind == "log" else self._replies.put((kind, payload))
        if ready and not self._leaving:
            self._log(f"warning: {_LOST}")
        self._replies.put(("lost", None))
