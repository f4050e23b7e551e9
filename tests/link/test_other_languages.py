"""What the msgpack and ZeroMQ libraries of other languages send, and that the plant takes it."""

import math
import os
import socket
import struct
import subprocess
from pathlib import Path

import msgpack
import pytest

from hil.config.controller_model import ControllerModel, parse_declared_model
from hil.errors import InputError
from hil.link.messages import decode
from hil.link.transport.endpoints import socket_address
from tests.link.test_zmtp import frame
from tests.support.fake_link import FakeLink, Script, serve
from tests.support.firmware import need
from tests.support.processes import PATIENCE_S, Foreign
from tests.support.rigs import small_rig
from tests.support.threads import PATIENT, plant, served

RIG = small_rig({"piezo.actuator_gain.angle": 1e-6, "service.timeout": 0.01})
LINKS = ("libzmq", "direct")
UNDEFINED = msgpack.ExtType(0, b"\0")  # as msgpackr writes JavaScript's undefined
JARS = ("/usr/share/java/jeromq.jar", "/usr/share/java/msgpack-core.jar")
LAG = {"d": 0.5, "A": [[-2.0]], "b": [1.0], "c": [3.0]}
TWO_STATES = {"A": [[-2.0, 1.0], [1.0, -4.0]], "b": [1.0, 2.0], "c": [3.0, 4.0]}


def need_files(*paths):
    if missing := [path for path in paths if not Path(path).exists()]:
        (pytest.fail if os.environ.get("HIL_NO_SKIPS") else pytest.skip)(f"it needs {' and '.join(missing)}")


def rewritten(item, change):
    if isinstance(item, dict):
        return change({rewritten(key, change): rewritten(value, change) for key, value in item.items()})
    return change([rewritten(value, change) for value in item] if isinstance(item, list | tuple) else item)


def writer(change, **options):
    return lambda message: msgpack.packb(rewritten(message, change), **options)


def as_float(item):
    return float(item) if type(item) is int else item


WRITERS = {
    "every number is a double": writer(as_float),
    "every number is a float32": writer(as_float, use_single_float=True),
    "text is binary": writer(lambda item: item.encode() if type(item) is str else item),
    "an empty map is an array": writer(lambda item: [] if item == {} else item),
    "an empty map is nil": writer(lambda item: None if item == {} else item),
    "an empty map is undefined": writer(lambda item: UNDEFINED if item == {} else item),
    "an empty map is left out": writer(lambda item: item[:-1] if type(item) is list and item[-1] == {} else item),
}


@pytest.mark.parametrize("style", WRITERS)
def test_a_whole_session_may_be_written_in_another_librarys_way(style):
    link = FakeLink()
    deliver = link.deliver
    link.deliver = lambda time, peer, message: deliver(time, peer, WRITERS[style](message))
    script = Script(link)
    link.at(1.5, lambda: script.say("hello", {"protocol": 1, "resume": script.session}))
    link.at(3.5, lambda: script.say("bye", script.session, {}))
    link.at(50, link.stop.set)
    run = serve(link, RIG, 6)
    assert run.acted == [1, 2, 3, 4, 0, 0]
    assert (run.summary["sessions"], run.summary["rejected_messages"], run.summary["controller"]) == (1, 0, "script")


def joined(hello=None, ready=None, config=RIG):
    link = FakeLink()
    script = Script(link, hello=hello, ready=ready)
    link.at(50, link.stop.set)
    run = serve(link, config, 2)
    assert not script.got("error")
    assert run.summary["ticks"] == 2
    return link.service


@pytest.mark.parametrize("absent", [None, UNDEFINED, [], {}])
def test_a_key_with_no_value_is_absent(absent):
    service = joined(dict.fromkeys(["name", "model", "resume", "tunable"], absent))
    assert service.tracker.session.name == "unnamed"
    assert service.tracker.session.admission.law is None


@pytest.mark.parametrize("resume", [False, 0, -1, math.nan, ""])
def test_resume_may_mark_the_lack_of_a_session_without_nil(resume):
    joined({"resume": resume})


@pytest.mark.parametrize(("flag", "tunable"), [(1, True), (1.0, True), (0, False)])
def test_a_number_stands_for_true_or_false(flag, tunable):
    assert joined({"tunable": flag, "model": {"angle": LAG}}).tracker.session.tunable is tunable


@pytest.mark.parametrize("feedthrough", [[[-3.0, -5.0]], [[-3.0], [-5.0]]])
def test_a_feedthrough_may_be_a_row_or_a_column(feedthrough):
    service = joined(ready={b"feedthrough": feedthrough}, config=RIG.updated({"loop.coupling": "implicit"}))
    assert service.tracker.session.feedthrough == (-3.0, -5.0)


def test_a_name_that_is_not_utf_8_is_taken():
    assert decode(b"\x92\xa5hello\x81\xa4name\xa2\xb5C") == ["hello", {"name": "\ufffdC"}]


def test_session_numbers_start_again_before_a_float32_would_round_them(monkeypatch):
    monkeypatch.setattr("hil.link.handshake.random_session", lambda: 2**24 - 1)
    link = FakeLink()
    script = Script(link)
    link.at(1.5, lambda: script.say("hello", {"protocol": 1}))
    assert serve(link, RIG, 4).acted == [1, 2, 3, 4]
    assert [welcome["session"] for [welcome] in script.got("welcome")] == [2**24 - 1, 2**16]


