"""A process that has loaded the libraries once, and forks for each `python -m` that a test starts.

Loading them takes seconds, which was most of the suite's time. A fork is a process like any other, with its own id,
streams and signals. Tests of how processes start and of who their parent is ask for a `fresh` one.
"""

import atexit
import ctypes
import fcntl
import gc
import importlib
import os
import pickle
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

ADDRESS = "HIL_TEST_NURSERY"
NETWORK = "HIL_TEST_NETWORK"  # the id of a process whose user and network namespaces a fork is to enter
_HEAVY_CHILDREN = ("hil.server.worker", "hil.host.controller_process", "hil.server.stream.process", "hil.web.beside")


class Forked:
    """As much of subprocess.Popen as the tests and the plant use."""

    def __init__(self, words, cwd=None, stdin=None, stdout=None, stderr=None, encoding=None, pass_fds=(), **_):
        self.args, self.returncode, self._turn, theirs = words, None, threading.Lock(), []
        for number, (name, kind) in enumerate({"stdin": stdin, "stdout": stdout, "stderr": stderr}.items()):
            stream = None
            if kind == subprocess.PIPE:
                mine, other = os.pipe()[:: 1 if number else -1]
                stream = os.fdopen(mine, "wr"[number > 0] + "b" * (not encoding), encoding=encoding)
            else:
                other = os.open(os.devnull, os.O_RDWR) if kind == subprocess.DEVNULL else os.dup(number)
            setattr(self, name, stream)
            theirs.append(other)
        self._line = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._line.connect(os.environ[ADDRESS])
        order = words[words.index("-m") + 1 :], str(cwd or Path.cwd()), dict(os.environ), [0, 1, 2, *pass_fds]
        socket.send_fds(self._line, [pickle.dumps((*order, "-P" not in words))], [*theirs, *pass_fds])
        for descriptor in theirs:
            os.close(descriptor)
        self.pid = int(self._line.recv(64))
        birth_record(os.getpid(), order[0][0]).write_text(str(self.pid))

    def wait(self, timeout=None):
        if self.returncode is None and not select.select([self._line], [], [], timeout)[0]:
            raise subprocess.TimeoutExpired(self.args, timeout)
        with self._turn:
            if self.returncode is None:
                self.returncode = int(self._line.recv(64))
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __del__(self):
        self._line.close()


def birth_record(parent, module):
    """A file with the id of the last fork of `module` that `parent` asked for."""
    return Path(os.environ[ADDRESS]).with_name(f"{parent}-{module}")


def adopt_the_plants_children():
    from hil.host import children

    def start(words, **options):
        return (Forked if words[-1] in _HEAVY_CHILDREN else subprocess.Popen)(words, **options)

    children.subprocess = SimpleNamespace(Popen=start, PIPE=subprocess.PIPE, DEVNULL=subprocess.DEVNULL)


@contextmanager
def forkserver():
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address := f"{folder}/nursery")
        listener.listen()
        os.environ[ADDRESS] = address
        words = [sys.executable, "-P", __file__, str(listener.fileno())]
        with subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[listener.fileno()]
        ) as child:
            listener.close()
            assert child.stdout.readline(), "the nursery could not load"  # what it compiled is now cached for all
            yield
    del os.environ[ADDRESS]


def _load():
    gc.disable()
    import firmware_bridge
    import hil
    from hil.cli.main import build_parser
    from hil.clients.controller import SoftwareController
    from hil.config.schema import controller_of
    from hil.host.queue_logger import Warnings
    from hil.link.transport.in_process import InProcess
    from hil.plots.style import new_figure
    from hil.server.service import PlantService
    from hil.simulation.rig import Rig
    from hil.web.live_charts import live_charts

    for package in (hil, firmware_bridge):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if module.name != "hil.__main__":
                importlib.import_module(module.name)
    config, stop, link = hil.load_config("bimorph"), threading.Event(), InProcess()
    PlantService(config, Rig(config, full=True), link, None, None, False, stop, print, Warnings(print), print)
    SoftwareController(link, controller_of(config), stop, print)
    hil.verify(config), build_parser(), live_charts(), new_figure("", 1, 1)[0].draw_without_rendering()
    adopt_the_plants_children()
    gc.freeze()
    gc.enable()


def _become(words, folder, environment, numbers, local_imports, descriptors):
    os.setpgid(0, 0)
    clear = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, 500) for descriptor in descriptors]
    os.closerange(3, 500)
    for descriptor, number in zip(clear, numbers, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)
    for kind in ("user", "net") * (NETWORK in environment):
        with Path("/proc", environment[NETWORK], "ns", kind).open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv, status, tempfile.tempdir = words, 0, None
    sys.path[:0] = [folder] * local_imports
    warnings.filterwarnings("ignore", ".*found in sys.modules")
    try:
        runpy.run_module(words[0], run_name="__main__", alter_sys=True)
    except SystemExit as ending:
        status = ending.code or 0
    except BaseException:
        traceback.print_exc()
        status = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


def _serve(listener):
    _load()
    print(flush=True)
    running = {}
    while 0 not in (ready := select.select([0, listener, *running], [], [])[0]):
        for ended in set(ready) - {listener}:
            pid, line = running.pop(ended)
            with line, suppress(OSError):
                os.close(ended)
                line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        if listener in ready:
            line = listener.accept()[0]
            order, descriptors, *_ = socket.recv_fds(line, 1 << 20, 16)
            if not (pid := os.fork()):
                try:
                    _become(*pickle.loads(order), descriptors)
                finally:
                    os._exit(70)
            for descriptor in descriptors:
                os.close(descriptor)
            running[os.pidfd_open(pid)] = pid, line
            with suppress(OSError):
                line.send(b"%d" % pid)
    for pid, _ in running.values():
        os.kill(pid, signal.SIGKILL)
    os._exit(0)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
