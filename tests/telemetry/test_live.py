"""A plant's stream, recording and command socket, with real processes."""

import json
import os
import resource
import signal
import threading
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from mcap.reader import make_reader

import hil
from tests.support.processes import ANY_PORT, PATIENCE_S, PATIENT, Foreign, gone, until
from tests.support.rigs import assert_same_bits

SERVE = ("serve", "bimorph", "--endpoint", ANY_PORT, *PATIENT)


@pytest.fixture
def socket():
    context = zmq.Context()

    def connect(kind, endpoint, **options):
        made = context.socket(kind)
        for name, value in {"rcvtimeo": 1000 * PATIENCE_S, **options}.items():
            setattr(made, name, value)
        made.connect(endpoint)
        kept.append(made)
        return made

    kept = []
    yield connect
    context.destroy(linger=0)


def rows_in(path):
    try:
        return len(hil.read_recording(path).trace["tick"])
    except hil.InputError:  # it has yet to begin
        return 0


def test_a_plain_subscriber_ours_and_both_recordings_hold_every_tick_beside_a_frozen_one(start, socket):
    plant = start(*SERVE, "--duration=2", "--late-policy=wait", "--set=loop.time_step=5e-4", "--output=a.mcap")
    telemetry, _, endpoint = plant.sockets()
    recorder = start("record", "b.mcap", "--telemetry", telemetry)
    socket(zmq.SUB, telemetry, subscribe=b"", rcvhwm=1, rcvbuf=1024)
    plain, heard = socket(zmq.SUB, telemetry, subscribe=b""), {}
    with hil.Subscriber(telemetry, timeout=PATIENCE_S) as ours:
        assert ours.info["units"]["charge_angle"] == "C" and ours.info["config"]["loop"]["time_step"] == 5e-4
        recorder.expect("recording to")
        plain.poll()
        start("controller", "bimorph", "--endpoint", endpoint)
        batches = list(ours)
    while heard.get(b"events", [{}])[-1].get("kind") != "ended":
        topic, payload = plain.recv_multipart()
        heard.setdefault(topic, []).append(msgpack.unpackb(payload))

    summary, rows = plant.finish(), [row for batch in heard[b"samples"] for row in batch]
    expected = hil.simulate(hil.load_config("bimorph", {"loop.time_step": 5e-4}), 2).trace
    for trace in (
        {name: [row[name] for row in rows] for name in rows[0]},
        {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]},
        hil.read_recording("a.mcap").trace,
        recorder.finish() and hil.read_recording("b.mcap").trace,
    ):
        assert_same_bits(trace, expected, ignoring=["missed"])
    assert type(rows[0]["tick"]) is int and (ours.dropped, summary["dropped"]) == (0, {"output": 0, "stream": 0})
    assert heard[b"stats"][-1]["lateness_us"] == ours.stats["lateness_us"] == summary["lateness_us"]
    assert sum(ours.stats["round_trip_histogram"]["counts"]) == 4000
    assert ours.shape["deflection"][-1] == pytest.approx(expected["tip_deflection"][-1], rel=1e-6, abs=0)
    assert hil.replay("b.mcap").summary["identical"]


def test_a_real_time_run_with_late_answers_and_every_command_replays(start, command):
    plant = start(*SERVE, "--output=a.mcap")
    telemetry, commands, endpoint = plant.sockets()
    remote = hil.Remote(commands, timeout=PATIENCE_S)

    def ctl(*words, status=0):
        return command("ctl", *words, "--commands", commands, f"--timeout={PATIENCE_S}", "--json", status=status).json

    assert (ctl("status")["state"], ctl("pause")["tick"]) == ("waiting", 0)
    controller = start("controller", "bimorph", "--endpoint", endpoint)
    assert ctl("step", 20)["tick"] == ctl("tap", "1 mN s")["tick"] == ctl("save", "a b")["tick"] == 20
    controller.child.send_signal(signal.SIGSTOP)
    remote.step(30)
    controller.child.send_signal(signal.SIGCONT)
    remote.resume()
    ctl("disturb", "tip-force", "sine", "amplitude=10 mN", "frequency_hz=40")
    ctl("move", "--deflection=0.1 mm")
    assert "36.48 Hz" in ctl("tip-mass", "20 g")["message"]
    assert "not passive" in ctl("gains", "angle.numerator=[-1]", status=1)["error"]
    assert "no snapshot" in ctl("restore", status=2)["error"]
    ctl("gains", "--from=bimorph", "--scale=2", "angle.k=1e-3")
    assert remote.status()["controller"]["model"]["angle"]["k"] == 2e-3
    with hil.Subscriber(telemetry, timeout=PATIENCE_S) as late:
        assert late.info["name"] == "bimorph" and next(iter(late))["tick"][0] > 0 and late.events[0]["number"] == 0
    for action in (lambda: remote.restore("a b"), remote.calm, remote.reset):
        action()
    assert "tip mass        0.012 kg" in command("ctl", "--commands", commands, "status").out
    plant.child.terminate()
    summary = plant.finish()
    assert summary["missed_replies"] >= 30 and summary["changes"] == 9
    replayed = command("replay", "a.mcap", "--json").json
    assert (replayed["identical"], replayed["ticks"], replayed["changes"]) == (True, summary["ticks"], 9)