@pytest.mark.parametrize(
    ("sent", "meant"),
    [
        ({"d": 0.5, "A": -2.0, "b": 1.0, "c": 3.0}, LAG),
        ({"d": [[0.5]], "A": [-2.0], "b": [[1.0]], "c": [[3.0]]}, LAG),
        ({key.encode(): value for key, value in LAG.items()}, LAG),
        (LAG | {"k": None, "numerator": [], "denominator": None}, LAG),
        ({"A": [-2.0, 1.0, 1.0, -4.0], "b": [[1.0], [2.0]], "c": [[3.0, 4.0]]}, TWO_STATES),
        ({"numerator": 2, "denominator": [[1, 3]], "A": []}, {"numerator": [2.0], "denominator": [1.0, 3.0]}),
    ],
)
def test_a_declared_model_may_have_matlabs_and_luas_shapes(sent, meant):
    assert parse_declared_model({b"angle": sent, "deflection": []}) == ControllerModel.parse({"angle": meant}, "test")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": [-2.0, 1.0, 0.0, -4.0]}, "angle.A is a flat array of 4 numbers"),
        ({"A": [-2.0, 1.0]}, "angle.A is a flat array of 2 numbers"),
        ({"b": [[1.0, 2.0], [3.0, 4.0]]}, r"angle.b\[0\] is"),
        ({"b": struct.pack("<2d", 1, 2)}, "angle.b is"),  # a typed array of JavaScript does not say what it holds
        ({"d": [1.0, 2.0]}, "angle.d"),
        ({"c": True}, "angle.c is True"),
    ],
)
def test_a_shape_with_no_one_meaning_is_refused_by_name(change, words):
    with pytest.raises(InputError, match=f"the hello's model: {words}"):
        parse_declared_model({"angle": TWO_STATES | change})


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("mark", "layout"), [(b"\xcb", ">d"), (b"\xca", ">f"), (b"\xd2", ">i"), (b"\xd3", ">q")])
def test_a_drive_with_any_type_of_number_stays_in_the_compiled_loop(link, mark, layout):
    def control(endpoint, stop):
        with Foreign(endpoint) as peer:
            peer.join()
            while (message := peer.receive())[0] == "sense":
                numbers = (*message[1:3], 100 - message[2])
                written = b"".join(mark + struct.pack(layout, number) for number in numbers)
                peer.send_frames(b"\x95\xa5drive" + written + msgpack.packb(-3))

    config = small_rig(PATIENT | {"service.lockstep_timeout": PATIENCE_S})
    run = served(config, 200, link, control)
    assert run.trace["voltage_angle"][1:].tolist() == list(range(100, -100, -1))
    assert set(run.trace["voltage_deflection"][1:]) == {-3}
    assert run.summary["compiled_ticks"] > 100


@pytest.mark.parametrize("link", LINKS)
def test_a_zmtp_2_peer_gets_the_same_bytes_from_both_links(link):
    """The bytes are written out from rfc.zeromq.org/spec/15."""

    def control(endpoint, stop):
        family, address = socket_address(endpoint)
        with socket.socket(family) as plain, plain.makefile("rb") as replies:
            plain.settimeout(PATIENCE_S)
            plain.connect(address)
            plain.sendall(b"\xff" + bytes(8) + b"\x7f\x01\x05" + frame(b"old"))
            plain.sendall(frame(msgpack.packb(["hello", {"protocol": 1}])))
            greeting = replies.read(14)
            kind = msgpack.unpackb(replies.read(replies.read(2)[1]))[0]
        stop.set()
        return greeting[9:], kind

    assert served(small_rig(PATIENT), 1, link, control).returned == (b"\x7f\x03\x06\x00\x00", "welcome")


@pytest.fixture(scope="module")
def java(tmp_path_factory):
    need("java", "javac")
    need_files(*JARS)
    folder = tmp_path_factory.mktemp("java")
    path = os.pathsep.join([*JARS, str(folder)])
    subprocess.run(["javac", "-cp", path, "-d", folder, Path(__file__).with_name("JeroPeer.java")], check=True)
    return ["java", "-cp", path, "JeroPeer"]


@pytest.mark.parametrize("link", LINKS)
def test_jeromq_and_msgpack_java_close_the_loop(java, link):
    def control(endpoint, stop):
        return subprocess.run([*java, endpoint], capture_output=True, text=True, timeout=PATIENCE_S, check=True).stdout

    with plant(small_rig(PATIENT), 200, link, control) as run:
        summary = run.service.run()
    assert run.returned == "bye\n"
    assert run.trace["voltage_angle"].tolist() == list(range(201))
    assert summary["compiled_ticks"] > 100


def test_lua_messagepack_writes_messages_that_the_plant_reads():
    need("lua5.3")
    need_files("/usr/share/lua/5.3/MessagePack.lua")

    def from_lua(table):
        code = f"io.write(require('MessagePack').pack({table}))"
        return decode(subprocess.run(["lua5.3", "-e", code], capture_output=True, check=True).stdout)

    assert from_lua("{'ready', 70000, {}}") == ["ready", 70000, {}]
    assert from_lua("{'bye', 70000, nil}") == ["bye", 70000, {}]
    assert from_lua("{'drive', 70000, 6 / 2, 0.5, 0}") == ["drive", 70000, 3, 0.5, 0.0]
