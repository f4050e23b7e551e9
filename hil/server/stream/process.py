"""The process that empties the ring into the telemetry socket and the output files.

The plant's notes come as msgpack on standard input, and what it must know goes back on standard output.
Each outlet has a thread and a place in the ring to itself, so one that is blocked holds up no other.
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
from hil.telemetry.notes import Note, event
from hil.telemetry.recorder import Recorder
from hil.telemetry.ring import Ring
from hil.telemetry.trace import Spool

_POLL_S = 0.02
_ROWS_AT_ONCE = 2048
_MOST_WAITING_NOTES = 10_000
_STUCK_S = 10.0


class Sink(Protocol):
    def add(self, rows: Floats) -> None: ...
    def note(self, topic: str, payload: Note) -> None: ...
    def keep_current(self) -> None: ...
    def close(self) -> None: ...


class _SpoolOutlet(Spool):
    """It takes rows alone, and its file is the plant's to close."""

    def keep_current(self, *_: object, **__: object) -> None:
        pass

    note = close = keep_current


class Pump:
    def __init__(self, name: str, ring: Ring, sink: Sink, topics: tuple[str, ...]) -> None:
        self.name, self.sink, self._ring, self._topics = name, sink, ring, topics
        self.position = self.dropped = 0
        self._notes: deque[tuple[str, Note]] = deque()
        self._last: Callable[[], list[tuple[str, Note]]] | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:
        """Rows dropped, with those that have been written over while it was blocked."""
        return self.dropped + max(self._ring.oldest - self.position, 0)

    def post(self, topic: str, payload: Note) -> None:
        room = _MOST_WAITING_NOTES if topic == "events" else 100
        if topic in self._topics and len(self._notes) < room:
            self._notes.append((topic, payload))

    def finish(self, last: Callable[[], list[tuple[str, Note]]]) -> bool:
        """Empty the ring, pass on the `last` notes and close. Returns False if it is stuck."""
        self._last, reached = last, None
        while self._thread.is_alive() and reached != self.position:
            reached = self.position
            self._thread.join(_STUCK_S)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            last, end = self._last, self._ring.written
            # Rows are read a while after their count, since some processors show another core its stores out of order.
            time.sleep(_POLL_S)
            while self._notes:
                self.sink.note(*self._notes.popleft())
            while self.position < end:
                stop = min(max(self.position, self._ring.oldest) + _ROWS_AT_ONCE, end)
                rows = self._ring.read(self.position, stop)
                self.position, self.dropped = stop, self.dropped + stop - self.position - len(rows)
                if len(rows):
                    self.sink.add(rows)
            self.sink.keep_current()
            if last:
                break
        for topic, payload in last():
            self.sink.note(topic, payload)
        self.sink.close()


