"""The limits of the protocol. docs/protocol.md states them to users."""

MESSAGE_BYTES = 2**30  # the triangle of a dense Schur complement of 16,000 shared entries
# Heartbeats cannot pass a frame, so a frame must cross the slowest link within their timeout.
PIECE_BYTES = 2**18
NESTING = 32
DIMENSIONS = 32
# An empty list is one byte in a message and 64 in memory, so lists, maps and arrays are counted.
FREE_CONTAINERS = 2**16
BYTES_PER_CONTAINER = 8
DISCIPLINES = 100_000
SHARED_ENTRIES = 10_000_000  # of one discipline's shared variables and links together
DENSE_ENTRIES = 16_000  # of those that are free, in a method that sends a Schur complement
LOCAL_ENTRIES = 100_000_000  # of one discipline's local variables and constraints together
NAME_LENGTH = 1000


class Malformed(ValueError):
    """A message breaks the protocol or its limits."""
