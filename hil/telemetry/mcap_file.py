"""The MCAP container, from the mcap package's records.

That package's own writer takes one message a call, which is too slow for every tick, and keeps its index in memory.
"""

import struct
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import IO

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from numpy.typing import NDArray

from hil.telemetry.packing import Field

Stamps = NDArray[np.uint64]

_MAGIC = b"\x89MCAP0\r\n"
_FOOTER = struct.Struct("<BQQQ")  # up to its CRC, which covers it


def message_head(channel: int, size: int) -> list[Field]:
    """What precedes a message of `size` bytes. Its numbers are the sequence, the log time and the publish time."""
    return [(struct.pack("<BQH", Opcode.MESSAGE, 22 + size, channel), "<u4"), (b"", "<u8"), (b"", "<u8")]


def _serialised(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return bytes(builder.end())  # type: ignore[no-untyped-call]


class McapFile:
    def __init__(
        self,
        file: IO[bytes],
        metadata: records.Metadata,
        schemas: list[records.Schema],
        channels: list[records.Channel],
    ) -> None:
        self._file, self._schemas, self._channels = file, schemas, channels
        self._compressor = zstandard.ZstdCompressor(level=-1)  # on these rows, higher levels save 2%
        self._chunk_index = tempfile.SpooledTemporaryFile(1 << 16)  # noqa: SIM115 - open until `finish`
        self._counts, self._chunks, self._span = Counter[int](), 0, (2**64, 0)
        opening, described = _MAGIC + _serialised(records.Header("", "piezo-hil")), _serialised(metadata)
        self._metadata_index = records.MetadataIndex(len(opening), len(described), metadata.name)
        file.write(opening + described + _serialised(*schemas, *channels))

    def add_chunk(self, channel: int, messages: bytes | memoryview, stamps: Stamps, offsets: NDArray[np.int64]) -> None:
        """`messages` are whole records of one channel, which start at `offsets`."""
        start, first, last = self._file.tell(), int(stamps.min()), int(stamps.max())
        data = self._compressor.compress(messages)
        chunk = _serialised(records.Chunk("zstd", data, last, first, zlib.crc32(messages), len(messages)))
        entries = np.column_stack([stamps, offsets.astype(np.uint64)]).astype("<u8").tobytes()
        index = struct.pack("<BQHI", Opcode.MESSAGE_INDEX, 6 + len(entries), channel, len(entries)) + entries
        self._file.write(chunk)
        self._file.write(index)
        place = len(chunk), start, "zstd", len(data), last, len(index), {channel: start + len(chunk)}, first
        self._chunk_index.write(_serialised(records.ChunkIndex(*place, len(messages))))
        self._counts[channel] += len(stamps)
        self._chunks, self._span = self._chunks + 1, (min(self._span[0], first), max(self._span[1], last))

    def finish(self) -> None:
        """Write the summary, by which viewers find their way."""
        file, counts, (first, last) = self._file, self._counts, self._span
        totals = dict(counts), self._chunks, counts.total(), last, min(first, last)
        statistics = records.Statistics(0, len(self._channels), *totals, 1, len(self._schemas))
        file.write(_serialised(records.DataEnd(0)))
        summary_start, crc, offsets = file.tell(), 0, []
        with self._chunk_index as chunk_index:
            chunk_index.seek(0)
            groups: dict[Opcode, Iterable[bytes]] = {
                Opcode.SCHEMA: [_serialised(*self._schemas)],
                Opcode.CHANNEL: [_serialised(*self._channels)],
                Opcode.STATISTICS: [_serialised(statistics)],
                Opcode.CHUNK_INDEX: iter(lambda: chunk_index.read(1 << 20), b""),
                Opcode.METADATA_INDEX: [_serialised(self._metadata_index)],
            }
            for opcode, pieces in groups.items():
                start = file.tell()
                for piece in pieces:
                    file.write(piece)
                    crc = zlib.crc32(piece, crc)
                offsets.append(records.SummaryOffset(opcode, start, file.tell() - start))
        ending = _serialised(*offsets) + _FOOTER.pack(Opcode.FOOTER, 20, summary_start, file.tell())
        file.write(ending + struct.pack("<I", zlib.crc32(ending, crc)) + _MAGIC)
