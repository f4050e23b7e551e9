"""Uses of the public interface. `write.py` stores what the release makes of them, and the tests repeat them.

`command` and `start` are the fixtures of those names, or the script's stand-ins for them.
"""

import ctypes
import hashlib
import http.client
import inspect
import json
import re
import shutil
import socket
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path

import msgpack
import numpy as np
import scipy.linalg
import zmq
from cobs import cobs
from llvmlite.binding import get_host_cpu_name

import hil
from tests.support.firmware import compile_core
from tests.support.processes import ANY_PORT, PATIENCE_S, PATIENT

HERE = Path(__file__).resolve().parent
STORED = HERE / "0.1.0"

SHIPPED = {"paper": 5.0, "bimorph": 2.0, "laminate": 3.0}  # how many seconds of each are compared
COUPLINGS = {"sampled": "laminate.toml", "implicit": "paper.toml"}
BOARDS = {"floats": ("bimorph.toml",), "counts": ("laminate.toml", "--counts")}
SWEEP = ("sweep", "swept.toml", "--grid", "gain=0.5,1", "--vary", "tip.mass=10%", "--cases", 2, "--seed", 3)
TICKS = 30  # in a session on either protocol


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text(encoding="utf-8"))


def copy_inputs():
    """Copy the stored configs, scenarios and controller class into the working folder."""
    for pattern in ("*.toml", "*.csv", "*.py"):
        for path in STORED.glob(pattern):
            shutil.copy(path, path.name)


def digests(trace):
    return {name: hashlib.sha256(np.asarray(trace[name], "<f8").tobytes()).hexdigest()[:16] for name in trace}


def arithmetic():
    """Identify the kind of processor and the libraries, on which the last bits of a run depend."""
    matrix = 1 / (1 + np.add.outer(np.arange(40.0), np.arange(40.0)))
    sample = digests({"eigenvectors": scipy.linalg.eigh(matrix @ matrix)[1]})
    return {"processor": get_host_cpu_name(), **sample, **{name: version(name) for name in ("numpy", "scipy", "numba")}}


def serve(start, config, ticks, *words):
    """Start a plant in lockstep on free ports, for that many ticks."""
    duration = ticks * hil.load_config(config).loop.time_step
    return start("serve", config, "--endpoint", ANY_PORT, "--lockstep", *PATIENT, "--duration", duration, *words)


@contextmanager
def zmq_socket(kind):
    with zmq.Context() as context, context.socket(kind) as made:
        made.linger, made.rcvtimeo, made.sndtimeo = 0, 1000 * PATIENCE_S, 1000 * PATIENCE_S
        yield made


# Names and signatures


def callables(rig):
    """Return the documented functions and methods by name. One that has gone is None."""
    changes = "tap disturb calm fault mend move tip_mass gains save restore reset send"
    jobs = "load_config simulate verify frequencies_hz describe margins plant_system serve run_controller"
    owners = {
        "hil": (hil, f"{jobs} read_recording replay Remote Subscriber"),
        "Config": (hil.Config(), "updated with_controller"),
        "Run": (hil.Run, "save plot"),
        "Remote": (hil.Remote, f"{changes} status pause resume step"),
        "Subscriber": (hil.Subscriber, "close"),
        "rig": (rig, f"{changes} start run close"),
    }
    return {
        f"{title}.{name}": getattr(owner, name, None)
        for title, (owner, names) in owners.items()
        for name in names.split()
    }


def calling_facts(function):
    """List what a caller may rely on: each argument's place, its name and its default."""
    facts = []
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind is argument.VAR_KEYWORD:
            facts.append("any keyword")
        if argument.kind is argument.POSITIONAL_ONLY:
            facts.append(f"place {place}")
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            facts.append(f"{argument.name} in place {place}")
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            facts.append(f"{argument.name} by name")
        if (default := argument.default) is not argument.empty:
            facts.append(f"{argument.name} = {float(default) if type(default) is int else default!r}")
    return facts


def required(function):
    arguments = inspect.signature(function).parameters.values()
    return [a.name for a in arguments if a.default is a.empty and a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]


