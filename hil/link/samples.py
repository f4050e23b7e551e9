"""The payload of topic `samples`: a msgpack array of maps, with every number at a fixed place."""

import msgpack
import numpy as np

from hil.numerics.arrays import Floats
from hil.telemetry.columns import WHOLE_NUMBERS
from hil.telemetry.packing import Packing
from hil.telemetry.trace import typed

Batch = dict[str, np.ndarray]

_INT64, _FLOAT64 = (b"\xd3", ">i8"), (b"\xcb", ">f8")  # msgpack's marks


class SampleCodec:
    def __init__(self, columns: list[str]) -> None:
        heads = [msgpack.Packer().pack_map_header(len(columns)), *[b""] * (len(columns) - 1)]
        kinds = [_INT64 if name in WHOLE_NUMBERS else _FLOAT64 for name in columns]
        parts = zip(heads, columns, kinds, strict=True)
        self._packing = Packing((head + msgpack.packb(name) + mark, kind) for head, name, (mark, kind) in parts)
        self._columns = columns

    def encode(self, rows: Floats) -> bytes:
        head: bytes = msgpack.Packer().pack_array_header(len(rows))
        return head + self._packing.pack(len(rows), rows.T)

    def decode(self, payload: bytes) -> Batch:
        """Quickly if it is laid out as `encode` does it, and otherwise as any msgpack."""
        rows = self._packing.unpack(payload[len(payload) % self._packing.size :])
        with np.errstate(invalid="ignore"):
            if len(rows) and self.encode(rows) == payload:
                return typed(dict(zip(self._columns, rows.T.copy(), strict=True)))
        maps = msgpack.unpackb(payload)
        return {name: np.array([row[name] for row in maps]) for name in maps[0]}
