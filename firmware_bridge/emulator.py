"""Building the firmware, and running it with no board: as a process, or as the ARM image under QEMU."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from firmware_bridge.export import write_project
from hil.errors import HilError, InputError
from hil.host.children import reap, spawn_program
from hil.host.cleanup import Cleanup

_DEBIAN_PACKAGES = {"arm-none-eabi-gcc": "gcc-arm-none-eabi", "qemu-system-arm": "qemu-system-arm", "make": "make"}
# The third serial port is USART3.
_QEMU = "qemu-system-arm -machine netduinoplus2 -display none -monitor none -serial null -serial null -serial pty"


def missing_tools(kind: str) -> list[str]:
    """Return the programs that a board of this `kind` ("emulated" or "qemu") needs and that are not installed."""
    tools = ["arm-none-eabi-gcc", "qemu-system-arm"] if kind == "qemu" else os.environ.get("CC", "cc").split()[:1]
    return [tool for tool in ("make", *tools) if not shutil.which(tool)]


def require_tools(kind: str) -> None:
    """Raise an InputError if a program that a board of this `kind` needs is not installed."""
    if missing := missing_tools(kind):
        packages = " ".join(_DEBIAN_PACKAGES.get(tool, "gcc") for tool in missing)
        raise InputError(f"--board {kind} needs {' and '.join(missing)}; on Debian: apt-get install {packages}")


def build(folder: Path, kind: str) -> list[str]:
    """Build the firmware project in `folder`, and return the command that runs the firmware."""
    target = "stm32f405" if kind == "qemu" else "posix"
    environment = {name: value for name, value in os.environ.items() if name != "MAKEFLAGS"}
    done = subprocess.run(["make", "-C", folder, target], capture_output=True, errors="replace", env=environment)
    if done.returncode:
        raise HilError(f"the firmware did not build:\n{done.stderr.strip()}")
    if kind == "qemu":
        return [*_QEMU.split(), "-kernel", str(folder / "build" / "stm32f405.elf")]
    # Use UDP, because a pseudo-terminal needs a kernel thread on another core, which a virtual machine is slow to wake.
    return [str(folder / "build" / "board"), "--udp", "0"]


@contextmanager
def running(command: list[str]) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    """Start an emulated board with `command`. Yield its process, and the serial port or UDP address that it opened."""
    try:
        child = spawn_program(command)
    except OSError as error:
        raise HilError(f"{command[0]} could not be started: {error.strerror}") from None
    try:
        assert child.stdout
        if not (first := child.stdout.readline().decode(errors="replace").strip()):
            raise HilError(f"{command[0]} ended without opening a port")
        yield child, found[1] if (found := re.search(r"redirected to (\S+)", first)) else first
    finally:
        reap(child)


@contextmanager
def emulated_board(header: str, kind: str) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    """Build the firmware with the coefficients in `header`, and run it. Yield its process and its port."""
    with tempfile.TemporaryDirectory(prefix="hil-board-") as folder, ExitStack() as stack:
        stack.callback(Cleanup(Path(folder)).dismiss)
        write_project(header, Path(folder), overwrite=False)
        with running(build(Path(folder), kind)) as board:
            yield board
