"""Passes one connection on to a port, and records what crosses."""

import socket
import threading
from contextlib import contextmanager, suppress


@contextmanager
def recording(port):
    """Yields the address to connect to, and a list that gets the bytes of each direction."""
    record = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        tap = threading.Thread(target=relay, args=(server, port, record), daemon=True)
        tap.start()
        yield f"127.0.0.1:{server.getsockname()[1]}", record
        tap.join()


def relay(server, port, record):
    def pump(source, sink):
        heard = bytearray()
        record.append(heard)
        with suppress(OSError):
            while chunk := source.recv(2**16):
                heard += chunk
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)

    with server.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
        back = threading.Thread(target=pump, args=(far, near))
        back.start()
        pump(near, far)
        back.join()
