"""A CSV or MCAP file that grows with the run, so that what is written survives the process."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

from hil.numerics.arrays import Floats
from hil.telemetry.csv_writer import CsvWriter
from hil.telemetry.files import unused_name
from hil.telemetry.notes import Note

if TYPE_CHECKING:
    from hil.telemetry.mcap_writer import McapWriter

GROWING_ENDINGS = (".csv", ".mcap")

_FLUSH_S = 0.4
_STATS_S = 1.0


class _File:
    """Unbuffered. A write that fails is taken back, so a file or a pipe holds whole records."""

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
        """The kernel has it already."""

    def close(self) -> None:
        with self._file as file:
            if Path(file.name).is_file():
                os.fsync(file.fileno())


class Recorder:
    """Touches nothing until its first row or `open`. Its first failure stops it, and is kept in `error`."""

    def __init__(self, path: Path, overwrite: bool, info: Note) -> None:
        self.path = path
        """A numbered name, if the one asked for was taken in the meantime."""
        self.rows = 0
        self.error: str | None = None
        self._overwrite, self._info = overwrite, info
        self._file: _File | None = None
        self._writer: CsvWriter | McapWriter | None = None
        self._early: list[Note] = []
        self._flushed = self._stats_taken = 0.0
        self._stats: Note | None = None

    def open(self) -> None:
        if self._file or self.error:
            return
        with self._guarded():
            self.path = self.path if self._overwrite else unused_name(self.path)
            self._file = _File(self.path, self._overwrite)
            if self.path.suffix.lower() == ".mcap":
                from hil.telemetry.mcap_writer import McapWriter

                self._writer = McapWriter(cast(IO[bytes], self._file), self._info)
            else:
                self._writer = CsvWriter(cast(IO[bytes], self._file), self._info)
            for payload in self._early:
                self._writer.note("events", payload)

    def add(self, rows: Floats) -> None:
        self.open()
        if self._writer:
            with self._guarded():
                self._writer.add(rows)
                self.rows += len(rows)
        self.keep_current()

    def note(self, topic: str, payload: Note) -> None:
        if topic == "stats":
            self._stats = {key: value for key, value in payload.items() if key != "controller"}  # events have that
        elif topic == "events" and self._writer:
            with self._guarded():
                self._writer.note(topic, payload)
        elif topic == "events" and not self.error:
            self._early.append(payload)

    def keep_current(self) -> None:
        """To be called several times a second, with or without new rows."""
        now = time.monotonic()
        if self._writer and now - self._flushed >= _FLUSH_S:
            with self._guarded():
                if self._stats and now - self._stats_taken >= _STATS_S:
                    self._writer.note("stats", self._stats)
                    self._stats, self._stats_taken = None, now
                self._writer.flush()
            self._flushed = now

    def close(self) -> None:
        with self._guarded():
            if self._writer:
                if self._stats:
                    self._writer.note("stats", self._stats)
                self._writer.finish()
        with self._guarded():
            if self._file:
                self._file.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._writer = None
            self.error = self.error or f"{self.path}: the recording stopped: {error.strerror}. What it holds is kept"