def flags(help_text):
    """List the flags in the usage line of a help text, and each of their choices."""
    found = re.findall(r"(--[\w-]+)(?:\s+\{([^}]*)\})?", help_text.partition("\n\n")[0])
    choices = {f"{flag} {choice}" for flag, listed in found if listed for choice in listed.split(",")}
    return sorted({flag for flag, _ in found} | choices)


# JSON keys


def keys(value, prefix=""):
    """Return the dotted path of every key, to any depth. The items of a list share theirs."""
    if isinstance(value, list):
        return {path for item in value for path in keys(item, prefix)}
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in (prefix + key, *keys(item, f"{prefix}{key}."))}
    return set()


OFFLINE = {
    "simulate": "laminate --duration 0.01",
    "verify": "laminate",
    "describe": "laminate",
    "modes": "paper --set beam.elements=4 --closed-loop",
    "margins": "bimorph",
    "plan": "laminate",
    "convergence": "paper --set beam.elements=4",
    "figures": "--duration 0.1 --set beam.elements=4",
    "export-c": "bimorph",
    "keygen": "new",
    "test": "swept.toml",
}
ACTIONS = (
    *("step 20", "status", "save", "tap", "disturb tip-force step amplitude=0.001", "calm", "fault sensor flip"),
    *("mend", "move --deflection 1e-5", "tip-mass 0.013", "gains --scale 0.9", "restore", "reset"),
)
ROUTES = ("/", "/page.css", "/dashboard.js", "/controls.js", "/scopes.js", "/bokeh.js", "/charts.json", "/frame")


def offline_keys(command, name):
    return keys(command(name, *OFFLINE[name].split(), "--json").json)


def demo_keys(start):
    return keys(start("demo", "--duration", 0.05, "--lockstep", *PATIENT, "--no-plot", "--no-pin").finish())


def probe_keys(start):
    probe = start("probe", "bimorph", "--endpoint", ANY_PORT, "--period", 256, "--timeout", PATIENCE_S)
    start("controller", "bimorph", "--endpoint", probe.expect(r"tcp://127\.0\.0\.1:\d+")[0])
    return keys(probe.finish())


def routes(port):
    """Say how the dashboard answers on each route."""
    requests = [("GET", route, None) for route in (*ROUTES, "/health")]
    found = set()
    for method, route, body in [*requests, ("POST", "/command", '{"command": "status"}')]:
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)) as connection:
            connection.request(method, route, body, {"Content-Type": "application/json"})
            reply = connection.getresponse()
            reply.read()
            found.add(f"{method} {route} {reply.status} {reply.headers.get_content_type()}")
    return found


def live_keys(command, start):
    """Watch and steer one run in every way, and return the keys of all that is printed, published and answered."""
    found = {}
    plant = serve(start, "bimorph", 100)
    telemetry, commands, endpoint = plant.sockets()

    def ctl(action):
        words = action.split()
        found[f"ctl {words[0]}"] = keys(command("ctl", *words, "--commands", commands, "--json").json)

    def listen_until(*wanted):
        while not all(name in found for name in wanted):
            topic, payload = stream.recv_multipart()
            name, payload = f"topic {topic.decode()}", msgpack.unpackb(payload)
            name += f" {payload['kind']}" if topic == b"events" else ""
            # Nested keys depend on the moment, and a machine's load decides whether anything is late.
            if name not in ("topic events late", "topic events overrun"):
                found.setdefault(name, set()).update(payload[0] if topic == b"samples" else payload)

    with zmq_socket(zmq.SUB) as stream, zmq_socket(zmq.REQ) as asker:
        stream.subscribe(b"")
        stream.connect(telemetry)
        listen_until("topic info")
        ctl("pause")
        recorder = start("record", "run.mcap", "--telemetry", telemetry)
        dashboard = start("dashboard", "--port", 0, "--telemetry", telemetry, "--commands", commands)
        controller = start("controller", "bimorph", "--endpoint", endpoint)
        recorder.expect(r"recording ")
        for action in ACTIONS:
            ctl(action)
        found["routes"] = routes(int(dashboard.expect(r"dashboard at http://127\.0\.0\.1:(\d+)")[1]))
        asker.connect(commands)
        for name, request in {"answer": {"command": "tip-mass", "mass": 0.02}, "refusal": {"command": "?"}}.items():
            asker.send(msgpack.packb(request))
            found[f"command socket {name}"] = keys(msgpack.unpackb(asker.recv()))
        listen_until("topic samples", "topic shape", "topic stats")
        with hil.Subscriber(telemetry, timeout=PATIENCE_S) as subscriber:
            found["Subscriber.info"] = set(subscriber.info)
            ctl("resume")
            found["Subscriber batch"] = {name for batch in subscriber for name in batch}
            found["Subscriber"] = {
                name for name in ("stats", "shape", "events", "dropped") if hasattr(subscriber, name)
            }
        listen_until("topic events ended")
    dashboard.child.terminate()
    for name, process in {"serve": plant, "controller": controller, "record": recorder, "dashboard": dashboard}.items():
        found[name] = keys(process.finish())
    return {f"{name}: {key}" for name, paths in found.items() for key in paths}


