"""The direct link against libzmq itself, in both roles."""

import socket
import threading
from contextlib import ExitStack

import pytest
import zmq

import hil
from hil.link.transport.direct import DirectDealer, DirectRouter
from hil.link.transport.endpoints import socket_address, socket_file
from tests.link.test_zmtp import OPENING, frame
from tests.support.processes import ANY_PORT, PATIENCE_S

SIZES = (0, 1, 255, 256, 70_000, 1 << 20)


@pytest.fixture(params=["tcp", "ipc"])
def place(request, ipc):
    return ANY_PORT if request.param == "tcp" else ipc


@pytest.fixture
def stock():
    context, made = zmq.Context(), []

    def stock(kind, **options):
        made.append(context.socket(kind))
        for name, value in {"linger": 0, "rcvtimeo": 1000 * PATIENCE_S, **options}.items():
            setattr(made[-1], name, value)
        return made[-1]

    yield stock
    context.destroy(linger=0)


def heard(link):
    return link.receive(link.now() + PATIENCE_S * 10**9)


def pump(link, condition):
    """The direct link has no thread, so it moves bytes only while it is listened to."""
    deadline = link.now() + PATIENCE_S * 10**9
    while not (value := condition()):
        assert link.receive(link.now() + 1_000_000) is None and link.now() < deadline
    return value


def test_a_stock_dealer_exchanges_frames_of_every_size_with_the_plants_end(place, stock):
    with DirectRouter(place) as router:
        (dealer := stock(zmq.DEALER)).connect(router.endpoint)
        for size in SIZES:
            dealer.send(body := bytes(range(256)).ljust(size, b"x")[:size])
            peer, received = heard(router)
            assert received == body and router.send(peer, body[::-1])
            pump(router, lambda: dealer.poll(0))
            assert dealer.recv() == body[::-1]
        dealer.send_multipart([b"a", b"b"])
        dealer.send(bytes(2 << 20))
        dealer.send(b"c")
        assert [heard(router)[1] for _ in range(3)] == [b"", b"", b"c"]
    assert not (socket_file(place) and socket_file(place).exists())


def test_the_controllers_end_finds_a_stock_router_and_then_its_successor(place, stock):
    (router := stock(zmq.ROUTER)).bind(place)
    endpoint = router.last_endpoint.decode()
    with DirectDealer(endpoint) as dealer:
        for _ in range(2):
            pump(dealer, lambda: dealer.send(b"", b"hello"))
            peer, _ = router.recv_multipart()
            for size in SIZES:
                router.send_multipart([peer, bytes(size)])
                assert heard(dealer) == (b"", bytes(size)) and dealer.send(b"", b"y" * size)
                pump(dealer, lambda: router.poll(0))
                assert router.recv_multipart() == [peer, b"y" * size]
            router.close()
            pump(dealer, lambda: not dealer.send(b"", b"lost"))
            (router := stock(zmq.ROUTER)).bind(endpoint)


def test_heartbeats_keep_a_stock_peer_connected_in_either_role(stock):
    """libzmq hangs up when a PING has had no answer. The test ends by showing that, by not listening."""
    beating = {"heartbeat_ivl": 10, "heartbeat_timeout": 1000}
    with ExitStack() as stack:
        router, dealer = stack.enter_context(DirectRouter(ANY_PORT)), stock(zmq.DEALER, **beating)
        (stock_router := stock(zmq.ROUTER, **beating)).bind(ANY_PORT)
        hang_ups = [
            stack.enter_context(one.get_monitor_socket(zmq.EVENT_DISCONNECTED)) for one in (dealer, stock_router)
        ]
        dealer.connect(router.endpoint)
        direct = stack.enter_context(DirectDealer(stock_router.last_endpoint.decode()))
        dealer.send(b"here")
        pump(direct, lambda: direct.send(b"", b"here"))
        heard(router)
        until = router.now() + 1_500_000_000
        while router.now() < until:
            assert not any(link.receive(link.now() + 1_000_000) for link in (router, direct))
        assert not any(events.poll(0) for events in hang_ups)
        assert all(events.poll(1000 * PATIENCE_S) for events in hang_ups)


def test_peers_are_told_apart_and_one_with_an_identity_is_the_same_when_it_returns(stock):
    with DirectRouter(ANY_PORT) as router:
        dealers = {
            b"first": stock(zmq.DEALER),
            b"second": stock(zmq.DEALER),
            b"named": stock(zmq.DEALER, identity=b"me"),
        }
        for name, dealer in dealers.items():
            dealer.connect(router.endpoint)
            dealer.send(name)
        peers = {name: peer for peer, name in (heard(router) for _ in dealers)}
        assert peers[b"named"] == b"me" and all(router.send(peer, name) for name, peer in peers.items())
        assert [dealer.recv() for dealer in dealers.values()] == list(dealers)
        dealers[b"named"].close()
        pump(router, lambda: not router.send(b"me", b"gone"))
        (again := stock(zmq.DEALER, identity=b"me")).connect(router.endpoint)
        again.send(b"back")
        assert heard(router) == (b"me", b"back") and router.send(peers[b"first"], b"still")


def test_a_peer_that_writes_a_byte_at_a_time_is_heard_among_ones_that_say_nothing_or_nonsense(place):
    with DirectRouter(place) as router, ExitStack() as stack:
        family, address = socket_address(router.endpoint)
        for index in range(100):
            (plain := stack.enter_context(socket.socket(family))).connect(address)
            plain.sendall(b"nonsense" * (index % 10 == 0))
            assert router.receive(0) is None
        for byte in OPENING + frame(b"slow", long=True)[:-1]:
            plain.sendall(bytes([byte]))
            assert router.receive(0) is None
        plain.sendall(b"w")
        assert heard(router)[1] == b"slow"


def test_the_plant_waits_for_a_slow_controller_to_read_its_last_frame(monkeypatch, stock):
    monkeypatch.setattr("hil.link.transport.direct.PARTING_NS", PATIENCE_S * 10**10)
    router, dealer = DirectRouter(ANY_PORT), stock(zmq.DEALER)
    dealer.connect(router.endpoint)
    dealer.send(b"drive")
    router.send_last(heard(router)[0], b"bye")
    (closing := threading.Thread(target=router.close, daemon=True)).start()
    closing.join(0.2)
    assert closing.is_alive() and dealer.recv() == b"bye"
    dealer.close()
    closing.join(PATIENCE_S)
    assert not closing.is_alive()


def test_an_endpoint_that_cannot_be_used_is_refused_with_its_cause(place, tmp_path):
    with DirectRouter(place) as first, pytest.raises(hil.InputError, match="in use"):
        DirectRouter(first.endpoint)
    with pytest.raises(hil.InputError, match="No such file"):
        DirectRouter("ipc://absent/link")
    for end in (DirectRouter, DirectDealer):
        with pytest.raises(hil.InputError, match="too long"):
            end(f"ipc://{'x' * 200}")
