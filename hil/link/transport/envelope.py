"""Handle messages of several frames. The protocol forbids them, but their sender must be able to read the error."""

from typing import Self

MOST_ENVELOPE_FRAMES = 4
_LONGEST_ENVELOPE_FRAME = 255

_DELIMITED = (
    "the message has an empty delimiter frame, as a REQ socket adds; "
    "use a DEALER socket, and send each message as one frame"
)
_SEVERAL = "the message has several frames; send the whole msgpack array as one frame"


class Unusable(bytes):
    """An empty frame that a link returns instead of a message that the protocol does not allow. `cause` says why."""

    cause: str
    envelope: tuple[bytes, ...]
    """The frames that a reply must start with."""

    def __new__(cls, cause: str, envelope: tuple[bytes, ...] = ()) -> Self:
        frame = super().__new__(cls)
        frame.cause = cause
        frame.envelope = envelope
        return frame


class Enveloped(bytes):
    """A frame that a link must send after an envelope, which is the leading frames of the peer's request.

    A REQ socket drops any reply that does not start with its envelope.
    """

    envelope: tuple[bytes, ...]

    def __new__(cls, body: bytes, envelope: tuple[bytes, ...]) -> Self:
        frame = super().__new__(cls, body)
        frame.envelope = envelope
        return frame


def several_frames(leading: list[bytes]) -> Unusable:
    """Return the Unusable that replaces a message of several frames.

    `leading` holds the message's first frames, and never its last. An envelope ends with an empty frame. A REQ socket
    may put a request number before that frame.
    """
    if b"" in leading:
        envelope = tuple(leading[: leading.index(b"") + 1])
        if all(len(frame) <= _LONGEST_ENVELOPE_FRAME for frame in envelope):
            return Unusable(_DELIMITED, envelope)
    return Unusable(_SEVERAL)
