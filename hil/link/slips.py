"""The `error` replies to a peer's protocol mistakes ("slips"). They are rate-limited, in case of a flood of garbage."""

from collections import Counter

from hil.link.messages import SlipError, encode
from hil.link.transport.base import Peer, Transport
from hil.link.transport.envelope import Enveloped, Unusable

_PERIOD_NS = 1_000_000_000
_MOST_FOR_A_PEER = 32
_MOST_IN_ALL = 256


def error_frame(slip: SlipError, frame: bytes) -> bytes:
    """Return the `error` message that reports the mistake `slip` in `frame`.

    If `frame` came with an envelope (the leading frames that a REQ socket adds), the reply has the same envelope.
    """
    reply = encode("error", {"code": slip.code, "message": str(slip)})
    return Enveloped(reply, frame.envelope) if isinstance(frame, Unusable) else reply


class SlipReplies:
    """A sender of `error` replies to protocol mistakes, with a limit per second for each peer and for all peers."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._period_end = 0
        self._sent: Counter[Peer] = Counter()
        self._total = 0

    def send(self, peer: Peer, frame: bytes, slip: SlipError) -> None:
        """Tell `peer` of the mistake `slip` in its `frame`, unless this second's limit has been reached."""
        now = self._transport.now()
        if now >= self._period_end:
            self._period_end = now + _PERIOD_NS
            self._sent.clear()
            self._total = 0
        if self._sent[peer] < _MOST_FOR_A_PEER and self._total < _MOST_IN_ALL:
            self._sent[peer] += 1
            self._total += 1
            self._transport.send(peer, error_frame(slip, frame))
