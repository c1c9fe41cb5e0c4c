"""Which of a problem's disciplines a worker serves."""

import os
import re
from collections.abc import Sequence

from coopt.discipline_worker.discipline import Discipline
from coopt.protocol.errors import ProblemError, near_name
from coopt.protocol.text import listed

# MPI comes first, since `mpirun` inside an allocation is itself started by `srun`. A plain batch
# script has SLURM_NTASKS, but no step.
_RANKS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# With these, an MPI program would take itself for a rank of our launcher's job.
_RANK_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP_NUM_TASKS")
_USERS_OWN = ("OMPI_ALLOW_RUN_AS_ROOT",)


def parse_share(text: str) -> tuple[int, int]:
    """`I/N`, or `auto`, which also takes the rank's variables out of the environment."""
    if text == "auto":
        text = _take_rank()
    found = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not found or int(found[1]) >= int(found[2]):
        raise ProblemError(f'--share takes I/N, with I from 0 to N-1, or auto, not "{text}"')
    return int(found[1]), int(found[2])


def chosen(disciplines: Sequence[Discipline], names: Sequence[str]) -> Sequence[Discipline]:
    known = [discipline.name for discipline in disciplines]
    for name in names:
        if name not in known:
            raise ProblemError(
                f'the target has no discipline "{name}"{near_name(name, known)}: '
                f"it has {listed(known)}"
            )
    return [d for d in disciplines if d.name in names] if names else disciplines


def _take_rank() -> str:
    for rank, size in _RANKS:
        if rank in os.environ and size in os.environ:
            share = f"{os.environ[rank]}/{os.environ[size]}"
            for name in list(os.environ):
                if name.startswith(_RANK_PREFIXES) and not name.startswith(_USERS_OWN):
                    del os.environ[name]
            return share
    raise ProblemError(
        "--share auto found no rank in the environment: start the worker with srun or mpirun, "
        "or give --share I/N"
    )
