"""Addresses as users write them."""

import ipaddress
import socket

from coopt.protocol.errors import ProblemError
from coopt.records import comparable


@comparable
class Address:
    """A TCP host and port. Port 0 lets the system choose."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().removeprefix("tcp://").rpartition(":")
        port = "0" if port == "*" else port
        name = host.removeprefix("[").removesuffix("]")
        plain = name == "*" or all(c.isascii() and (c.isalnum() or c in ".-_:%") for c in name)
        if not (name and plain and port.isdecimal() and int(port) < 2**16):
            raise ProblemError(
                f'"{text}" is no address: write tcp://HOST:PORT, such as tcp://127.0.0.1:5555'
            )
        return cls("0.0.0.0" if name == "*" else name, int(port))

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def numeric(self) -> "Address | None":
        """With a host's name looked up: as IPv4 if it has such an address. None if it has none."""
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return None
        best = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return self if self.is_ipv6 else Address(str(best[4][0]), self.port)

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"tcp://{host}:{self.port}"
