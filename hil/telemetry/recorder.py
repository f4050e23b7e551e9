"""Write a CSV or MCAP file while the run goes on, so that the data survives a crash of the process."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

from hil.numerics.arrays import Floats
from hil.telemetry.csv_writer import CsvWriter
from hil.telemetry.files import unused_name
from hil.telemetry.payloads import Event, Payload, RunInfo, Stats

if TYPE_CHECKING:
    from hil.telemetry.mcap_writer import McapWriter

GROWING_ENDINGS = (".csv", ".mcap")

_FLUSH_S = 0.4
_STATS_S = 1.0


class _File:
    """An unbuffered file or pipe. If a write to a file fails, its bytes are removed, so only whole records remain."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self._file = path.open("wb" if overwrite or path.exists() else "xb", buffering=0)
        self._size = 0

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._size)
            raise
        self._size += len(data)

    def tell(self) -> int:
        return self._size

    def flush(self) -> None:
        """Do nothing, because every write has already reached the operating system."""

    def close(self) -> None:
        with self._file as file:
            if Path(file.name).is_file():
                os.fsync(file.fileno())


class Recorder:
    """Records a run to a CSV or MCAP file. The file is not created until `open` or the first rows.

    A failure to write raises nothing. It stops the recording, and its message is kept in `error`.
    """

    def __init__(self, path: Path, overwrite: bool, info: RunInfo) -> None:
        self.path = path
        """The file's path. `open` adds a number to the name if another file has taken it in the meantime."""
        self.rows = 0
        self.error: str | None = None
        self._overwrite = overwrite
        self._info = info
        self._file: _File | None = None
        self._writer: CsvWriter | McapWriter | None = None
        self._early_events: list[Event] = []
        self._flushed = self._stats_taken = 0.0
        self._stats: Stats | None = None

    def open(self) -> None:
        """Create the file and write the events received so far. A second call does nothing."""
        if self._file or self.error:
            return
        with self._stop_on_error():
            self.path = self.path if self._overwrite else unused_name(self.path)
            self._file = _File(self.path, self._overwrite)
            if self.path.suffix.lower() == ".mcap":
                from hil.telemetry.mcap_writer import McapWriter

                self._writer = McapWriter(cast(IO[bytes], self._file), self._info)
            else:
                self._writer = CsvWriter(cast(IO[bytes], self._file), self._info)
            for payload in self._early_events:
                self._writer.add_message("events", payload)

    def add(self, rows: Floats) -> None:
        self.open()
        if self._writer:
            with self._stop_on_error():
                self._writer.add(rows)
                self.rows += len(rows)
        self.keep_current()

    def add_message(self, topic: str, payload: Payload) -> None:
        """Record an event, or keep the latest statistics for the next flush. Other topics are ignored."""
        if topic == "stats":
            # The "connected" event already describes the controller.
            self._stats = {key: value for key, value in payload.items() if key != "controller"}
        elif topic == "events" and self._writer:
            with self._stop_on_error():
                self._writer.add_message(topic, payload)
        elif topic == "events" and not self.error:
            self._early_events.append(payload)

    def keep_current(self) -> None:
        """Flush the file if a flush is due. Call this several times a second, with or without new rows."""
        now = time.monotonic()
        if self._writer and now - self._flushed >= _FLUSH_S:
            with self._stop_on_error():
                if self._stats and now - self._stats_taken >= _STATS_S:
                    self._writer.add_message("stats", self._stats)
                    self._stats = None
                    self._stats_taken = now
                self._writer.flush()
            self._flushed = now

    def close(self) -> None:
        with self._stop_on_error():
            if self._writer:
                if self._stats:
                    self._writer.add_message("stats", self._stats)
                self._writer.finish()
        with self._stop_on_error():
            if self._file:
                self._file.close()

    @contextmanager
    def _stop_on_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._writer = None
            self.error = self.error or f"{self.path}: the recording stopped: {error.strerror}. The rows so far are kept"
