"""The addresses at which a coordinator listens: its own workers', and everybody else's."""

import functools
import logging
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

from coopt.protocol import keys
from coopt.protocol.addresses import Address
from coopt.protocol.errors import ProblemError
from coopt.protocol.hub import Hub
from coopt.protocol.platform import HAS_UNIX_SOCKETS
from coopt.records import comparable

logger = logging.getLogger("coopt")

_SOCKET_PATH_BYTES = 100  # of the 104 to 108 that Unix allows


@comparable
class Door:
    """Where and for whom a coordinator waits: names, or a count of disciplines."""

    address: Address
    expected: tuple[str, ...] | int
    keys: Path | None
    wait: float


def open_door(hub: Hub, door: Door) -> None:
    if door.keys is None:
        address = hub.listen(door.address)
    else:
        own = keys.own_pair(keys.COORDINATOR, door.keys)
        owners = functools.partial(keys.owners, folder=door.keys)
        address = hub.listen_with_keys(door.address, own, owners)
    logger.info("listening at %s", address)


def check_protection(address: Address, key_folder: Path | None, insecure: bool) -> None:
    if not (address.is_loopback or key_folder or insecure):
        raise ProblemError(
            f"{address} is not loopback, so others could read the traffic or join the run: give "
            "--keys DIR (see `coopt keygen`), or --insecure on a network that you trust"
        )


def open_private(
    hub: Hub, cleanup: ExitStack, host: str | None
) -> tuple[str, tuple[bytes, bytes, bytes] | None]:
    """An endpoint that only our own workers can use, and the keys that they need for it.

    On this machine it is a Unix socket in a folder that is closed to other users. Otherwise it is
    a port of `host`, with keys that are made for this run and never stored.
    """
    if host is None and HAS_UNIX_SOCKETS:
        path = os.path.join(cleanup.enter_context(_private_folder()), "socket")
        if len(os.fsencode(path)) <= _SOCKET_PATH_BYTES:
            return hub.listen_privately(path), None
    ours, theirs = keys.KeyPair.random(), keys.KeyPair.random()
    address = hub.listen_with_keys(
        Address(host or "127.0.0.1", 0), ours, lambda key: ["launched"] * (key == theirs.public)
    )
    return str(address), (theirs.public, theirs.secret, ours.public)


def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="coopt-", ignore_cleanup_errors=True)
