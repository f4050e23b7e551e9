import socket
import threading
from pathlib import Path

import pytest
import zmq

import hil
from hil.link.messages import encode
from hil.link.transport.libzmq import Dealer, Router
from tests.support.processes import until

PATIENCE_NS = 60 * 10**9


@pytest.mark.parametrize("endpoint", ["5555", "udp://127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:70000"])
def test_a_malformed_endpoint_is_refused(endpoint):
    for end in (Router, Dealer):
        with pytest.raises(hil.InputError, match=r"tcp://HOST:PORT|at most 65535"):
            end(endpoint)


def test_an_endpoint_in_use_is_not_taken_over(ipc):
    for endpoint in ("tcp://127.0.0.1:*", ipc):
        with Router(endpoint) as first, pytest.raises(hil.InputError, match="in use"):
            Router(first.endpoint)


def test_an_ipc_path_that_holds_a_file_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(hil.InputError, match="is not a socket"):
        Router(f"ipc://{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "precious"


def test_a_link_removes_its_own_file_and_no_other(monkeypatch):
    Path("other").mkdir()
    Path("other/link").touch()
    Path("@link").touch()
    with pytest.raises(hil.InputError, match="would delete the file @link"):
        Router("ipc://@link")
    with Router("ipc://link"):
        monkeypatch.chdir("other")
    assert Path("link").exists() and not Path("../link").exists() and Path("../@link").exists()
    with Router("ipc://taken"):
        Path("link").rename("taken")
    assert Path("taken").exists()


def test_the_socket_file_of_a_killed_plant_is_reused(ipc):
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(ipc.removeprefix("ipc://"))
    with Router(ipc) as router:
        assert router.endpoint == ipc


def test_a_message_of_several_frames_is_one_malformed_message():
    with Router("tcp://127.0.0.1:*") as router, zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.connect(router.endpoint)
        dealer.send_multipart([b"a", b"b", b"c"])
        dealer.send(b"d")
        assert [router.receive(router.now() + PATIENCE_NS)[1] for _ in range(2)] == [b"", b"d"]


def test_nothing_is_queued_for_a_peer_that_is_away(ipc):
    with Dealer(ipc) as dealer, Router("tcp://127.0.0.1:*") as router:
        assert not dealer.send(b"", b"hello") and not router.send(b"nobody", b"sense")


@pytest.mark.parametrize("stays", [False, True])
def test_a_slow_controller_still_gets_the_last_frame_and_the_plant_then_waits_no_longer(monkeypatch, stays):
    monkeypatch.setattr("hil.link.transport.libzmq.PARTING_NS", 10 * PATIENCE_NS)
    router = Router("tcp://127.0.0.1:*")
    closing = threading.Thread(target=router.close, daemon=True)
    with Dealer(router.endpoint) as dealer:
        until(lambda: dealer.send(b"", b"drive"))
        router.send_last(router.receive(router.now() + PATIENCE_NS)[0], b"bye")
        dealer.send(b"", b"drive")
        closing.start()
        closing.join(0.2)
        assert closing.is_alive() and dealer.receive(dealer.now() + PATIENCE_NS) == (b"", b"bye")
        if stays:
            dealer.send(b"", encode("hello", {}))
            until(lambda: not closing.is_alive())
    until(lambda: not closing.is_alive())
