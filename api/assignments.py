"""What a launched worker is told, by a pipe from its parent and by no other way."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a worker reads its assignment before it loads numpy
    from coopt.discipline_worker.discipline import Discipline
    from coopt.problem import Problem


@dataclass(frozen=True)
class Assignment:
    names: tuple[str, ...]
    models: bytes  # a pickle of the disciplines, or of a function that makes the whole problem
    start: bytes  # a pickle of their local results to start from
    run_dir: Path | None
    endpoint: str
    keys: tuple[bytes, bytes, bytes] | None  # the worker's public and secret, the coordinator's
    log_level: int

    def disciplines(self) -> list["Discipline"]:
        models = pickle.loads(self.models)
        by_name = {d.name: d for d in (models().disciplines if callable(models) else models)}
        return [by_name[name] for name in self.names]


def share_out(disciplines: Sequence["Discipline"], count: int) -> list[list["Discipline"]]:
    """Deal them like cards, so that a run of similar scenarios is spread evenly."""
    return [list(disciplines[first::count]) for first in range(min(count, len(disciplines)))]


def pickled(disciplines: Sequence["Discipline"], remake: Callable[[], "Problem"] | None) -> bytes:
    """One pickle for all, so that the functions and data that they share stay shared."""
    import cloudpickle

    from coopt.protocol.errors import ProblemError

    try:
        return bytes(cloudpickle.dumps(list(disciplines)))
    except Exception as error:
        if remake:
            return pickle.dumps(remake)
        failure = error
    for culprit in disciplines:
        try:
            cloudpickle.dumps(culprit)
        except Exception as error:
            failure = error
            break
    raise ProblemError(
        f"{culprit.name} cannot be sent to a worker process ({failure}): build what cannot be "
        "pickled inside Discipline.deferred(name, build), or solve with workers=0"
    ) from failure
