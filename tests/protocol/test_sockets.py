"""The two ends over real sockets: who is let in, and what each side is told."""

import socket
import threading
import time
from contextlib import ExitStack, closing

import pytest

from coopt import ProblemError
from coopt.protocol.addresses import Address
from coopt.protocol.hub import Hub
from coopt.protocol.keys import Credentials, KeyPair
from coopt.protocol.line import Line

ANY_PORT = Address("127.0.0.1", 0)
COORDINATOR, AERO, STRANGER = KeyPair.random(), KeyPair.random(), KeyPair.random()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def listening(stack, keys):
    hub = stack.enter_context(closing(Hub()))
    if not keys:
        return hub, str(hub.listen(ANY_PORT))
    owners = {AERO.public: ["aero"]}
    return hub, str(hub.listen_with_keys(ANY_PORT, COORDINATOR, lambda key: owners.get(key, [])))


def until(step, seconds=20):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if outcome := step():
            return outcome
    raise TimeoutError


@pytest.mark.parametrize("keys", [False, True])
def test_megabytes_cross_both_ways_and_a_death_is_noticed(stack, keys):
    hub, endpoint = listening(stack, keys)
    body = bytes(range(256)) * 12_000
    with closing(Line(endpoint, Credentials(AERO, COORDINATOR.public) if keys else None)) as line:
        line.send(3, body)
        peer, number, heard = until(hub.receive)
        hub.send(peer, 4, heard)
        assert (number, until(line.receive)) == (3, (4, body))
        assert (peer.keys, peer.host) == (("aero",) if keys else None, "127.0.0.1")
    until(lambda: hub.receive() or not peer.connected)


@pytest.mark.parametrize(
    ("keys", "credentials", "worker_hears", "coordinator_hears"),
    [
        (True, Credentials(STRANGER, COORDINATOR.public), "refused this", "not among ours"),
        (True, Credentials(AERO, STRANGER.public), "not the one in coord", "wrong key"),
        (True, None, "it needs --keys", "only one of the two"),
        (False, Credentials(AERO, COORDINATOR.public), "uses no keys", "only one of the two"),
    ],
)
def test_a_wrong_key_is_told_on_both_sides(
    stack, caplog, keys, credentials, worker_hears, coordinator_hears
):
    hub, endpoint = listening(stack, keys)
    line = stack.enter_context(closing(Line(endpoint, credentials)))
    line.send(0, b"hello")

    with pytest.raises(ProblemError, match=worker_hears):
        until(lambda: hub.receive() or line.receive())
    until(lambda: hub.receive() or coordinator_hears in caplog.text, seconds=3)

    assert coordinator_hears in caplog.text


def test_a_tunnel_with_nobody_behind_it_is_not_taken_for_a_wrong_key(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    closer = threading.Thread(target=lambda: [server.accept()[0].close() for _ in range(10)])
    closer.start()
    endpoint = f"tcp://127.0.0.1:{server.getsockname()[1]}"
    line = stack.enter_context(closing(Line(endpoint, Credentials(AERO, COORDINATOR.public))))

    until(lambda: line.receive() or not closer.is_alive())

    assert line.connections == 0


@pytest.mark.parametrize(
    ("text", "endpoint", "loopback"),
    [
        ("localhost:5555", "tcp://localhost:5555", True),
        ("tcp://[::1]:80", "tcp://[::1]:80", True),
        ("tcp://*:5555", "tcp://0.0.0.0:5555", False),
        ("tcp://127.0.0.1.example:1", "tcp://127.0.0.1.example:1", False),
    ],
)
def test_addresses_are_read_as_users_write_them(text, endpoint, loopback):
    assert (str(Address.parse(text)), Address.parse(text).is_loopback) == (endpoint, loopback)


@pytest.mark.parametrize("text", ["", "5555", "host", "host:99999", "udp://a:1", "a:1;b:2"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(ProblemError, match="tcp://HOST:PORT"):
        Address.parse(text)
