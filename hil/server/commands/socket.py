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

_MOST_PENDING = 64
_REQUEST_GAP_S = 0.002  # a pause after each request, so that a flood cannot take Python's GIL from the tick
_LINGER_MS = 500
_CODES = {InputError: "bad-input", NotVerifiedError: "not-spr"}


class CommandSocket:
    """The socket on which a plant takes live commands. Requests wait in the socket until `serve` is called."""

    def __init__(self, endpoint: str, or_any_port: bool, server_auth: ServerAuth) -> None:
        self._socket: sockets.Socket = zmq.Context().socket(zmq.ROUTER)
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        self._socket.setsockopt(zmq.RCVHWM, _MOST_PENDING)
        try:
            self.endpoint = sockets.bind(self._socket, endpoint, "--commands", or_any_port, server_auth)
        except InputError:
            sockets.close(self._socket, 0)
            raise
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._pending: list[tuple[list[bytes], Future[dict[str, Any]]]] = []
        self._thread: threading.Thread | None = None
        self._closing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing = True
        self._wake()
        if self._thread:
            self._thread.join()
        for envelope, reply in self._pending:
            self._answer(envelope, reply)
        sockets.close(self._socket, _LINGER_MS, self.endpoint)
        self._wake_reader.close()
        self._wake_writer.close()

    def serve(self, submit: Submit) -> None:
        """Start a thread that passes each request to `submit`, and replies when the returned future is done."""
        self._thread = threading.Thread(target=self._serve, args=(submit,), name="commands", daemon=True)
        self._thread.start()

    def _wake(self, *_: object) -> None:
        with suppress(OSError):
            self._wake_writer.send(b"!")

    def _serve(self, submit: Submit) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._wake_reader.fileno(), zmq.POLLIN)
        while not self._closing:
            ready = dict(poller.poll())
            if self._wake_reader.fileno() in ready:
                self._wake_reader.recv(4096)
            if self._socket in ready:
                *envelope, frame = self._socket.recv_multipart()
                self._pending.append((envelope, self._take(frame, submit)))
            for envelope, reply in list(self._pending):
                if reply.done():
                    self._pending.remove((envelope, reply))
                    self._answer(envelope, reply)
            time.sleep(_REQUEST_GAP_S)

    def _take(self, frame: bytes, submit: Submit) -> Future[dict[str, Any]]:
        try:
            request = msgpack.unpackb(frame)
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
            request = None
        reply: Future[dict[str, Any]] = Future()
        try:
            if len(self._pending) >= _MOST_PENDING:
                raise HilError(f"{_MOST_PENDING} commands are waiting already; try again when they have finished")
            reply = submit(request)
            reply.add_done_callback(self._wake)
        except (HilError, RuntimeError) as error:  # RuntimeError: the worker has shut down, or deep nesting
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
