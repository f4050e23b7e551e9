"""A run as an MCAP file. docs/recording.md gives the format."""

import json
import zlib
from typing import IO, Any

import numpy as np
from mcap.records import Channel, Metadata, Schema

from hil.numerics.arrays import Floats
from hil.telemetry.mcap_file import McapFile, Stamps, message_head
from hil.telemetry.notes import Note, as_json
from hil.telemetry.packing import Packing
from hil.telemetry.protobuf_rows import SCHEMA_NAME, fields, schema

METADATA = "piezo-hil"

_NUMBER, _TEXT = {"type": "number"}, {"type": "string"}
_PERCENTILES = {"type": "object", "properties": dict.fromkeys(("p50", "p99", "p999", "max", "count"), _NUMBER)}
_COUNTS = ("missed_replies", "late_replies", "overruns", "rejected_messages", "sessions", "tip_mass")
_PROPERTIES: dict[str, dict[str, Any]] = {
    "events": {"kind": _TEXT, "message": _TEXT},
    "stats": {
        "state": _TEXT,
        **dict.fromkeys(_COUNTS, _NUMBER),
        "lateness_us": _PERCENTILES,
        "round_trip_us": _PERCENTILES,
    },
}
_LATEST_NS = 2**63
_CHANNELS = {"samples": 1, "events": 2, "stats": 3}
_CHUNK_ROWS, _CHUNK_NOTES = 2048, 100  # a chunk fits in a core's cache


def checksum(text: str) -> str:
    """MCAP checks its chunks, but not its metadata."""
    return f"{zlib.crc32(text.encode()):08x}"


class McapWriter:
    def __init__(self, file: IO[bytes], info: Note) -> None:
        columns, self._created, self._time_step = tuple(info["columns"]), info["created_ns"], info["time_step"]
        described = {"format": str(info["format"]), "version": info["version"], "info": json.dumps(info)}
        samples = _CHANNELS["samples"]
        schemas = [Schema(samples, schema(columns), "protobuf", SCHEMA_NAME)]
        channels = [Channel(samples, "samples", "protobuf", info["units"], samples)]
        for topic, properties in _PROPERTIES.items():
            text = json.dumps({"type": "object", "properties": {"tick": _NUMBER, "time": _NUMBER, **properties}})
            schemas.append(Schema(_CHANNELS[topic], text.encode(), "jsonschema", f"piezo_hil.{topic.title()}"))
            channels.append(Channel(_CHANNELS[topic], topic, "json", {}, _CHANNELS[topic]))
        metadata = Metadata(METADATA, {**described, "info_crc32": checksum(described["info"])})
        self._file = McapFile(file, metadata, schemas, channels)
        self._packing = Packing(message_head(samples, Packing(fields(columns)).size) + fields(columns))
        self._packed, self._times, self._filled = self._packing.blanks(_CHUNK_ROWS), np.empty(_CHUNK_ROWS, np.uint64), 0
        self._notes: dict[str, list[tuple[int, bytes]]] = {topic: [] for topic in _PROPERTIES}

    def _stamps(self, ticks: Floats) -> Stamps:
        elapsed: Stamps = np.minimum(np.rint(ticks * self._time_step * 1e9), float(_LATEST_NS)).astype(np.uint64)
        return elapsed + np.uint64(self._created)

    def add(self, rows: Floats) -> None:
        while count := min(len(rows), _CHUNK_ROWS - self._filled):
            block, rows, first, end = rows[:count], rows[count:], self._filled, self._filled + count
            self._times[first:end] = stamps = self._stamps(block[:, 0])
            self._packing.fill(self._packed, first, end, [block[:, 0].astype(np.int64), stamps, stamps, *block.T])
            self._filled = end
            if self._filled == _CHUNK_ROWS:
                self.flush()

    def note(self, topic: str, payload: Note) -> None:
        if payload.get("kind") == "ended":
            self.flush()
        self._notes[topic].append((payload["tick"], as_json(payload).encode()))
        if len(self._notes[topic]) == _CHUNK_NOTES:
            self.flush()

    def flush(self) -> None:
        """Events go first, so that a file that is cut has those of every row in it. Only the ending follows them."""
        for topic in self._notes:
            self._flush_notes(topic)
        rows, size, self._filled = self._filled, self._packing.size, 0
        if rows:
            packed = memoryview(self._packed)[: rows * size]
            self._file.add_chunk(_CHANNELS["samples"], packed, self._times[:rows], np.arange(rows) * size)

    def _flush_notes(self, topic: str) -> None:
        notes, channel, self._notes[topic] = self._notes[topic], _CHANNELS[topic], []
        if notes:
            stamps = self._stamps(np.array([tick for tick, _ in notes], float))
            messages = [
                Packing(message_head(channel, len(text))).pack(1, [0, stamp, stamp]) + text
                for stamp, (_, text) in zip(stamps, notes, strict=True)
            ]
            self._file.add_chunk(channel, b"".join(messages), stamps, np.cumsum([0, *map(len, messages[:-1])]))

    def finish(self) -> None:
        self.flush()
        self._file.finish()
