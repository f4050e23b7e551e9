"""The link's baselines: a message of a `sense`'s size there and back, with no beam and no controller."""

import os
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgpack
import zmq

from hil.link.transport.compiled_io import Wire
from hil.link.transport.endpoints import listening_socket, socket_address
from hil.link.transport.in_process import InProcess
from hil.numerics.arrays import Records
from hil.numerics.intrinsics import call_c
from hil.numerics.jit import compiled

Exchanges = Callable[[int], object]
"""Makes so many round trips."""

_MESSAGE = ("sense", 123_456_789, 100_000, 0.1, 0.2)
_FRAME = bytes(2) + msgpack.packb(_MESSAGE)
_SIZE = len(_FRAME)


def _polled(plain: socket.socket, count: int, first: bool, share: bool) -> None:
    """`first` sends before it reads. With `share`, both ends have one core, and must yield it to each other."""
    for _ in range(count):
        if first:
            plain.send(_FRAME)
        while True:
            try:
                plain.recv(_SIZE)
                break
            except BlockingIOError:
                if share:
                    os.sched_yield()
        if not first:
            plain.send(_FRAME)


@compiled
def _polled_in_machine_code(wires: Records, descriptor: int, count: int, first: bool, share: bool) -> None:
    wire = wires[0]
    for _ in range(count):
        if first:
            call_c(wire["send"], (descriptor, wire["outbox_at"], _SIZE, 0))
        while call_c(wire["recv"], (descriptor, wire["inbox_at"], _SIZE, 0)) < 0:
            if share:
                call_c(wire["sched_yield"], (0,))
        if not first:
            call_c(wire["send"], (descriptor, wire["outbox_at"], _SIZE, 0))


def _raw(kind: str, plain: socket.socket, first: bool, share: bool) -> Exchanges:
    plain.setblocking(False)
    if plain.family != socket.AF_UNIX:
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if kind == "python":
        return lambda count: _polled(plain, count, first, share)
    wires = Wire(InProcess()).records
    return lambda count: _polled_in_machine_code(wires, plain.fileno(), count, first, share)


@contextmanager
def _far_end(kind: str, endpoint: str, cpu: int) -> Iterator[subprocess.Popen[bytes]]:
    share = int(os.sched_getaffinity(0) == {cpu})
    words = [sys.executable, "-m", "benchmarks.echo", kind, endpoint, str(cpu), str(share)]
    with subprocess.Popen(words, stdin=subprocess.PIPE, bufsize=0) as child:
        try:
            yield child
        finally:
            child.kill()


@contextmanager
def raw_echo(kind: str, endpoint: str, cpu: int) -> Iterator[Callable[[int], Exchanges]]:
    """Busy-polled, in "python" or "compiled". Yields a function that wakes the far end for so many round trips."""
    listener, bound = listening_socket(endpoint, "endpoint")
    listener.settimeout(60)
    with listener, _far_end(kind, bound, cpu) as child, listener.accept()[0] as plain:
        exchanges = _raw(kind, plain, True, os.sched_getaffinity(0) == {cpu})

        def wake(count: int) -> Exchanges:
            assert child.stdin
            child.stdin.write(b"%d\n" % count)
            return exchanges

        yield wake


@contextmanager
def pyzmq_echo(endpoint: str, cpu: int) -> Iterator[Callable[[int], Exchanges]]:
    """Blocking, between the same kinds of socket as the plant's and the controller's."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.bind(endpoint)
        with _far_end("pyzmq", router.getsockopt_string(zmq.LAST_ENDPOINT), cpu):
            peer = router.recv_multipart()[0]

            def exchanges(count: int) -> None:
                for _ in range(count):
                    router.send(peer, more)
                    router.send(msgpack.packb(_MESSAGE))
                    router.recv()
                    msgpack.unpackb(router.recv())

            more = int(zmq.SNDMORE)
            yield lambda count: exchanges


def _serve(kind: str, endpoint: str, cpu: str, share: str) -> None:
    os.sched_setaffinity(0, {int(cpu)})
    if kind == "pyzmq":
        dealer = zmq.Context().socket(zmq.DEALER)
        dealer.connect(endpoint)
        dealer.send(b"")
        while True:
            dealer.send(msgpack.packb(msgpack.unpackb(dealer.recv())))
    family, address = socket_address(endpoint)
    plain = socket.socket(family)
    plain.connect(address)
    exchanges = _raw(kind, plain, False, share == "1")
    for line in sys.stdin:
        exchanges(int(line))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
