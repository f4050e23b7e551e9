"""Clearing up after a process that was killed, by a small one that waits for it to go."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


class Cleanup:
    """Removes a file or a folder, or ends a process group, unless it is dismissed first."""

    def __init__(self, what: Path | int) -> None:
        self._words = [str(what)] if isinstance(what, int) else [_identity(what), str(what.absolute())]
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-I", "-S", __file__, *self._words]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0)

    def clear_up_now(self) -> None:
        _clear_up(*self._words)
        self.dismiss()

    def dismiss(self) -> None:
        self._child.kill()
        self._child.communicate()


def _identity(path: Path) -> str:
    """A successor may have taken the name by the time that the janitor looks, and a socket's inode with it."""
    found = path.lstat()
    return f"{found.st_ino} {0 if path.is_dir() else found.st_mtime_ns}"


def _clear_up(identity: str, name: str | None = None) -> None:
    with suppress(OSError):
        if name is None:
            os.killpg(int(identity), signal.SIGKILL)
        elif _identity(path := Path(name)) == identity:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.buffer.read()
    _clear_up(*sys.argv[1:])
