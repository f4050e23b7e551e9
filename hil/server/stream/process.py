"""The telemetry process, which copies rows from the ring to the telemetry socket and the output files.

The plant's messages arrive as msgpack on standard input, and the replies go to standard output.
Each sink has its own thread and its own position in the ring, so that a blocked sink delays no other sink.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import msgpack

from hil.errors import InputError
from hil.link.transport.keys import ServerAuth
from hil.numerics.arrays import Floats
from hil.server.stream.publisher import Publisher
from hil.telemetry.histogram import Histogram
from hil.telemetry.payloads import Event, Payload, SinkReport, Stats, event
from hil.telemetry.recorder import Recorder
from hil.telemetry.ring import Ring
from hil.telemetry.trace import Spool

_POLL_S = 0.02
_ROWS_AT_ONCE = 2048
_MOST_WAITING_EVENTS = 10_000
_STUCK_S = 10.0


class Sink(Protocol):
    """A destination for a run's rows (`add`) and other messages (`add_message`). Each poll calls `keep_current`."""

    def add(self, rows: Floats) -> None: ...
    def add_message(self, topic: str, payload: Payload) -> None: ...
    def keep_current(self) -> None: ...
    def close(self) -> None: ...


class _SpoolSink(Spool):
    """A sink that writes rows to a Spool, and ignores other messages. The plant's process closes the spool's file."""

    def keep_current(self, *_: object, **__: object) -> None:
        pass

    add_message = close = keep_current


class SinkThread:
    """A thread that gives one sink the ring's rows, and the messages of the given `topics`."""

    def __init__(self, name: str, ring: Ring, sink: Sink, topics: tuple[str, ...]) -> None:
        self.name = name
        self._sink = sink
        self._ring = ring
        self._topics = topics
        self.position = self.dropped = 0
        self._messages: deque[tuple[str, Payload]] = deque()
        self._last: Callable[[], list[tuple[str, Payload]]] | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:
        """The number of rows that the sink has missed. For a blocked sink, this includes rows overwritten so far."""
        return self.dropped + max(self._ring.oldest - self.position, 0)

    def post(self, topic: str, payload: Payload) -> None:
        """Queue a message for the sink. Discard it if the sink does not take the topic, or the queue is full."""
        room = _MOST_WAITING_EVENTS if topic == "events" else 100
        if topic in self._topics and len(self._messages) < room:
            self._messages.append((topic, payload))

    def finish(self, last: Callable[[], list[tuple[str, Payload]]]) -> bool:
        """Give the sink the remaining rows and the messages from `last`, and close it. Return False if it is stuck."""
        self._last = last
        reached = None
        while self._thread.is_alive() and reached != self.position:
            reached = self.position
            self._thread.join(_STUCK_S)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            last = self._last
            end = self._ring.written
            # Wait between reading the count and reading the rows: on some processors, the stores of one core
            # reach another core out of order.
            time.sleep(_POLL_S)
            while self._messages:
                self._sink.add_message(*self._messages.popleft())
            while self.position < end:
                stop = min(max(self.position, self._ring.oldest) + _ROWS_AT_ONCE, end)
                rows = self._ring.read(self.position, stop)
                dropped = stop - self.position - len(rows)
                self.position = stop  # first, so that `lost` never counts these rows twice
                self.dropped += dropped
                if len(rows):
                    self._sink.add(rows)
            self._sink.keep_current()
            if last:
                break
        for topic, payload in last():
            self._sink.add_message(topic, payload)
        self._sink.close()