# The fixture and a controller class


def drive_with_a_class(rig):
    """Return what a user's test measures with the released example class."""
    rig.start("bimorph.toml", {"initial.tip_deflection": 0}, controller="controller_class.py:Damper")
    rig.fault("link", "loss", probability="10 %", direction="sense")
    rig.tap("1 mN s")
    capture = rig.run("0.1 s")
    return {
        "rms": capture.expect("rms", max="1 mm"),
        "volts": capture["voltage_angle"][-1],
        "rows": len(rig.trace["tick"]),
    }


# Protocol 1


@contextmanager
def retuned(commands):
    """Have a plant that still waits for its controller change the gains halfway through the session."""
    remote = hil.Remote(commands, timeout=PATIENCE_S)
    remote.pause()
    pool = ThreadPoolExecutor(1)
    steering = pool.submit(lambda: (remote.step(TICKS // 2), remote.gains(scale=0.5), remote.resume()))
    pool.shutdown(wait=False)
    yield
    steering.result()


def is_new(frame, seen):
    """Either side repeats itself when the other is slow. Say whether this is the first of its kind and tick."""
    message = msgpack.unpackb(frame)
    name = (message[0], message[2] if message[0] in ("sense", "drive") else None)
    new = name not in seen
    seen.add(name)
    return new


# Board protocol 1

HELLO, START, SENSE, ECHO = 1, 2, 3, 4


def framed(payload):
    return cobs.encode(payload + zlib.crc32(payload).to_bytes(4, "little")) + b"\0"


def payload_of(frame):
    return cobs.decode(frame.strip(b"\0"))[:-4]


def build_board(command, kind, header=None):
    """Export and build the firmware, with another header if one is given. Return a function from bytes to bytes."""
    folder = Path(f"firmware-{kind}").resolve()
    command("export-c", *BOARDS[kind], "--project", folder)
    if header:
        shutil.copy(header, folder / "hil_coefficients.h")
    compile_core(folder, HERE / "core_user.c", "-shared", "-fPIC", "-o", folder / "board.so")
    library = ctypes.CDLL(str(folder / "board.so"))
    library.reset()

    def exchange(data):
        out = ctypes.create_string_buffer(64 * (len(data) + 1))
        length = library.exchange(data, len(data), out)
        return out.raw[:length]

    return exchange


def bridge_session(start, kind, board):
    """Run a plant and a bridge against `board`, a function from a frame to its reply, on a UDP port.

    Return the frames that passed, in pairs and without repeats, and the summaries of the plant and the bridge.
    """
    config, passed = BOARDS[kind][0], {}
    plant = serve(start, config, TICKS)
    with socket.socket(type=socket.SOCK_DGRAM) as line:
        line.bind(("127.0.0.1", 0))
        line.settimeout(0.05)
        port = f"udp://127.0.0.1:{line.getsockname()[1]}"
        bridge = start("bridge", config, "--port", port, "--endpoint", plant.endpoint())
        for _ in range(20 * PATIENCE_S):
            try:
                frame, sender = line.recvfrom(4096)
            except TimeoutError:
                if bridge.child.poll() is not None:
                    break
            else:
                reply = board(frame)
                line.sendto(reply, sender)
                passed.setdefault(frame.lstrip(b"\0"), reply)
    return list(passed.items()), plant.finish(), bridge.finish()
