"""What a case of the corpus is, which half it lies in, and the S2MPJ cases."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import s2mpj
from programme import Programme

MODES = ("hessians", "jacobians", "black-box")
MAX_VARIABLES = 500
LARGE = 100  # a problem with a size argument also runs at its least size above this


@dataclass(frozen=True)
class Model:
    """`programme` serves the peers and the judge, and coopt too unless there is a `solve`."""

    programme: Programme
    solve: Callable | None = None  # (mode, coopt.solve's settings) -> Run
    step: float = 1.5e-8  # relative, of the peers' forward differences


@dataclass(frozen=True)
class Case:
    name: str
    family: str
    size: int  # variables
    build: Callable[[], Model] | None  # None if its files are not at hand
    modes: tuple[str, ...] = MODES


def draw(name, purpose):
    """A number in [0, 1) that depends on these texts alone."""
    return int(hashlib.sha256(f"{purpose} {name}".encode()).hexdigest()[:8], 16) / 16**8


def listed(path):
    lines = Path(path).read_text(encoding="utf-8").splitlines()
    return [word for line in lines for word in line.partition("#")[0].split()]


@cache
def _studied():
    studied = listed(Path(__file__).with_name("studied.txt"))
    return {*studied, *s2mpj.names("hs"), *s2mpj.names("other")}


def half(name):
    """All sizes of a problem lie in one half."""
    name = name.partition(":")[0]
    return "tuned" if name in _studied() or draw(name, "half") < 0.5 else "held-out"


def _family(row):
    if row["isfeasibility"] == "1":
        return "equations"
    if row["ptype"] in "ln":
        return "constrained"
    if s2mpj.is_sum_of_squares(row["problem_name"]):
        return "fits"
    return "bounded" if row["ptype"] == "b" else "unconstrained"


def _traced(name):
    return Model(s2mpj.load(name))


def s2mpj_cases():
    for row in s2mpj.catalogue():
        name, size = row["problem_name"], int(row["dim"])
        sizes = {name: size}
        others = zip(row["dims"].split(), row["argins"].split(), strict=False)
        larger = [(int(n), a) for n, a in others if a.isdigit() and size <= LARGE < int(n)]
        if larger:
            sizes[f"{name}:{min(larger)[1]}"] = min(larger)[0]
        for name, size in sizes.items():
            if size <= MAX_VARIABLES:
                yield Case(name, _family(row), size, partial(_traced, name))
