"""Write the files in 0.1.0/ with the release itself. Run it by hand, against a checkout of commit 7a7e586:

    PYTHONPATH=CHECKOUT python tests/release/write.py

The stored files stand for what users have, so never write them again to make a test pass. The inputs `rig.toml`,
`load.csv`, `scenario.toml` and `swept.toml` are not generated; everything else in the folder is.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, chdir
from pathlib import Path
from types import SimpleNamespace

import msgpack
import numpy as np
import uses
import zmq
from uses import STORED

import hil
from tests.support.processes import ANY_PORT, HIL, PATIENCE_S, Process

RELEASE = "7a7e586"
CHECKOUT = Path(hil.__file__).resolve().parents[1]
ROWS = 30  # of each trace, besides the first
cleanup = ExitStack()


def command(*words, status=0):
    done = subprocess.run([*HIL, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return SimpleNamespace(out=done.stdout, json=json.loads(done.stdout) if "--json" in words else None)


def start(*words):
    if words[0] in ("serve", "demo"):
        words += ("--telemetry", ANY_PORT, "--commands", ANY_PORT, *["--no-dashboard"] * (words[0] == "demo"))
    process = Process([*HIL, *words, "--json"], Path.cwd())
    cleanup.callback(process.kill)
    return process


def store(name, facts):
    """Write a dict as JSON, with a line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value, default=sorted)}" for key, value in facts.items()]
    (STORED / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def leaves(value, path=()):
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return [leaf for key, item in items for leaf in leaves(item, (*path, key))]
    return [] if value is None else [(path, value)]


def write_scenario():
    [result] = command("test", "scenario.toml", "--json").json["scenarios"]
    config = hil.load_config("rig.toml").model_dump(include={"tip", "sensor", "actuator", "loop", "limits", "service"})
    measured = [(found["name"], found["measured"]) for found in result["expectations"]]
    store("scenario", {"measured": measured, "attributes": {".".join(path): value for path, value in leaves(config)}})


def write_traces():
    for name, duration in uses.SHIPPED.items():
        trace = hil.simulate(f"{name}.toml", duration).trace
        rows = len(trace["tick"])
        every = (rows - 1) // ROWS
        columns = {
            column: {"peak": float(np.abs(values).max()), "values": values[::every].tolist()}
            for column, values in trace.items()
        }
        store(f"trace-{name}", {"rows": rows, "every": every, "columns": columns})


def write_recordings():
    facts = {"arithmetic": uses.arithmetic()}
    for coupling, config in uses.COUPLINGS.items():
        name = f"{coupling}.mcap"
        plant = uses.serve(start, config, 120, "--set", "beam.elements=6", "--output", name)
        _, commands, endpoint = plant.sockets()
        remote = hil.Remote(commands, timeout=PATIENCE_S)
        remote.pause()
        start("controller", config, "--endpoint", endpoint)
        step = hil.load_config(config).loop.time_step
        move = {
            "sampled": {"tip_deflection": 1e-5, "duration": 0.05},
            "implicit": {"tip_deflection": 0.01, "duration": 1.5},
        }
        faults = [
            ("fault", {"part": "link", "kind": "loss", "probability": 0.3}),
            ("fault", {"part": "sensor", "kind": "noise", "value": "5 pC"}),
            ("fault", {"part": "actuator", "kind": "weak", "value": 0.5}),
            ("mend", {}),
        ]
        for change, arguments in [
            ("tap", {}),
            ("disturb", {"target": "tip-force", "kind": "sine", "amplitude": 0.01, "frequency_hz": 0.05 / step}),
            ("save", {"name": "early"}),
            ("gains", {"scale": 0.8}),
            ("tip-mass", {"mass": 0.02}),
            ("move", move[coupling]),
            *faults * (coupling == "sampled"),
            ("restore", {"name": "early"}),
            ("calm", {}),
            ("reset", {}),
        ]:
            remote.step(60 if change == "restore" else 4)  # the move gets well under way
            remote.send(change, **arguments)
        remote.resume()
        plant.finish()
        shutil.copy(name, STORED)
        run = hil.read_recording(name)
        facts[coupling] = {
            "columns": uses.digests(run.trace),
            "rows": len(run.trace["tick"]),
            "events": [(event["kind"], event["tick"]) for event in run.events],
            "energy": run.summary["energy"],
            "export": uses.keys(command("export", name, f"{coupling}.npz", "--json").json),
            "report": uses.keys(command("report", name, "--json").json),
            "replay": uses.keys((replayed := command("replay", name, "--json")).json),
            "changes": replayed.json["changes"],
        }
    store("recordings", facts)


def write_keys():
    (STORED / "keys").mkdir(exist_ok=True)
    for name in ("plant", "client"):
        for file in command("keygen", name, "--json").json.values():
            shutil.copyfile(file, STORED / "keys" / file)
    (STORED / "keys" / "README.md").write_text("These are throw-away test keys. They are public, and guard nothing.\n")


def write_sweep():
    """Kill a sweep once its journal has a case, and keep that case and the start of the next line."""
    whole = command(*uses.SWEEP, "--jobs", 1, "--folder", "whole", "--json").json
    shutil.copyfile("whole/table.csv", STORED / "sweep-table.txt")
    words = [*HIL, *map(str, uses.SWEEP), "--jobs", "1", "--folder", "cut"]
    journal = Path("cut/unfinished.jsonl")
    with subprocess.Popen(words, start_new_session=True) as sweep:
        while not (journal.exists() and (text := journal.read_text()).count("\n") >= 4):
            assert sweep.poll() is None, "the sweep ended before it was cut; run this again"
        os.killpg(sweep.pid, signal.SIGKILL)
    lines = text.splitlines(keepends=True)
    (STORED / "unfinished.jsonl").write_text("".join(lines[:3]) + lines[3][:12])
    store("sweep", {"keys": uses.keys(whole)})


def write_protocol():
    """Stand between the plant and its controller, and keep what passes."""
    for coupling, config in uses.COUPLINGS.items():
        plant = uses.serve(start, config, uses.TICKS, "--set", "beam.elements=6")
        _, commands, endpoint = plant.sockets()
        frames, seen = [], set()
        with uses.zmq_socket(zmq.ROUTER) as front, uses.zmq_socket(zmq.DEALER) as back, uses.retuned(commands):
            front.bind(ANY_PORT)
            back.connect(endpoint)
            controller = start("controller", config, "--endpoint", front.last_endpoint.decode())
            while ("bye", None) not in seen:
                if zmq.select([front, back], [], [], PATIENCE_S)[0][0] is front:
                    sender, (peer, frame) = "controller", front.recv_multipart()
                else:
                    sender, frame = "plant", back.recv()
                if uses.is_new(frame, seen):
                    frames.append((sender, frame))
                    back.send(frame) if sender == "controller" else front.send_multipart([peer, frame])
            controller.finish()
        plant.finish()
        assert "tune" in [msgpack.unpackb(frame)[0] for _, frame in frames]
        (STORED / f"protocol-{coupling}.txt").write_text("".join(f"{who} {frame.hex()}\n" for who, frame in frames))


def write_boards():
    facts = {}
    for kind in uses.BOARDS:
        frames, plant, bridge = uses.bridge_session(start, kind, uses.build_board(command, kind))
        shutil.copy(f"firmware-{kind}/hil_coefficients.h", STORED / f"coefficients-{kind}.h")
        (STORED / f"board-{kind}.txt").write_text("".join(f"{sent.hex()} {reply.hex()}\n" for sent, reply in frames))
        facts[kind] = {"port_work": plant["energy"]["port_work"], "keys": uses.keys(bridge)}
    store("boards", facts)


def write_interface():
    from hil.testing.fixture import Rig  # the release's own module, since no fixture can be had outside pytest

    rig = Rig({})
    cleanup.callback(rig.close)
    functions = uses.callables(rig)
    store(
        "signatures", {n: {"facts": uses.calling_facts(f), "required": uses.required(f)} for n, f in functions.items()}
    )
    store("fixture", uses.drive_with_a_class(rig))

    def listed(*words):
        return [
            " ".join((*words, name))
            for name in re.findall(r"^    (\S+)", command(*words, "--help").out.partition("\n\n")[2], re.M)
        ]

    store("flags", {name: uses.flags(command(*name.split(), "--help").out) for name in ["", *listed(), *listed("ctl")]})
    offline = {name: uses.offline_keys(command, name) for name in uses.OFFLINE}
    live = {"demo": uses.demo_keys(start), "probe": uses.probe_keys(start), "live": uses.live_keys(command, start)}
    store("json-keys", offline | live)


def main():
    commit = subprocess.check_output(["git", "-C", CHECKOUT, "rev-parse", "HEAD"], text=True)
    if not commit.startswith(RELEASE):
        raise SystemExit(f"hil comes from {CHECKOUT}, which is not at {RELEASE}; put the release in PYTHONPATH")
    os.environ["PYTHONPATH"] = str(CHECKOUT)
    for name in uses.SHIPPED:
        shutil.copy(CHECKOUT / "configs" / f"{name}.toml", STORED)
    shutil.copy(CHECKOUT / "examples" / "controller_class.py", STORED)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), cleanup:
        uses.copy_inputs()
        write_scenario()
        write_traces()
        write_recordings()
        write_keys()
        write_sweep()
        write_protocol()
        write_boards()
        write_interface()


if __name__ == "__main__":
    main()
