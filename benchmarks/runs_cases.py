"""The problems of the benchmark of runs, none with a `scale`, and their optima."""

import runpy
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

import coopt
from coopt import Constraint, Coupling, Discipline, Objective, Problem, Variable
from coopt.discipline_worker.discipline import built, layout_of
from coopt.problems.sellar import sellar
from coopt.problems.speed_reducer import speed_reducer

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / ".cache" / "runs"


@dataclass(frozen=True)
class Case:
    build: Callable[[], Problem]
    optimum: float
    feasible: float = 1e-6  # of a value's magnitude, where that exceeds 1
    steps: tuple[float, ...] = (1e-7,)  # the relative differences that peers may choose from


def moved(case, seed):
    """From another start: each bounded variable moves by up to a tenth of its range."""
    disciplines, starts = [built(d) for d in case.build().disciplines], {}
    random = np.random.default_rng(seed)
    for d in disciplines:
        for q in layout_of(d).local + layout_of(d).reads:
            if q.start is not None and np.isfinite(width := q.upper - q.lower).all():
                start = np.clip(
                    q.start + width * random.uniform(-0.1, 0.1, q.size), q.lower, q.upper
                )
                q.start[:] = starts.setdefault(q.name, start)
    return replace(case, build=lambda: Problem(disciplines))


@cache
def example(path):
    return runpy.run_path(str(ROOT / "examples" / path))["problem"]


def wing():
    folder = compiled_wing()
    others = [example(f"legacy/{name}.py") for name in ("aerodynamics", "mission")]
    return Problem([coopt.load(folder / "structures.toml"), *others])


@cache
def compiled_wing():
    folder = shutil.copytree(ROOT / "examples" / "legacy", CACHE / "legacy", dirs_exist_ok=True)
    subprocess.run(["gfortran", "-o", "wingbox", "wingbox.f"], cwd=folder, check=True)
    return folder


def ten_disciplines():
    """A ring, in which each has 20 local variables, reads 3 shared ones and loads the next."""
    z = Variable("z", 3, start=1, lower=-5, upper=5)
    loads = [Variable(f"load{k}", start=1) for k in range(10)]
    disciplines = []
    for k, load in enumerate(loads):
        member = Member(np.random.default_rng(k))
        disciplines.append(
            Discipline(
                f"member{k}",
                member.outputs,
                jacobian=member.jacobian,
                shared=[z, loads[k - 1]],
                local=[Variable("y", 20, start=1, lower=-2, upper=2)],
                outputs=[Objective("cost"), Constraint("size", upper=6), Coupling(load)],
                rename={"borne": loads[k - 1].name, "passed": load.name},
            )
        )
    return Problem(disciplines)


class Member:
    """A quadratic of condition 30 about a centre that `z` moves, with a quartic term."""

    def __init__(self, random):
        turn, _ = np.linalg.qr(random.normal(size=(20, 20)))
        self.curvature = turn * np.geomspace(1, 30, 20) @ turn.T * random.uniform(0.3, 3)
        self.centre = random.normal(size=20)
        self.pull = random.normal(size=(20, 3)) / 2
        self.share = random.uniform(0, 0.2, 20)

    def outputs(self, v):
        y, z, borne = v["y"], v["z"], v["borne"]
        miss = y - self.centre - self.pull @ z
        return {
            "cost": miss @ self.curvature @ miss / 2 + np.sum(y**4) / 4 + (borne - 1) ** 2,
            "size": y @ y + borne,
            "passed": self.share @ y + 0.3 * np.sin(borne) + z[0] / 10,
        }

    def jacobian(self, v):
        y, z, borne = v["y"], v["z"], v["borne"]
        slope = self.curvature @ (y - self.centre - self.pull @ z)
        return {
            "cost": {"y": slope + y**3, "z": -slope @ self.pull, "borne": 2 * (borne - 1)},
            "size": {"y": 2 * y, "borne": 1.0},
            "passed": {"y": self.share, "z": [0.1, 0, 0], "borne": 0.3 * np.cos(borne)},
        }


def from_example(path, **arguments):
    return example(path)(**arguments)


OPENAEROSTRUCT = partial(from_example, "openaerostruct_wing.py")
CASES = {
    "sellar": Case(sellar, 3.183394),
    "speed-reducer": Case(speed_reducer, 2994.471),
    "jet": Case(partial(from_example, "business_jet.py"), -3963.38),
    # The program prints 6 digits, which hide a violation under 1e-5. The optimum has all digits.
    "wing": Case(wing, 14267.66, feasible=1e-5, steps=(1e-2, 1e-3)),
    "openaerostruct": Case(OPENAEROSTRUCT, 92523.95),
    "openaerostruct-split": Case(partial(OPENAEROSTRUCT, split=True), 92523.95),
    "ten": Case(ten_disciplines, 314.42653),  # where SLSQP ends
}
