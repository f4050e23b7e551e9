"""Clean up after a process, even if that process is killed.

A small child process waits until its parent has ended, and then does the clean-up.
"""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


class Cleanup:
    """A child process that cleans up when this process ends, unless `dismiss` is called first.

    If `what` is a path, the child removes that file or folder. If it is a number, the child kills that process group.
    """

    def __init__(self, what: Path | int) -> None:
        self._words = [str(what)] if isinstance(what, int) else [_identity(what), str(what.absolute())]
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-I", "-S", __file__, *self._words]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0)

    def clear_up_now(self) -> None:
        """Do the clean-up in this process, and end the child."""
        _clear_up(*self._words)
        self.dismiss()

    def dismiss(self) -> None:
        """End the child without doing the clean-up."""
        self._child.kill()
        self._child.communicate()


def _identity(path: Path) -> str:
    """Return text that identifies the file now at `path`, so that a later file at the same path is not removed.

    The text has the inode number. A later socket may get the same inode, so the text also has the modification time,
    unless the path is a folder.
    """
    found = path.lstat()
    return f"{found.st_ino} {0 if path.is_dir() else found.st_mtime_ns}"


def _clear_up(identity: str, name: str | None = None) -> None:
    with suppress(OSError):
        if name is None:
            os.killpg(int(identity), signal.SIGKILL)
        elif _identity(path := Path(name)) == identity:
            remove = shutil.rmtree if path.is_dir() else os.unlink
            remove(path)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.buffer.read()
    _clear_up(*sys.argv[1:])
