"""Sellar's problem, whose disciplines log each call of their function in a file of their own."""

import os
import signal
import time
from pathlib import Path

from coopt import Discipline, Problem
from coopt.problems.sellar import sellar


class Logged:
    """`NAME.kill` in its folder holds the number of a call at which to kill the process."""

    def __init__(self, function, path, seconds):
        self._function, self._path, self._seconds = function, str(path), seconds

    def __call__(self, v):
        with open(self._path, "ab") as log:
            log.write(b".")
            count = log.tell()
        kill = Path(self._path).with_suffix(".kill")
        if kill.exists() and count == int(kill.read_text()):
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(self._seconds)
        return self._function(v)


def problem(folder: str = ".", given: int = 0, seconds: float = 0.0, **settings):
    """`given` is the order of the derivatives that it has."""
    return Problem(
        Discipline(
            plain.name,
            Logged(plain.function, Path(folder, f"{plain.name}.calls"), seconds),
            shared=plain.shared,
            local=plain.local,
            outputs=plain.outputs,
            jacobian=plain.jacobian if given else None,
            hessian=plain.hessian if given == 2 else None,
            **settings,
        )
        for plain in sellar().disciplines
    )


def calls(folder="."):
    files = {name: Path(folder, f"{name}.calls") for name in ("first", "second")}
    return {name: file.stat().st_size if file.exists() else 0 for name, file in files.items()}
