"""What a launched worker is told, by a pipe from its parent and by no other way."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from coopt.protocol.errors import ProblemError
from coopt.records import comparable

if TYPE_CHECKING:  # a worker reads its assignment before it loads numpy
    from coopt.discipline_worker.discipline import Discipline
    from coopt.problem import Problem


_ADVICE = (
    "build what cannot be pickled inside Discipline.deferred(name, build), or solve with workers=0"
)


@comparable
class Models:
    """Pickles of a worker's disciplines, and of a function that makes their whole problem."""

    names: tuple[str, ...]
    pickled: bytes | None
    remake: bytes | None

    def disciplines(self) -> list["Discipline"]:
        try:
            if self.pickled:
                return list(pickle.loads(self.pickled))
        except Exception as error:  # a ctypes library pickles, and does not come back
            if self.remake is None:
                who = ", ".join(self.names)
                raise ProblemError(f"{who} cannot be sent to a worker: {_ADVICE}") from error
        assert self.remake is not None
        by_name = {d.name: d for d in pickle.loads(self.remake)().disciplines}
        return [by_name[name] for name in self.names]


@comparable
class Assignment:
    models: Models
    start: bytes  # a pickle of the local results to start from
    run_dir: Path | None
    endpoint: str
    keys: tuple[bytes, bytes, bytes] | None  # the worker's public and secret, the coordinator's
    log_level: int


def models_of(share: list["Discipline"], remake: Callable[[], "Problem"] | None) -> Models:
    """One pickle for all, so that the functions and data that they share stay shared."""
    from coopt.launch.pickling import dumps

    names = tuple(discipline.name for discipline in share)
    fallback = pickle.dumps(remake) if remake else None
    try:
        return Models(names, dumps(share), fallback)
    except Exception:
        if fallback:
            return Models(names, None, fallback)
        for suspect in share:
            try:
                dumps(suspect)
            except Exception as error:
                raise ProblemError(
                    f"{suspect.name} cannot be sent to a worker ({error}): {_ADVICE}"
                ) from None
        raise
