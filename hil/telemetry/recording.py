"""Read an MCAP recording, whether it is complete or cut short, and write it again as a complete file."""

import json
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
import zstandard
from mcap.exceptions import McapError
from mcap.records import Channel, Message, Metadata
from mcap.stream_reader import StreamReader

from hil.errors import HilError, InputError
from hil.host.files import replacing
from hil.telemetry.mcap_writer import METADATA, McapWriter, checksum
from hil.telemetry.packing import Packing
from hil.telemetry.payloads import FORMAT, Event, RunInfo, Stats, Summary
from hil.telemetry.protobuf_rows import fields
from hil.telemetry.tables import blocks
from hil.telemetry.trace import Spool, Trace

_ROWS_AT_ONCE = 4096
_LARGEST_RECORD = 1 << 28
# The mcap package raises these errors for a record that is truncated or damaged.
_UNREADABLE = (McapError, struct.error, ValueError, zstandard.ZstdError, RuntimeError, OverflowError, MemoryError)


@dataclass(eq=False)
class Recording:
    """The contents of an MCAP recording."""

    path: Path
    info: RunInfo = field(init=False)
    trace: Trace = field(default_factory=dict)
    """The rows. They are memory-mapped from a temporary file."""
    events: list[Event] = field(default_factory=list)
    stats: Stats | None = None
    """The last statistics that were recorded."""
    whole: bool = False
    """True if the file could be read to its proper end."""

    @property
    def summary(self) -> Summary | None:
        """The run's summary, or None if the recording lacks the end of the run."""
        return next((event.get("summary") for event in reversed(self.events) if event["kind"] == "ended"), None)

    @property
    def missing_rows(self) -> int:
        """The number of ticks that have no row, from tick 0 to the last recorded tick."""
        ticks = self.trace["tick"]
        return int(ticks[-1]) + 1 - len(ticks) if len(ticks) else 0

    @property
    def warnings(self) -> list[str]:
        """The warnings for the user if the file is truncated or damaged, or if the rows of some ticks are missing."""
        found = []
        time = self.trace["time"]
        if not self.whole:
            reach = f"it can be read to t = {time[-1]:g} s" if len(time) else "no row can be read"
            found.append(f"{self.path} is cut short or damaged; {reach}")
        if self.missing_rows:
            found.append(f"{self.path} lacks {self.missing_rows} ticks, which were dropped or came before it began")
        return found


def read_recording(path: Path, progress: Callable[[int], None] | None = None) -> Recording:
    """Read as much of a recording as is undamaged. `progress` is called with the number of bytes read."""
    recording = Recording(path)
    spool = Spool()
    try:
        with path.open("rb") as file:
            records = _records(file, recording)
            recording.info = _info(records, path)
            codec = Packing(fields(tuple(recording.info["columns"])))
            block = []
            for message in _samples(records, recording):
                if len(message) != codec.size:
                    break
                block.append(message)
                if len(block) == _ROWS_AT_ONCE:
                    spool.add(codec.unpack(b"".join(block)))
                    block.clear()
                    if progress and file.seekable():
                        progress(file.tell())
            spool.add(codec.unpack(b"".join(block)))
    except OSError as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror}") from None
    if spool.error:
        raise HilError(f"{path}: the temporary folder has no room for it: {spool.error}")
    recording.trace = spool.finish(tuple(recording.info["columns"]))
    return recording


def save_recording(recording: Recording, path: Path, progress: Callable[[int], None]) -> None:
    """Write a recording to `path` as a complete MCAP file, with the index and footer that viewers need."""
    with replacing(path) as file:
        writer = McapWriter(file, recording.info)
        for event in recording.events:
            writer.add_message("events", event)
        for block in blocks(recording.trace, _ROWS_AT_ONCE, progress):
            absent = np.full(len(block["tick"]), np.nan)
            writer.add(np.column_stack([block.get(name, absent) for name in recording.info["columns"]]))
        if recording.stats:
            writer.add_message("stats", recording.stats)
        writer.finish()


def _records(file: IO[bytes], recording: Recording) -> Iterator[Any]:
    try:
        yield from StreamReader(file, validate_crcs=True, record_size_limit=_LARGEST_RECORD).records
    except _UNREADABLE:
        return
    recording.whole = True


def _info(records: Iterator[Any], path: Path) -> RunInfo:
    found = next((one.metadata for one in records if isinstance(one, Metadata) and one.name == METADATA), None)
    if found is None:
        raise InputError(f"{path}: it is not a recording of piezo-hil, or was cut before its first row")
    if found.get("format") != str(FORMAT):
        raise InputError(f"{path}: its format is {found.get('format')!r:.20}; this piezo-hil reads format {FORMAT}")
    if checksum(found.get("info", "")) != found.get("info_crc32"):
        raise InputError(f"{path}: its description of the run is damaged")
    info: RunInfo = json.loads(found["info"])
    return info


def _samples(records: Iterator[Any], recording: Recording) -> Iterator[bytes]:
    """Yield the encoded rows. Store the events and statistics in `recording` along the way."""
    topics: dict[int, str] = {}
    for record in records:
        if isinstance(record, Message):
            topic = topics.get(record.channel_id)
            if topic == "samples":
                yield record.data
            elif topic == "events":
                recording.events.append(json.loads(record.data))
            elif topic == "stats":
                recording.stats = json.loads(record.data)
        elif isinstance(record, Channel):
            topics[record.id] = record.topic
