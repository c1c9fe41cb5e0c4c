"""`coopt keygen`."""

from argparse import Namespace
from typing import TextIO

from coopt.cli import SUCCESS
from coopt.protocol.keys import COORDINATOR, generate


def keygen(options: Namespace, output: TextIO) -> int:
    public, secret = generate(options.name, options.keys)
    whom = "every worker" if options.name == COORDINATOR else "the coordinator"
    print(f"{public}: give this to {whom}\n{secret}: keep this to yourself", file=output)
    return SUCCESS