@pytest.mark.parametrize("coupling", ["sampled", "implicit"])
def test_the_software_controller_takes_new_gains_and_a_reset_exactly(start, coupling):
    options = (f"--set=loop.coupling={coupling}", "--lockstep", "--duration=0.3", "--output=a.npz")
    plant = start(*SERVE, *options)
    _, commands, endpoint = plant.sockets()
    remote, model = hil.Remote(commands, timeout=PATIENCE_S), {"d": 1e-4, "A": [[-1000]], "b": [1], "c": [0.3]}
    remote.pause()
    start("controller", "bimorph", "--endpoint", endpoint)
    for action in (lambda: remote.step(100), lambda: remote.gains({"angle": model}), remote.reset, remote.resume):
        assert action()["tick"] == 100
    expected = hil.simulate(hil.load_config("bimorph", {"controller.angle": model, "loop.coupling": coupling}), 0.2)
    assert plant.finish()["verified"]
    assert np.load("a.npz")["tip_angle"][100:].tolist() == expected.trace["tip_angle"].tolist()


def test_the_command_socket_answers_plain_req_and_nonsense_even_while_lockstep_waits(start, socket):
    plant = start(*SERVE, "--lockstep")
    _, commands, endpoint = plant.sockets()
    asker = socket(zmq.REQ, commands)
    with Foreign(endpoint) as foreign:
        foreign.join()
        foreign.answer_until(7)
        deep, replies = b"\x91" * 900 + b"\x01", []
        requests = [
            {},
            {"command": 3},
            {"command": "step", "ticks": -1},
            {"command": "tap", b"x": 1},
            {"command": "status"},
        ]
        for frame in (b"", b"\xc1", deep, b"\x82\xa7command\xa3tap\xa1x" + deep, *map(msgpack.packb, requests)):
            asker.send(frame)
            replies.append(msgpack.unpackb(asker.recv()))
        assert [reply.get("code") for reply in replies] == ["bad-input"] * 8 + [None] and replies[-1]["tick"] == 7
        with pytest.raises(hil.HilError, match="may still carry out"):
            hil.Remote(commands, timeout=1).pause()
        asker.send(msgpack.packb({"command": "tap"}))
        hil.Remote(commands).status()
        plant.child.terminate()
        assert "the run ended" in msgpack.unpackb(asker.recv())["error"]
    plant.finish()
    with pytest.raises(hil.HilError, match="no plant takes commands"):
        hil.Remote(commands, timeout=0.1).status()


@pytest.mark.parametrize("name", ["a.mcap", "a.csv"])
def test_after_kill_9_of_every_process_the_rows_so_far_are_there(start, command, name):
    plant = start(*SERVE, "--lockstep", "--output", name)
    with Foreign(plant.endpoint()) as foreign:
        foreign.join()
        foreign.answer_until(700)
        # The plant waits at tick 700, so only a flush on a timer can bring the last rows out.
        until(
            lambda: (
                (rows_in(name) if name == "a.mcap" else Path(name).exists() and Path(name).read_text().count("\n") - 1)
                == 701
            )
        )
        os.kill(plant.helper("stream.process"), signal.SIGKILL)
        plant.kill()
    if name == "a.mcap":
        assert command("export", name, "a.csv", "--json").json["whole"] is False
        assert "cut short" in command("report", name).err and "identical" in command("replay", name).out
    assert np.genfromtxt("a.csv", delimiter=",", names=True)["tick"].tolist() == list(range(701))


def test_when_only_the_plant_is_killed_its_recording_is_finished_and_nothing_stays(start):
    plant = start(*SERVE, "--lockstep", "--output=a.mcap", fresh=True)
    with Foreign(plant.endpoint()) as foreign:
        foreign.join()
        foreign.answer_until(300)
        helpers = [plant.helper("stream.process"), plant.helper("worker")]
        plant.kill()
    until(lambda: all(map(gone, helpers)))
    with Path("a.mcap").open("rb") as file:
        reader = make_reader(file)
        assert reader.get_summary().statistics.channel_message_counts[1] == 301
        assert "process was lost" in json.loads(list(reader.iter_messages("events"))[-1][2].data)["message"]


