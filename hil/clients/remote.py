"""Steering a running plant from Python. docs/steering.md is the reference."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import msgpack
import zmq

from hil import defaults
from hil.errors import HilError, InputError, NotVerifiedError
from hil.link.transport import sockets
from hil.link.transport.keys import ClientAuth, PathLike

Reply = dict[str, Any]
Quantity = float | str
"""A number in SI units, or text with a unit."""

_CONNECT_S = 2.0
_ERRORS = {"bad-input": InputError, "not-spr": NotVerifiedError}


class Changes(ABC):
    """The commands that change a rig."""

    @abstractmethod
    def send(self, command: str, /, **arguments: Any) -> Reply: ...

    def reset(self) -> Reply:
        return self.send("reset")

    def tap(self, impulse: Quantity | None = None) -> Reply:
        return self.send("tap", impulse=impulse)

    def disturb(self, target: str, kind: str, **keys: Quantity) -> Reply:
        """The keys are those of the config's [[disturbances]]."""
        return self.send("disturb", target=target, kind=kind, **keys)

    def calm(self) -> Reply:
        return self.send("calm")

    def fault(self, part: str, kind: str, **keys: Quantity) -> Reply:
        return self.send("fault", part=part, kind=kind, **keys)

    def mend(self) -> Reply:
        return self.send("mend")

    def move(
        self,
        *,
        tip_deflection: Quantity | None = None,
        tip_angle: Quantity | None = None,
        duration: Quantity | None = None,
    ) -> Reply:
        return self.send("move", tip_deflection=tip_deflection, tip_angle=tip_angle, duration=duration)

    def tip_mass(self, mass: Quantity) -> Reply:
        return self.send("tip-mass", mass=mass)

    def gains(self, keys: Mapping[str, Any] | None = None, *, scale: float = 1.0) -> Reply:
        """`keys` are dotted ones of the [controller] table, as in {"angle.k": 1e-3}."""
        return self.send("gains", set=dict(keys or {}), scale=scale)

    def save(self, name: str = "default") -> Reply:
        return self.send("save", name=name)

    def restore(self, name: str = "default") -> Reply:
        return self.send("restore", name=name)


class Remote(Changes):
    """Each call returns when its command has landed, and raises a HilError if it is refused. Any thread may call."""

    def __init__(
        self,
        endpoint: str = defaults.COMMANDS,
        *,
        timeout: float = 60.0,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
    ) -> None:
        if not timeout > 0:
            raise InputError(f"the timeout is {timeout}; it must be positive")
        self._endpoint, self._timeout, self._client_auth = endpoint, timeout, ClientAuth.read(key, server_key)

    def status(self) -> Reply:
        return self.send("status")

    def pause(self) -> Reply:
        return self.send("pause")

    def resume(self) -> Reply:
        return self.send("resume")

    def step(self, ticks: int = 1) -> Reply:
        """Take `ticks` more, then pause."""
        return self.send("step", ticks=ticks)

    def send(self, command: str, /, **arguments: Any) -> Reply:
        """Any command, by its name on the wire."""
        try:
            request = msgpack.packb({**arguments, "command": command}, default=lambda value: value.tolist())
        except (AttributeError, ValueError, OverflowError):
            raise InputError(f"{command}: its arguments must be numbers, text, lists and dicts") from None
        try:
            reply: Reply = msgpack.unpackb(self._exchange(request))
            ok = reply.pop("ok")
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            if isinstance(error, InputError):
                raise
            raise HilError(f"{self._endpoint}: what answers there is not a plant's command socket") from None
        if not ok:
            raise _ERRORS.get(reply.get("code", ""), HilError)(reply.get("error"))
        return reply

    def _exchange(self, request: bytes) -> bytes:
        """On a connection of its own, so that no command is left queued for a plant that comes later."""
        socket: sockets.Socket = zmq.Context().socket(zmq.DEALER)
        try:
            socket.setsockopt(zmq.IMMEDIATE, 1)
            sockets.connect(socket, self._endpoint, self._client_auth)
            if not socket.poll(_milliseconds(min(_CONNECT_S, self._timeout)), zmq.POLLOUT):
                sockets.check_admitted(socket)
                remedy = "start hil serve, or give its --commands" + " and its keys" * bool(self._client_auth.secret)
                raise HilError(f"no plant takes commands at {self._endpoint}; {remedy}")
            socket.send(request, zmq.DONTWAIT)
            if not socket.poll(_milliseconds(self._timeout)):
                raise HilError(f"the plant gave no answer in {self._timeout:g} s; the command may yet land")
            return socket.recv()
        except zmq.Again:
            raise HilError(f"the plant at {self._endpoint} has just gone") from None
        finally:
            sockets.close(socket, 0)


def _milliseconds(seconds: float) -> int:
    return math.ceil(min(seconds * 1000, 2**31 - 1))