class TelemetryProcess:
    def __init__(self, terms: Note, tell: Callable[[str, Any], None]) -> None:
        info, self._tell = terms["info"], tell
        self._ring, self._time_step = Ring(len(info["columns"]), terms["rows"], terms["ring"]), info["time_step"]
        self._pumps: list[Pump] = []
        self._recorder: Recorder | None = None
        self._spool: _SpoolOutlet | None = None
        self.endpoint: str | None = None
        server_auth = ServerAuth(**terms["server_auth"])
        publisher = terms["telemetry"] and Publisher(terms["telemetry"], terms["or_any_port"], server_auth, info)
        if terms["output"]:
            self._recorder = Recorder(Path(os.fsdecode(terms["output"])), terms["overwrite"], info)
            self._pumps.append(Pump("output", self._ring, self._recorder, ("events", "stats")))
        if terms["spool"] is not None:
            self._spool = _SpoolOutlet(terms["spool"])
            self._pumps.append(Pump("trace", self._ring, self._spool, ()))
        if publisher:
            self.endpoint = publisher.endpoint
            self._pumps.append(Pump("stream", self._ring, publisher, ("events", "stats", "shape")))
        self._controller: Note | None = None
        self._stats: Note | None = None
        self._ended: Note | None = None
        self._events, self._errors = 0, list[str]()
        self._lost, self._lost_told = dict.fromkeys(self._dropped(), 0), 0.0

    def take(self, topic: str, payload: Note) -> None:
        if topic == "controller":
            self._controller = payload["controller"]
        elif topic == "stats":
            self._stats = payload
            self._post(topic, self._full_stats(payload))
        elif topic == "events" and payload["kind"] == "ended":
            self._ended = payload  # it follows the last row
        else:
            self._post(topic, payload)

    def watch(self) -> None:
        """Tell of an outlet that has failed or fallen behind."""
        for error in (self._recorder and self._recorder.error, self._spool and self._spool.error):
            if error and error not in self._errors:
                self._errors.append(error)
                self._alarm("output-failed", error)
        if time.monotonic() - self._lost_told >= 1:
            for name, count in self._dropped().items():
                if count > self._lost[name]:
                    self._lost[name], self._lost_told = count, time.monotonic()
                    self._alarm("dropped", f"the {name} fell behind, and has lost {count} ticks", log=name != "stream")

    def finish(self) -> Note:
        tick = max(self._ring.written - 1, 0)
        ended = self._ended or event("ended", tick, self._time_step, "the plant's process was lost", summary=None)

        def last() -> list[tuple[str, Note]]:
            stats = [("stats", self._full_stats(self._stats))] if self._stats else []
            return [*stats, ("events", {**ended, "number": self._events})]

        for pump in self._pumps:
            if not pump.finish(last):
                pump.position, pump.dropped = self._ring.written, pump.dropped + self._ring.written - pump.position
                self._errors.append(f"the {pump.name} took nothing for {_STUCK_S:g} s, so it is left unfinished")
            self._lost_told = 0.0
            self.watch()
        recorder = self._recorder
        return {"dropped": self._dropped(), "errors": self._errors, "output": recorder and os.fsencode(recorder.path)}

    def _dropped(self) -> dict[str, int]:
        return {pump.name: pump.lost for pump in self._pumps}

    def _full_stats(self, counters: Note) -> Note:
        stats = {**counters, "controller": self._controller, "dropped": self._dropped(), "errors": list(self._errors)}
        for name, cells in self._ring.timings.items():
            stats[f"{name}_us"], stats[f"{name}_histogram"] = Histogram(cells).microseconds(), Histogram(cells).bins()
        return stats

    def _alarm(self, kind: str, message: str, log: bool = True) -> None:
        self._post("events", event(kind, max(self._ring.written - 1, 0), self._time_step, message))
        if log:
            self._tell("log", f"warning: {message}")

    def _post(self, topic: str, payload: Note) -> None:
        if topic == "events":
            payload["number"], self._events = self._events, self._events + 1
        for pump in self._pumps:
            pump.post(topic, payload)


def _tell(kind: str, payload: Any) -> None:
    with suppress(OSError):
        os.write(1, msgpack.packb([kind, payload], unicode_errors="replace"))


def _work() -> None:
    # A service manager signals every process at once. The plant then ends the run, and this one must outlast it.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    notes, drain = msgpack.Unpacker(max_buffer_size=1 << 30), None
    while True:
        # Polled, since waking a reader that sleeps on the pipe would be the tick's work.
        with suppress(BlockingIOError):
            if not (data := os.read(0, 1 << 20)):
                break
            notes.feed(data)
        for topic, payload in notes:
            if drain:
                drain.take(topic, payload)
                continue
            try:
                drain = TelemetryProcess(payload, _tell)
            except InputError as error:
                return _tell("refused", str(error))
            _tell("ready", drain.endpoint)
            os.set_blocking(0, False)
        if drain:
            drain.watch()
            time.sleep(_POLL_S / 2)
    if drain:
        _tell("finished", drain.finish())


if __name__ == "__main__":
    _work()
    os._exit(0)  # a thread may be stuck in a write
