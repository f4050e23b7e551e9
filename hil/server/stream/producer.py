"""The plant's side of telemetry. Rows go into the ring, and other messages go through a pipe that never blocks."""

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
from hil.telemetry.payloads import Payload, RunInfo, SinkReport
from hil.telemetry.trace import Spool

_MOST_UNSENT_BYTES = {"shape": 1, "stats": 1 << 16}  # these may be skipped, as the next replaces them
_MOST_UNSENT_EVENT_BYTES = 1 << 24
_LOST = "the telemetry process ended unexpectedly, so the stream and the output stop there"


@dataclass(frozen=True)
class SinkOptions:
    """The destinations of a run's rows: a telemetry socket, an output file and a spool. Each is optional."""

    telemetry: str | None = None
    """The endpoint to publish on."""
    or_any_port: bool = False
    """Whether to use any free port if the port of `telemetry` is taken."""
    output: Path | None = None
    """A CSV or MCAP file that is written while the run goes on."""
    overwrite: bool = False
    spool: Spool | None = None


class TelemetryProducer:
    """Starts the telemetry process, and sends it the plant's rows (through `ring`) and messages (by `notify`)."""

    def __init__(
        self,
        info: RunInfo,
        sinks: SinkOptions,
        server_auth: ServerAuth,
        rows: int,
        avoid_cpu: int | None,
        log: Callable[[str], None],
    ) -> None:
        """Start the telemetry process without waiting for it to load. The ring has room for `rows` rows."""
        self.ring = ring.Ring(len(info["columns"]), rows)
        self._log = log
        spool = sinks.spool.file.fileno() if sinks.spool else None
        shared = [self.ring.descriptor] if spool is None else [self.ring.descriptor, spool]
        self._child = spawn("hil.server.stream.process", avoid_cpu, shared)
        assert self._child.stdin
        self._pipe = self._child.stdin.fileno()
        self._unsent = bytearray()
        self._packer = msgpack.Packer()
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._lost_events = 0
        self._closing = False
        self._listener = threading.Thread(target=self._listen, name="telemetry-replies", daemon=True)
        self._listener.start()
        os.set_blocking(self._pipe, False)
        files = {"ring": self.ring.descriptor, "spool": spool, "output": sinks.output and os.fsencode(sinks.output)}
        self.notify("options", {**vars(sinks), **files, "rows": rows, "server_auth": vars(server_auth), "info": info})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Stop the telemetry process. If the run failed after writing rows, let the process save them first."""
        if self.ring.written and not self._closing:
            self.finish()
        self._closing = True
        self._child.kill()
        self._listener.join()
        reap(self._child)
        os.close(self.ring.descriptor)

    def ready(self) -> str | None:
        """Wait until the telemetry process has started. Return the endpoint that it publishes on, if any."""
        self._send_all()
        kind, payload = self._replies.get()
        if kind != "ready":
            raise InputError(payload) if kind == "refused" else HilError("the telemetry process could not start")
        endpoint: str | None = payload
        return endpoint

    def notify(self, topic: str, payload: Payload) -> None:
        """Send a message to the telemetry process without blocking. Only the tick's thread may call this."""
        if len(self._unsent) < _MOST_UNSENT_BYTES.get(topic, _MOST_UNSENT_EVENT_BYTES):
            self._unsent += self._packer.pack((topic, payload))
        elif topic == "events":
            self._lost_events += 1
        self._send()

    def finish(self) -> SinkReport:
        """Wait until the telemetry process has written and published everything. Return its report."""
        self._closing = True
        self._send_all()
        assert self._child.stdin
        with suppress(OSError):
            self._child.stdin.close()
        kind, payload = self._replies.get()
        report: SinkReport = payload if kind == "finished" else {"dropped": {}, "errors": [_LOST], "output": None}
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
        replies = msgpack.Unpacker()
        ready = False
        while data := os.read(self._child.stdout.fileno(), 1 << 16):
            replies.feed(data)
            for kind, payload in replies:
                ready |= kind == "ready"
                if kind == "log":
                    self._log(payload)
                else:
                    self._replies.put((kind, payload))
        if ready and not self._closing:
            self._log(f"warning: {_LOST}")
        self._replies.put(("lost", None))
