"""Send live commands to a running plant from Python. docs/steering.md is the reference."""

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
from hil.telemetry.payloads import Reply as Reply

Quantity = float | str
"""A number in SI units, or text with a unit."""

_CONNECT_S = 2.0
_ERRORS = {"bad-input": InputError, "not-spr": NotVerifiedError}


class Changes(ABC):
    """One method for each command that changes a running rig. A subclass provides `send`."""

    @abstractmethod
    def send(self, command: str, /, **arguments: Any) -> Reply: ...

    def reset(self) -> Reply:
        """Restart the config's run from its initial state, with its disturbances, moves and noise, and no faults.

        The tip mass and the controller's gains keep their present values.
        """
        return self.send("reset")

    def tap(self, impulse: Quantity | None = None) -> Reply:
        """Strike the tip with an impulse, in N s. Without `impulse`, the plant chooses its size."""
        return self.send("tap", impulse=impulse)

    def disturb(self, target: str, kind: str, **keys: Quantity) -> Reply:
        """Start a disturbance. `keys` are the keys of a config's [[disturbances]] table."""
        return self.send("disturb", target=target, kind=kind, **keys)

    def calm(self) -> Reply:
        """End every disturbance."""
        return self.send("calm")

    def fault(self, part: str, kind: str, **keys: Quantity) -> Reply:
        """Inject a fault into a `part`, which is "link", "sensor" or "actuator"."""
        return self.send("fault", part=part, kind=kind, **keys)

    def mend(self) -> Reply:
        """End every fault."""
        return self.send("mend")

    def move(
        self,
        *,
        tip_deflection: Quantity | None = None,
        tip_angle: Quantity | None = None,
        duration: Quantity | None = None,
    ) -> Reply:
        """Move the tip smoothly to a new deflection or angle."""
        return self.send("move", tip_deflection=tip_deflection, tip_angle=tip_angle, duration=duration)

    def tip_mass(self, mass: Quantity) -> Reply:
        """Set the mass at the tip, in kg."""
        return self.send("tip-mass", mass=mass)

    def gains(self, keys: Mapping[str, Any] | None = None, *, scale: float = 1.0) -> Reply:
        """Change the controller's gains.

        `keys` gives new values for keys of [controller] or of [feedback], as in {"angle.k": 1e-3}. After these are
        set, the whole control law is multiplied by `scale`.
        """
        return self.send("gains", set=dict(keys or {}), scale=scale)

    def save(self, name: str = "default") -> Reply:
        """Save the rig's state as a snapshot with this name."""
        return self.send("save", name=name)

    def restore(self, name: str = "default") -> Reply:
        """Return the rig to the snapshot with this name."""
        return self.send("restore", name=name)


class Remote(Changes):
    """A client for a running plant's command socket. Any thread may use it.

    Each method returns once the plant has applied the command, and raises a HilError if the plant refuses it.
    """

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
        self._endpoint = endpoint
        self._timeout = timeout
        self._client_auth = ClientAuth.read(key, server_key)

    def status(self) -> Reply:
        return self.send("status")

    def pause(self) -> Reply:
        return self.send("pause")

    def resume(self) -> Reply:
        return self.send("resume")

    def step(self, ticks: int = 1) -> Reply:
        """Run for `ticks` more ticks, then pause."""
        return self.send("step", ticks=ticks)

    def send(self, command: str, /, **arguments: Any) -> Reply:
        """Send any command by its name in the protocol, and return the plant's reply."""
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
            raise HilError(
                f"{self._endpoint}: the reply is not from a plant's command socket; check the endpoint"
            ) from None
        if not ok:
            raise _ERRORS.get(reply.get("code", ""), HilError)(reply.get("error"))
        return reply

    def _exchange(self, request: bytes) -> bytes:
        """Send a request and return the reply.

        Each request uses a new connection, so that an undelivered request cannot reach a plant that starts later.
        """
        socket: sockets.Socket = zmq.Context().socket(zmq.DEALER)
        try:
            socket.setsockopt(zmq.IMMEDIATE, 1)
            sockets.connect(socket, self._endpoint, self._client_auth)
            if not socket.poll(_milliseconds(min(_CONNECT_S, self._timeout)), zmq.POLLOUT):
                sockets.check_admitted(socket)
                needed = "--commands and its keys" if self._client_auth.secret else "--commands"
                raise HilError(f"no plant takes commands at {self._endpoint}; start hil serve, or give its {needed}")
            socket.send(request, zmq.DONTWAIT)
            if not socket.poll(_milliseconds(self._timeout)):
                raise HilError(f"the plant gave no answer in {self._timeout:g} s; it may still carry out the command")
            return socket.recv()
        except zmq.Again:
            raise HilError(f"the plant at {self._endpoint} disconnected before the command was sent") from None
        finally:
            sockets.close(socket, 0)


def _milliseconds(seconds: float) -> int:
    return math.ceil(min(seconds * 1000, 2**31 - 1))
