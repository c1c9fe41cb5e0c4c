"""Sellar's problem, whose disciplines can be made to stop or fail by a file in the current folder.

`NAME.hold` holds the number of a call and what to do from that call on. The discipline then writes
its process's id to `NAME.held`.
"""

import ctypes
import itertools
import os
import time
from pathlib import Path

from coopt import Discipline, Problem
from coopt.problems.sellar import sellar


class Gate:
    def __init__(self, name, function):
        self._name, self._function, self._calls = name, function, 0

    def __call__(self, v):
        self._calls += 1
        hold = Path(f"{self._name}.hold")
        call, how = hold.read_text().split() if hold.exists() else (float("inf"), "")
        if self._calls >= float(call):
            Path(f"{self._name}.held").write_text(str(os.getpid()))
            act(how, hold)
        outputs = self._function(v)
        return {**outputs, "cost": outputs["cost"] + v["offset"]}


def act(how, hold):
    if how == "raise":
        raise ZeroDivisionError("the mesh has folded")
    if how == "crash":
        os.abort()
    if how == "gil":
        sum(itertools.repeat(0))
    if how.isdecimal():
        hold.unlink()
        ctypes.PyDLL(None).sleep(int(how))  # keeps the GIL
    while hold.exists():
        time.sleep(0.02)


def problem(offset: float = 0.0):
    """`offset` changes the model of the second discipline alone."""
    return Problem(
        Discipline(
            plain.name,
            Gate(plain.name, plain.function),
            shared=plain.shared,
            local=plain.local,
            outputs=plain.outputs,
            parameters={"offset": offset * (plain.name == "second")},
            jacobian=plain.jacobian,
            hessian=plain.hessian,
        )
        for plain in sellar().disciplines
    )