@pytest.mark.parametrize("name", ["a.mcap", "a.csv"])
def test_a_full_disk_stops_the_recording_and_the_loop_and_the_stream_go_on(start, name):
    plant = start(*SERVE, "--lockstep", "--output", name)
    telemetry, _, endpoint = plant.sockets()
    resource.prlimit(plant.helper("stream.process"), resource.RLIMIT_FSIZE, (100_000, 100_000))
    with hil.Subscriber(telemetry, timeout=PATIENCE_S) as stream, Foreign(endpoint) as foreign:
        assert stream.info
        foreign.join()
        foreign.answer_until(100)
        until(lambda: rows_in(name) == 101 if name == "a.mcap" else Path(name).exists())
        foreign.answer_until(3000)
        plant.expect(f"warning: {name}: the recording stopped: File too large")
        foreign.answer_until(3100)
        plant.child.terminate()
        assert sum(len(batch["tick"]) for batch in stream) == 3101
    assert "output-failed" in [event["kind"] for event in stream.events] and stream.stats["errors"]
    summary = plant.finish(status=1)
    assert summary["ticks"] == 3100 and "File too large" in summary["error"]
    assert rows_in(name) > 100 if name == "a.mcap" else Path(name).read_text().endswith("\n")


def test_a_blocked_output_leaves_the_loop_and_the_stream_alone_and_catches_up(start):
    os.mkfifo("pipe.csv")
    plant = start(*SERVE, "--lockstep", "--output=pipe.csv")
    telemetry, _, endpoint = plant.sockets()
    with hil.Subscriber(telemetry, timeout=PATIENCE_S) as stream, Foreign(endpoint) as foreign:
        assert stream.info
        foreign.join()
        foreign.answer_until(2000)
        assert any(batch["tick"][-1] == 2000 for batch in stream)
        with Path("pipe.csv").open() as pipe:
            plant.child.terminate()
            assert len(pipe.readlines()) == 2002
    assert plant.finish()["dropped"] == {"output": 0, "stream": 0}


def test_the_loop_outlives_its_telemetry_process_and_says_so(start):
    plant = start(*SERVE, "--lockstep", "--duration=0.5", "--output=a.mcap")
    with Foreign(plant.endpoint()) as foreign:
        foreign.join()
        foreign.answer_until(100)
        os.kill(plant.helper("stream.process"), signal.SIGKILL)
        plant.expect("telemetry process ended unexpectedly")
        foreign.answer_until(None)
    summary = plant.finish(status=1)
    assert summary["ticks"] == 500 and "telemetry process" in summary["error"]


@pytest.mark.parametrize("flag", ["--telemetry", "--commands"])
def test_a_socket_that_cannot_be_bound_is_reported_before_the_run(command, ipc, flag):
    with zmq.Context() as context, context.socket(zmq.PUB) as taken:
        endpoint = f"tcp://127.0.0.1:{taken.bind_to_random_port('tcp://127.0.0.1')}"
        words = ("serve", "bimorph", "--endpoint", ipc, "--telemetry=off", "--commands=off", "--output=a.mcap")
        assert f"choose another {flag}" in command(*words, flag, endpoint, status=2).err
    assert not list(Path().iterdir())


def test_the_python_api_serves_with_a_recording_and_commands(ipc):
    runs, stop = [], threading.Event()
    options = {"endpoint": ipc, "commands": f"{ipc}-c", "output": "a.mcap", "lockstep": True, "stop": stop}
    thread = threading.Thread(target=lambda: runs.append(hil.serve("bimorph", 0.1, **options)))
    thread.start()
    try:
        until(Path(f"{ipc}-c".removeprefix("ipc://")).exists)
        hil.Remote(f"{ipc}-c", timeout=PATIENCE_S).tap(np.float32(1e-3))
        hil.run_controller("bimorph", endpoint=ipc)
    finally:
        stop.set()
        thread.join()
    assert_same_bits(hil.read_recording("a.mcap").trace, runs[0].trace)
    assert runs[0].trace["disturbance_force"][1] == pytest.approx(1) and not Path(f"{ipc}-c"[6:]).exists()


def test_a_recorder_says_that_its_plant_is_silent_and_stops_even_on_a_blocked_pipe(start):
    plant = start("serve", "bimorph", "--endpoint", ANY_PORT)
    telemetry = plant.sockets()[0]
    os.mkfifo("pipe.mcap")
    blocked, recorder = (start("record", name, "--telemetry", telemetry) for name in ("pipe.mcap", "runs/"))
    blocked.expect("waiting for a reader")
    blocked.child.terminate()
    recorder.expect("recording to runs/")
    for pid in (plant.helper("stream.process"), plant.child.pid):
        os.kill(pid, signal.SIGKILL)
    recorder.expect("has been silent")
    recorder.child.terminate()
    recorder.expect("stops before the run's end")
    assert "still blocked" in blocked.finish(status=1)["error"]
