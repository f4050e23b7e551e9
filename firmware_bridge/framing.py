"""The frames on a board's line: COBS(payload, CRC-32 of the payload), then a zero byte, as in hil_frame.c."""

import zlib

from cobs import cobs

MAX_PAYLOAD = 58
OVERHEAD = 6
_CRC_BYTES = 4
_LONGEST = MAX_PAYLOAD + OVERHEAD - 1
_TEXT = bytes([*b"\t\n\r\x1b", *range(32, 127)])


def frame(payload: bytes) -> bytes:
    """Return the bytes that carry `payload` on the line."""
    encoded: bytes = cobs.encode(payload + _crc(payload))
    return encoded + b"\0"


def _crc(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CRC_BYTES, "little")


class Parser:
    """A decoder of frames, for bytes that arrive in pieces of any size.

    After a damaged frame, decoding starts again at the next zero byte.
    """

    def __init__(self) -> None:
        self.damaged_frames = self.split_frames = self.text_bytes = 0
        self.discard()

    def discard(self) -> None:
        """Forget the incomplete frame that has been received so far."""
        self._begun = b""
        self._length = 0
        self._all_text = True

    def feed(self, data: bytes) -> list[bytes]:
        """Add received bytes, and return the payloads of the undamaged frames that they complete."""
        *whole, rest = data.split(b"\0")
        payloads = []
        for piece in whole:
            if payload := _decode(self._begun + piece):
                payloads.append(payload)
                self.split_frames += bool(self._begun)
            else:
                self._keep(piece)
                if self._all_text:
                    self.text_bytes += self._length
                else:
                    self.damaged_frames += 1
            self.discard()
        if rest:
            self._keep(rest)
        return payloads

    def _keep(self, piece: bytes) -> None:
        self._begun = (self._begun + piece)[: _LONGEST + 1]
        self._length += len(piece)
        self._all_text &= not piece.translate(None, _TEXT)


def _decode(encoded: bytes) -> bytes | None:
    try:
        body: bytes = cobs.decode(encoded)
    except cobs.DecodeError:
        return None
    payload = body[:-_CRC_BYTES]
    return payload if len(encoded) <= _LONGEST and body[-_CRC_BYTES:] == _crc(payload) else None
