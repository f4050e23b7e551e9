"""Who can drive, command and listen. Nothing here listens beyond loopback."""

import http.client
import shlex
import stat
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import pytest
import zmq
import zmq.auth

import hil
from hil.link.transport.keys import ServerAuth, write_keys
from tests.support.processes import ANY_PORT, HIL, PATIENCE_S, PATIENT, Foreign, until
from tests.support.scenarios import write

KEYS = {"key": "friend.key_secret", "server_key": "plant.key"}
FRIEND = ("--key=friend.key_secret", "--server-key=plant.key")
GUARDED = ("--key=plant.key_secret", "--allow=friend.key")
INTRUDERS = {
    "wants keys": {},
    "is not among those": {"key": "stranger.key_secret", "server_key": "plant.key"},
    "check that --server-key is": {"key": "friend.key_secret", "server_key": "stranger.key"},
}
TOKEN = "a-token-for-the-test"


@pytest.fixture(autouse=True)
def keys(outside_the_checkout):
    for name in ("plant", "friend", "stranger"):
        write_keys(Path(name))


def flags(files):
    return [f"--{name.replace('_', '-')}={file}" for name, file in files.items()]


def curve(files):
    """As a user of plain pyzmq sets it up."""
    if not files:
        return {}
    (public, secret), (server, _) = (zmq.auth.load_certificate(files[name]) for name in ("key", "server_key"))
    return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}


def test_keygen_writes_a_pair_that_pyzmq_reads_and_replaces_nothing(command):
    written = command("keygen", "my keys/é", "--json").json
    public, secret = zmq.auth.load_certificate(written["secret"])
    assert zmq.auth.load_certificate(written["public"]) == (public, None) and zmq.curve_public(secret) == public
    assert stat.S_IMODE(Path(written["secret"]).stat().st_mode) == 0o600
    assert "never replaced" in command("keygen", "my keys/é.key", status=2).err
    assert zmq.auth.load_certificate(written["secret"])[1] == secret


def test_a_key_opens_however_it_was_copied_and_a_folder_allows_each_in_it():
    Path("allowed").mkdir()
    Path("allowed/a.key").write_bytes(Path("friend.key").read_text().replace("\n", "\r\n").encode("utf-16"))
    zmq.auth.create_certificates("allowed", "b")
    expected = [zmq.auth.load_certificate(path)[0] for path in ("friend.key", "allowed/b.key")]
    assert list(ServerAuth.read("plant.key_secret", "allowed", False).allowed) == expected


def test_without_the_right_key_a_client_can_neither_drive_command_nor_listen(start, command):
    plant = start("serve", "bimorph", "--lockstep", "--endpoint", ANY_PORT, *GUARDED, *PATIENT, "--output=a.npz")
    telemetry, commands, endpoint = plant.sockets()
    remote = hil.Remote(commands, **KEYS)
    with zmq.Context() as context:
        sockets = []
        for files in INTRUDERS.values():
            for kind, place, message in (
                (zmq.DEALER, endpoint, ["hello", {"protocol": 1}]),
                (zmq.DEALER, commands, {"command": "tap"}),
                (zmq.SUB, telemetry, None),
            ):
                sockets.append(socket := context.socket(kind))
                for name, value in {"linger": 0, **curve(files)}.items():
                    setattr(socket, name, value)
                socket.connect(place)
                socket.send(msgpack.packb(message)) if message else socket.subscribe(b"")
        for cause, files in INTRUDERS.items():  # the product's own clients say why, and so show that time has passed
            controller = start("controller", "bimorph", "--endpoint", endpoint, *flags(files))
            assert cause in command("ctl", "tap", "--commands", commands, *flags(files), status=1).err
            with (
                pytest.raises(hil.HilError, match=cause),
                hil.Subscriber(telemetry, timeout=PATIENCE_S, **files) as stream,
            ):
                next(iter(stream))
            assert cause in controller.finish(status=1)["error"]
        assert (
            "wants keys" in start("controller", "bimorph", "--endpoint", endpoint, "--link=direct").finish(1)["error"]
        )
        assert remote.status()["sessions"] == 0
        with (
            hil.Subscriber(telemetry, timeout=PATIENCE_S, **KEYS) as stream,
            Foreign(endpoint, **curve(KEYS)) as friend,
        ):
            assert stream.info
            friend.join()
            friend.answer_until(50)
            assert next(iter(stream))["tick"][0] == 0
            assert not any(socket.poll(0) for socket in sockets)
            plant.child.terminate()
        for socket in sockets:
            socket.close()
    summary = plant.finish()
    assert (summary["sessions"], summary["changes"], summary["rejected_messages"]) == (1, 0, 0)