class TelemetryProcess:
    """Runs one thread for each sink, numbers the events, and completes the plant's statistics."""

    def __init__(self, options: dict[str, Any]) -> None:
        info = options["info"]
        self._ring = Ring(len(info["columns"]), options["rows"], options["ring"])
        self._time_step = info["time_step"]
        self._threads: list[SinkThread] = []
        self._recorder: Recorder | None = None
        self._spool: _SpoolSink | None = None
        self.endpoint: str | None = None
        server_auth = ServerAuth(**options["server_auth"])
        # The socket is bound first, so that a refused endpoint leaves no thread running.
        publisher = options["telemetry"] and Publisher(options["telemetry"], options["or_any_port"], server_auth, info)
        if options["output"]:
            self._recorder = Recorder(Path(os.fsdecode(options["output"])), options["overwrite"], info)
            self._threads.append(SinkThread("output", self._ring, self._recorder, ("events", "stats")))
        if options["spool"] is not None:
            self._spool = _SpoolSink(options["spool"])
            self._threads.append(SinkThread("trace", self._ring, self._spool, ()))
        if publisher:
            self.endpoint = publisher.endpoint
            self._threads.append(SinkThread("stream", self._ring, publisher, ("events", "stats", "shape")))
        self._controller: Payload | None = None
        self._stats: Stats | None = None
        self._ended: Event | None = None
        self._events = 0
        self._errors: list[str] = []
        self._lost = dict.fromkeys(self._dropped(), 0)
        self._loss_reported_at = 0.0

    def take(self, topic: str, payload: Payload) -> None:
        """Handle one message from the plant."""
        if topic == "controller":
            self._controller = payload["controller"]
        elif topic == "stats":
            self._stats = payload
            self._post(topic, self._full_stats(payload))
        elif topic == "events" and payload["kind"] == "ended":
            self._ended = payload  # held back until the last row has been written
        else:
            self._post(topic, payload)

    def report_problems(self) -> None:
        """Publish an event for each sink that has newly failed or fallen behind."""
        for error in (self._recorder and self._recorder.error, self._spool and self._spool.error):
            if error and error not in self._errors:
                self._errors.append(error)
                self._alarm("output-failed", error)
        if time.monotonic() - self._loss_reported_at >= 1:
            for name, count in self._dropped().items():
                if count > self._lost[name]:
                    self._lost[name] = count
                    self._loss_reported_at = time.monotonic()
                    self._alarm("dropped", f"the {name} fell behind, and has lost {count} ticks", log=name != "stream")

    def finish(self) -> SinkReport:
        """Give every sink the remaining rows, the last statistics and the "ended" event, and close it."""
        tick = max(self._ring.written - 1, 0)
        ended = self._ended or event("ended", tick, self._time_step, "the plant's process was lost", summary=None)

        def last() -> list[tuple[str, Payload]]:
            stats = [("stats", self._full_stats(self._stats))] if self._stats else []
            return [*stats, ("events", {**ended, "number": self._events})]

        for thread in self._threads:
            if not thread.finish(last):
                thread.dropped += self._ring.written - thread.position
                thread.position = self._ring.written
                self._errors.append(f"the {thread.name} took nothing for {_STUCK_S:g} s, so it is left unfinished")
            self._loss_reported_at = 0.0
            self.report_problems()
        recorder = self._recorder
        return {"dropped": self._dropped(), "errors": self._errors, "output": recorder and os.fsencode(recorder.path)}

    def _dropped(self) -> dict[str, int]:
        return {thread.name: thread.lost for thread in self._threads}

    def _full_stats(self, counters: Stats) -> Stats:
        stats = {**counters, "controller": self._controller, "dropped": self._dropped(), "errors": list(self._errors)}
        for name, cells in self._ring.timings.items():
            stats[f"{name}_us"] = Histogram(cells).microseconds()
            stats[f"{name}_histogram"] = Histogram(cells).bins()
        return stats

    def _alarm(self, kind: str, message: str, log: bool = True) -> None:
        self._post("events", event(kind, max(self._ring.written - 1, 0), self._time_step, message))
        if log:
            _reply("log", f"warning: {message}")

    def _post(self, topic: str, payload: Payload) -> None:
        if topic == "events":
            payload["number"] = self._events
            self._events += 1
        for thread in self._threads:
            thread.post(topic, payload)


def _reply(kind: str, payload: Any) -> None:
    with suppress(OSError):
        os.write(1, msgpack.packb([kind, payload], unicode_errors="replace"))


def _work() -> None:
    # A service manager signals every process at once. The plant then ends the run, and this process must outlive it.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    messages = msgpack.Unpacker(max_buffer_size=1 << 30)
    process = None
    while True:
        # Poll the pipe. If this process slept on it, the tick's thread would spend time on waking the process.
        with suppress(BlockingIOError):
            if not (data := os.read(0, 1 << 20)):
                break
            messages.feed(data)
        for topic, payload in messages:
            if process:
                process.take(topic, payload)
                continue
            try:
                process = TelemetryProcess(payload)
            except InputError as error:
                return _reply("refused", str(error))
            _reply("ready", process.endpoint)
            os.set_blocking(0, False)
        if process:
            process.report_problems()
            time.sleep(_POLL_S / 2)
    if process:
        _reply("finished", process.finish())


if __name__ == "__main__":
    _work()
    os._exit(0)  # a thread may be stuck in a write
