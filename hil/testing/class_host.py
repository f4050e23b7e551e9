"""Load a user's class at the far end of a ClassLink, and let the class answer the plant's messages.

Requests and replies are msgpack arrays on a stream socket:

    ["load", name, surroundings]  →  ["loaded", the class's source files]
    ["start"]                     →  ["frame", the hello]
    ["frame", a message]          →  ["frame", its answer], if it has one
    ["end"]                       →  ["ended"]

Any request may get ["failed", the name of the error's class, its text] instead, and that is the host's last reply.
"""

import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgpack

from hil.errors import HilError
from hil.host.children import end_with_parent
from hil.link.transport.in_process import LocalLink
from hil.testing.user_class import UserClass, forget_classes, load_class, source_files

TEXT_ERRORS = "surrogateescape"
"""This is the error handler for packing text, because a path or an environment variable need not be UTF-8."""


class ClassHost:
    """A host runs a user's class for one connection. `kind` is the class, or None if a request will load it."""

    def __init__(self, connection: socket.socket, kind: Any = None) -> None:
        self.error: HilError | None = None
        self._connection = connection
        self._kind = kind

    def serve(self) -> None:
        """Answer requests until the connection closes or the class fails."""
        requests = msgpack.Unpacker(unicode_errors=TEXT_ERRORS)
        with suppress(OSError), self._connection:
            self._reply("started")
            try:
                while data := self._connection.recv(1 << 16):
                    requests.feed(data)
                    for request in requests:
                        for reply in self._replies_to(*request):
                            self._reply(*reply)
            except HilError as error:
                self.error = error
                self._reply("failed", type(error).__name__, str(error).encode(errors="replace").decode())

    def _reply(self, *items: Any) -> None:
        self._connection.sendall(msgpack.packb(items, unicode_errors=TEXT_ERRORS))

    def _replies_to(self, request: str, *items: Any) -> Iterator[tuple[Any, ...]]:
        if request == "load":
            yield "loaded", self._load(*items)
        elif request == "end":
            yield ("ended",)
        else:
            if request == "start":
                self._link = LocalLink(UserClass(self._kind))
            else:
                self._link.send(b"", *items)
            while received := self._link.receive(0):
                yield "frame", received[1]

    def _load(self, name: str, surroundings: dict[str, Any]) -> list[str]:
        """Load the class again from its source, and return the paths of its source files.

        `surroundings` gives the working folder, the environment variables and the `sys.path` of the plant's process.
        This process adopts all three first.
        """
        os.chdir(surroundings["folder"])
        os.environ.clear()
        os.environ.update(surroundings["environment"])
        sys.path[:] = surroundings["path"]
        forget_classes()
        self._kind = load_class(name)
        return source_files(self._kind)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the plant's process, which then ends this one
    end_with_parent()
    descriptor = int(sys.argv.pop())
    os.set_inheritable(descriptor, False)
    ClassHost(socket.socket(fileno=descriptor)).serve()
    os._exit(0)  # the class may have left threads running