def test_with_keys_the_controller_recorder_and_dashboard_work_and_the_page_wants_its_token(start, monkeypatch):
    plant = start("serve", "bimorph", "--endpoint", ANY_PORT, *GUARDED, *PATIENT, "--late-policy=wait")
    telemetry, commands, endpoint = plant.sockets()
    monkeypatch.setenv("HIL_TOKEN", TOKEN)
    dashboard = start("dashboard", "--telemetry", telemetry, "--commands", commands, "--port=0", *FRIEND)
    (recorder := start("record", "a.mcap", "--telemetry", telemetry, *FRIEND)).expect("recording to")
    controller = start("controller", "bimorph", "--endpoint", endpoint, *FRIEND)
    address = urlsplit(dashboard.expect(r"dashboard at (\S+)")[1]).netloc

    def ask(path, body=None, **headers):
        connection = http.client.HTTPConnection(address, timeout=PATIENCE_S)
        connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json", **headers})
        with connection.getresponse() as response:
            return response.status, response.headers.get("Set-Cookie", ""), response.read()

    tap = '{"command": "tap"}'
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Cookie": "hil=é"}):
        assert {ask(path, **headers)[0] for path in ("/", "/frame", "/?token=wrong", "/?token=")} == {401}
        assert ask("/command", tap, **headers)[0] == 401
    status, cookie, _ = ask(f"/?token={TOKEN}")
    assert (status, ask("/health")[0]) == (302, 200) and "HttpOnly" in cookie and TOKEN not in cookie + dashboard.log
    until(lambda: b'"state": "running"' in ask("/frame", Cookie=cookie.partition(";")[0])[2])
    assert ask("/command", tap, Authorization=f"Bearer {TOKEN}")[0] == 200
    plant.child.terminate()
    summary = plant.finish()
    assert summary["changes"] == 1 and summary["verified"] and controller.child.poll() is None
    assert recorder.finish()["recordings"][0]["rows"] == summary["ticks"] + 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("serve bimorph --endpoint tcp://*:5555", "--insecure"),
        ("serve bimorph --endpoint tcp://0.0.0.0:5555 --link direct", "--insecure"),
        (f"serve bimorph --endpoint {ANY_PORT} --commands tcp://[::]:5557", "--insecure"),
        (f"serve bimorph --endpoint {ANY_PORT} --commands off --telemetry tcp://eth0:5556", "--insecure"),
        ("probe bimorph --endpoint tcp://0.0.0.0:5555", "--insecure"),
        ("dashboard --host 0.0.0.0", "give --token"),
        ("dashboard --token short", "12 or more"),
        ("dashboard --token abc+def/ghi123456==", "12 or more of"),
        ("test tutorial --key plant.key_secret --allow friend.key", "give --connect or --command"),
        ("probe bimorph --board emulated --key plant.key_secret --allow friend.key", "has no keys"),
        ("serve bimorph --key plant.key_secret", "or neither"),
        ("serve bimorph --key plant.key --allow friend.key", "holds no secret key"),
        ("serve bimorph --key plant.key_secret --allow absent.key", "cannot be read"),
        ("serve bimorph --key plant.key_secret --allow damaged.key", "is damaged"),
        ("serve bimorph --key plant.key_secret --allow friend.key --insecure", "contradict"),
        ("serve bimorph --key plant.key_secret --allow friend.key --link direct", "no encryption"),
        ("controller bimorph --server-key plant.key", "or neither"),
    ],
)
def test_an_unsafe_or_incomplete_choice_is_refused_before_anything_listens(command, words, cause):
    Path("damaged.key").write_text(f'curve\n    public-key = "{"#" * 40}"')
    assert cause in command(*words.split(), status=2).err


def test_a_program_under_test_meets_the_plants_keys(command):
    program = shlex.join([*HIL, "controller", "bimorph", "--endpoint={endpoint}", *FRIEND])
    command("test", write(), *GUARDED, "--command", program, *PATIENT)


def test_a_scenario_does_not_listen_beyond_loopback_unasked(command):
    assert "--insecure" in command("test", "tutorial", "--connect=tcp://0.0.0.0:5555", status=2).out
