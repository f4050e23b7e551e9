"""The line to a board: a serial port or a UDP address. Nothing here blocks."""

import errno
import os
import socket
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import serial
from serial.tools.list_ports import comports

from hil.errors import InputError

_MOST_AT_ONCE = 4096


class Line(ABC):
    """A non-blocking connection to a board. `open`, `read` and `write` raise OSError when the board is not there."""

    name: str
    baud: int | None = None
    low_latency = False

    @abstractmethod
    def open(self) -> int:
        """Open the line, and return a descriptor that becomes readable when bytes arrive."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def read(self) -> bytes:
        """Return the bytes that have arrived, or b"" if there are none."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send `data`. Bytes that the line has no room for are dropped, and the board sees a damaged or lost frame."""

    def latency_timer_ms(self) -> int | None:
        """Return how many ms the USB adapter buffers received bytes before it delivers them, or None if unknown."""
        return None


class SerialLine(Line):
    """A serial port.

    pyserial opens and configures the port. Reads and writes then use the file descriptor directly, so that sending a
    frame takes only one system call.
    """

    def __init__(self, name: str, baud: int) -> None:
        if not 0 < baud < 1 << 31:
            raise InputError(f"the baud rate is {baud}; give one such as 921600")
        self.name = name
        self.baud = baud
        self._port = serial.Serial(None, baud, timeout=0, exclusive=True)
        self._descriptor = -1

    def open(self) -> int:
        import termios

        self._port.port = self.name
        try:
            self._port.open()
            # With VMIN = 0, reading an empty port would return b"", just as reading an unplugged port does.
            settings = termios.tcgetattr(self._port)
            settings[6][termios.VMIN] = 1
            termios.tcsetattr(self._port, termios.TCSANOW, settings)
        except (termios.error, ValueError, NotImplementedError) as error:
            raise OSError(errno.EINVAL, f"it cannot be set to {self.baud} baud ({error})") from None
        self.low_latency = False
        with suppress(ValueError, NotImplementedError):  # few drivers support low-latency mode
            self._port.set_low_latency_mode(True)
            self.low_latency = True
        self._descriptor = self._port.fileno()
        return self._descriptor

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()

    def read(self) -> bytes:
        try:
            data = os.read(self._descriptor, _MOST_AT_ONCE)
        except BlockingIOError:
            return b""
        if not data:
            raise OSError(errno.EIO, "it hung up")
        return data

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._descriptor, data)

    def latency_timer_ms(self) -> int | None:
        with suppress(OSError, ValueError):
            return int(Path("/sys/bus/usb-serial/devices", Path(self.name).resolve().name, "latency_timer").read_text())
        return None


class UdpLine(Line):
    """A UDP connection to a board. `name` is its address, as udp://HOST:PORT."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._socket: socket.socket | None = None
        try:
            parts = urlsplit(name)
            if not (parts.hostname and parts.port):
                raise ValueError("write udp://HOST:PORT")
            self._place = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_DGRAM)[0]
        except (ValueError, OSError) as error:
            raise InputError(f"{name}: it is not a usable address: {getattr(error, 'strerror', error)}") from None

    def open(self) -> int:
        self._socket = socket.socket(self._place[0], socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.connect(self._place[4])  # so that only the board's datagrams arrive
        return self._socket.fileno()

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def read(self) -> bytes:
        assert self._socket
        try:
            return self._socket.recv(_MOST_AT_ONCE)
        except BlockingIOError:
            return b""

    def write(self, data: bytes) -> None:
        assert self._socket
        with suppress(BlockingIOError):
            self._socket.send(data)


def line_to(port: str, baud: int) -> Line:
    """Return an unopened line for `port`, which is a serial device or udp://HOST:PORT."""
    if "://" in port and not port.startswith("udp://"):
        raise InputError(f"the port is {port!r}; give a serial device such as /dev/ttyUSB0, or udp://HOST:PORT")
    return UdpLine(port) if "://" in port else SerialLine(port, baud)


def list_ports() -> list[dict[str, Any]]:
    """Describe each of this machine's serial ports."""
    return [
        {
            "port": port.device,
            "description": port.description,
            "usb_id": None if port.vid is None else f"{port.vid:04x}:{port.pid:04x}",
            "latency_timer_ms": SerialLine(port.device, 9600).latency_timer_ms(),
        }
        for port in sorted(comports())
    ]


def why_not_open(name: str, error: OSError) -> str:
    """Return a message that says why the port `name` could not be opened, and what to do."""
    if error.errno == errno.ENOENT:
        found = ", ".join(port["port"] for port in list_ports()) or "none"
        return f"{name}: there is no such port (found: {found}); plug the board in, or give --wait"
    remedies = {
        errno.EACCES: "this user may not open it; join the group that owns it, which is often dialout",
        errno.EAGAIN: "another bridge or a serial monitor has it open",
        errno.EBUSY: "another program has it open",
        errno.EISDIR: "it is not a serial port",
        None: "it is not a serial port",  # pyserial gives no number when a file has no terminal settings
    }
    return f"{name}: {remedies.get(error.errno, error.strerror)}"
