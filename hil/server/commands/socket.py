"""The plant's command socket, served by a thread that sleeps until a request comes."""

import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Self

import msgpack
import zmq

from hil.errors import HilError, InputError, NotVerifiedError
from hil.link.messages import MAX_MESSAGE_BYTES
from hil.link.transport import sockets
from hil.link.transport.keys import ServerAuth

Submit = Callable[[Any], Future[dict[str, Any]]]

_MOST_OPEN = 64
_BREATH_S = 0.002  # between requests, so that a flood cannot take the interpreter from the tick
_FAREWELL_MS = 500
_CODES = {InputError: "bad-input", NotVerifiedError: "not-spr"}


class CommandSocket:
    """Requests wait in the socket until `serve`."""

    def __init__(self, endpoint: str, or_any_port: bool, server_auth: ServerAuth) -> None:
        self._socket: sockets.Socket = zmq.Context().socket(zmq.ROUTER)
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        self._socket.setsockopt(zmq.RCVHWM, _MOST_OPEN)
        try:
            self.endpoint = sockets.bind(self._socket, endpoint, "--commands", or_any_port, server_auth)
        except InputError:
            sockets.close(self._socket, 0)
            raise
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._open: list[tuple[list[bytes], Future[dict[str, Any]]]] = []
        self._thread: threading.Thread | None = None
        self._closing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing = True
        self._ring()
        if self._thread:
            self._thread.join()
        for envelope, reply in self._open:
            self._answer(envelope, reply)
        sockets.close(self._socket, _FAREWELL_MS, self.endpoint)
        self._bell.close()
        self._ringer.close()

    def serve(self, submit: Submit) -> None:
        self._thread = threading.Thread(target=self._serve, args=(submit,), name="commands", daemon=True)
        self._thread.start()

    def _ring(self, *_: object) -> None:
        with suppress(OSError):
            self._ringer.send(b"!")

    def _serve(self, submit: Submit) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        while not self._closing:
            ready = dict(poller.poll())
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
            if self._socket in ready:
                *envelope, frame = self._socket.recv_multipart()
                self._open.append((envelope, self._take(frame, submit)))
            for done in [request for request in self._open if request[1].done()]:
                self._open.remove(done)
                self._answer(*done)
            time.sleep(_BREATH_S)

    def _take(self, frame: bytes, submit: Submit) -> Future[dict[str, Any]]:
        try:
            request = msgpack.unpackb(frame)
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
            request = None
        reply: Future[dict[str, Any]] = Future()
        try:
            if len(self._open) >= _MOST_OPEN:
                raise HilError(f"{_MOST_OPEN} commands are waiting already")
            reply = submit(request)
            reply.add_done_callback(self._ring)
        except (HilError, RuntimeError) as error:  # the second is a worker that has shut down, or deep nesting
            reply.set_exception(error)
        return reply

    def _answer(self, envelope: list[bytes], reply: Future[dict[str, Any]]) -> None:
        finished = reply.done() and not reply.cancelled()
        error = reply.exception() if finished else HilError("the run ended before the command could land")
        if error:
            payload = {"ok": False, "code": _CODES.get(type(error), "failed"), "error": str(error)}  # type: ignore[arg-type]
        else:
            payload = {"ok": True, **reply.result()}
        self._socket.send_multipart([*envelope, msgpack.packb(payload)])
