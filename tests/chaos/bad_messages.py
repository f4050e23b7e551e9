"""Messages that must change nothing, and sending them to every socket of a rig on loopback."""

import socket
from collections import Counter
from contextlib import suppress

import msgpack
import zmq

from tests.support.processes import PATIENCE_S

POISON = 777.0
"""The voltage in every bad `drive`."""

_WRONG = (None, True, "1", b"1", [], {}, [1.0], float("nan"), float("inf"), -1e39, msgpack.ExtType(1, b""))
_DEEP = b"\x91" * 5000 + b"\x00"


def bad_frames(chance, session, tick):
    """For the link, and bad even from the controller that holds `session`."""
    drive, kind = ["drive", session, tick, POISON, POISON], chance.random()
    if kind < 0.001:
        return [msgpack.packb([*drive, bytes(1 << 20)])]
    if kind < 0.25:
        return [msgpack.packb(drive)[: chance.randrange(len(msgpack.packb(drive)))]]
    if kind < 0.55:
        drive[chance.randrange(5)] = chance.choice(_WRONG)
    elif kind < 0.65:
        drive[1] += chance.choice([-(10**4), 10**4, 2**32, 2**40])
    elif kind < 0.75:
        drive[2] += chance.choice([10**6, 2**32, -(2**40)])
    elif kind < 0.85:
        drive = chance.choice([["sense", *drive[1:]], ["ready", 0, {}], ["bye", 0, {}], ["hi", {}], drive[:4]])
    elif kind < 0.9:
        return [msgpack.packb(drive)] * 2
    else:
        return [chance.choice([b"\xc1" + chance.randbytes(40), _DEEP, b"\xdd\xff\xff\xff\xff", b"\x81\x90\x00"])]
    return [msgpack.packb(drive)]


def bad_command(chance):
    requests = [
        {"command": "tap", "run": "an earlier one"},
        {"command": "pause", "run": 1},
        {"command": "step", "ticks": chance.choice([-1, 0.5, "x", 2**63])},
        {"command": "tap", "impulse": chance.choice([float("nan"), "3 m", [], 1e300])},
        {"command": "tip-mass", "mass": -1},
        {"command": "gains", "set": {chance.choice(["angle.k", "", "angle.A[9]", "x.y"]): chance.choice(_WRONG[1:9])}},
        {"command": "restore", "name": "\x1b[2J"},
        {"command": "disturb", "target": chance.choice(_WRONG), "kind": "step"},
        {"command": chance.choice(_WRONG)},
        ["status"],
    ]
    whole = msgpack.packb(chance.choice(requests))
    return chance.choice([whole, whole, whole[: chance.randrange(len(whole))], _DEEP, b"\xc1" + chance.randbytes(30)])


class Vandal:
    """It waits for the plant to take each batch, so the counts are of messages that arrived."""

    def __init__(self, chance, ports):
        self.sent, self._chance, self._ports, self._context = Counter(), chance, ports, zmq.Context()
        kinds = {"link": zmq.DEALER, "commands": zmq.DEALER, "telemetry": zmq.XSUB}
        self._sockets = {name: self._context.socket(kind) for name, kind in kinds.items()}
        for name, one in self._sockets.items():
            one.rcvtimeo = one.sndtimeo = 1000 * PATIENCE_S
            one.connect(f"tcp://127.0.0.1:{ports[name]}")

    def close(self):
        self._context.destroy(linger=0)

    def strike(self, count, session, tick):
        """`session` and `tick` are the present ones, or near enough for a sound `drive` to be a replay or a forgery."""
        chance, link, commands = self._chance, self._sockets["link"], self._sockets["commands"]
        for index in range(count * 9 // 10):
            guess = session + chance.randint(-2, 2), max(tick + chance.randint(-50, 200), 0)
            forged = [msgpack.packb(["drive", *guess, POISON, POISON])]
            link.send_multipart(forged if index % 3 == 0 else bad_frames(chance, *guess))
        link.send(msgpack.packb(["hello", {"protocol": 3}]))
        while (code := msgpack.unpackb(link.recv())[1]["code"]) != "protocol":
            assert code == "bad-message"
        self.sent["link"] += count * 9 // 10 + 1
        for _ in range(count // 50):
            commands.send(request := bad_command(chance))
            assert (reply := msgpack.unpackb(commands.recv()))["ok"] is False, (request, reply)
            self.sent["commands"] += 1
        with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
            for _ in range(count // 25):
                self._sockets["telemetry"].send(chance.choice([b"\x00", b"\x01!", b"\x02"]) + chance.randbytes(40))
                datagrams.sendto(chance.randbytes(chance.choice([3, 20, 2000])), ("127.0.0.1", self._ports["board"]))
                self.sent.update(["telemetry", "board"])
        for name in ("link", "commands", "telemetry", "dashboard"):
            self._raw(name)

    def _raw(self, name):
        """Bytes that are not the socket's protocol, or that stop half way."""
        greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01NULL" + bytes(48)
        post = b"POST /command HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: "
        openings = [
            greeting[:30],
            greeting + b"\x06" + b"\xff" * 8,
            post + b"9\r\n\r\n",
            post + b"9" * 12 + b"\r\n\r\n",
        ]
        data = self._chance.choice(openings) + self._chance.randbytes(self._chance.choice([0, 9, 300]))
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._ports[name]), 1) as plain:
            plain.sendall(data)
            self.sent["raw bytes"] += 1
