"""`coopt STUB -AMPL` beside an `ipopt` executable, on the same .nl files.

    python benchmarks/whole.py IPOPT FOLDER [--sources DIR [--large]] [--only TEXT]

With `--sources`, the models of whole_models.py are written to FOLDER unless they are there. Every
.nl file in FOLDER is solved. Each process is timed from its start to its exit, and its CPU seconds
include those of its workers.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coopt.whole.blocks import cut, disciplines_of
from coopt.whole.nl_file import load_nl
from coopt.whole.nl_header import read_header

COOPT = shutil.which("coopt", path=Path(sys.executable).parent)
# pip compiles what it installs. A checkout is compiled by the first run, unless this forbids it.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
NO_ANSWER = -1
# In rows of length 1, over variables of size 1: the distance within which a limit is active, and
# the singular value below which rows are dependent.
ACTIVE, DEPENDENT = 1e-6, 1e-6
MAX_JUDGED = 13_000  # the duals of a model with more variables are not compared


class Run(NamedTuple):
    wall: float
    cpu: float
    code: int = NO_ANSWER
    values: np.ndarray = np.zeros(0)
    duals: np.ndarray = np.zeros(0)
    log: str = ""


def run(solver, file, limit):
    """With no option, as an option could change its path. It is killed after `limit` seconds."""
    solution = file.with_suffix(".sol")
    solution.unlink(missing_ok=True)
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    try:
        log = subprocess.run(
            [solver, file, "-AMPL"], capture_output=True, text=True, timeout=limit, env=ENVIRONMENT
        ).stderr
    except subprocess.TimeoutExpired:
        log = ""
    wall, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    if not solution.exists():
        return Run(wall, cpu)
    return Run(wall, cpu, *answer_in(solution), log)


def answer_in(solution):
    """The result code, the values and the duals of a .sol file, text or binary."""
    data = solution.read_bytes()
    if data[4:10] == b"binary":  # Ipopt answers a binary file so: records between their lengths
        records, at = [], 0
        while at < len(data):
            length = int.from_bytes(data[at : at + 4], sys.byteorder)
            records.append(data[at + 4 : at + 4 + length])
            at += length + 8
        first = next(k for k, record in enumerate(records) if record.startswith(b"Options"))
        duals, values, code = records[first + 1 : first + 4]
        return int(np.frombuffer(code, np.int32)[1]), np.frombuffer(values), np.frombuffer(duals)
    head, _, tail = data.decode().partition("Options\n")[2].partition("objno")
    numbers = np.array(head.split(), float)
    options = int(numbers[0])
    duals, values = numbers[[options + 2, options + 4]].astype(int)
    first = len(numbers) - values
    return int(tail.split()[1]), numbers[first:], numbers[first - duals : first]


class Judge:
    """The whole model in one piece, for both answers."""

    def __init__(self, file):
        model = self.model = load_nl(file)
        (block,) = cut(model, np.zeros(len(model.terms), int), np.arange(model.size))
        (whole,) = disciplines_of(model, [block])
        x, rows = casadi.SX.sym("x", model.variables), [p.vertices for p in block.constraints]
        inputs = {f"input {k}": x[part.vertices.tolist()] for k, part in enumerate(block.local)}
        *bodies, objective = whole.function(inputs).values()
        rows, bodies = np.concatenate([np.zeros(0, int), *rows]), casadi.vertcat(*bodies)
        vertices = np.concatenate([np.arange(model.variables), rows])
        self.rows = rows - model.first_row
        self.lower, self.upper = model.lower[vertices], model.upper[vertices]
        self._symbols = x, objective, bodies
        self._objective = casadi.Function("f", [x], [objective])

    def objective(self, answer):
        return float(self._objective(answer.values))

    def duals(self, answer):
        """The answer's error in the dual KKT conditions, and which rows have unique duals.

        The error is the largest multiplier, of a row or a bound, times the distance (up to 1) to
        the limit that its sign names. A dual is unique if its row is in no linear dependence among
        the active rows and bounds, which shows in a random vector's projection on the null space.
        """
        x, objective, bodies = self._symbols
        outputs = [bodies, casadi.gradient(objective, x), casadi.jacobian(bodies, x)]
        levels, gradient, jacobian = casadi.Function("f", [x], outputs)(answer.values)
        jacobian, duals = sparse.csr_array(jacobian.sparse()), answer.duals[self.rows]
        levels = np.append(answer.values, levels.full())
        prices = self.model.sense * np.append(gradient.full().ravel() - duals @ jacobian, duals)
        gaps = np.where(prices > 0, levels - self.lower, self.upper - levels)
        size = np.maximum(abs(answer.values), 1)
        norms = np.sqrt(jacobian**2 @ size**2) + 1e-300
        room = np.minimum(levels - self.lower, self.upper - levels) / np.append(size, norms)
        held, active = np.split(room < ACTIVE, [len(size)])
        matrix = sparse.diags_array(active / norms) @ jacobian @ sparse.diags_array(size * ~held)
        across, down = (DEPENDENT * sparse.eye_array(n) for n in matrix.shape[::-1])
        factors = splu(sparse.block_array([[across, matrix.T], [matrix, -down]], format="csc"))
        null = np.random.default_rng(0).standard_normal(len(duals)) * active
        for _ in range(3):
            null = -DEPENDENT * factors.solve(np.append(0 * size, null))[len(size) :]
        return abs(prices * np.clip(gaps, 0, 1)).max(), self.rows[abs(null) < 1e-6]


def compare(file, ipopt, limit, pairs):
    if read_header(file.read_bytes(), file.name).integer.any():
        print(f"{file.stem:28} is left out: Ipopt would relax its integer variables")
        return
    turns = [(run(ipopt, file, limit), run(COOPT, file, limit)) for _ in range(pairs)]
    theirs, ours = (
        sorted(runs, key=lambda run: run.wall)[pairs // 2] for runs in zip(*turns, strict=True)
    )
    line = f"{file.stem:28} codes {theirs.code:3} {ours.code:3}"
    line += f"  wall {theirs.wall:5.2f} {ours.wall:5.2f}  cpu {theirs.cpu:5.1f} {ours.cpu:5.1f}"
    line += f"  ratio {'>' if theirs.code == NO_ANSWER else ' '}{theirs.wall / ours.wall:5.2f}"
    if {ours.code, theirs.code} <= {0, 1}:
        judge = Judge(file)
        reference = judge.objective(theirs)
        line += f"  objective {(judge.objective(ours) - reference) / max(1, abs(reference)):.0e}"
        if len(ours.duals) and len(ours.values) <= MAX_JUDGED:
            error, unique = judge.duals(ours)
            apart = abs(ours.duals - theirs.duals)[unique].max(initial=0)
            line += f"  unique duals {apart / abs(theirs.duals[unique]).max(initial=1e-6):.0e}"
            line += f" ({len(unique)} of {len(ours.duals)})  our dual error {error:.0e}"
    print(line, " ", ours.log.partition("\n")[0].partition("; ")[2], flush=True)


def write_models(folder, sources, large, only):
    import whole_models

    folder.mkdir(parents=True, exist_ok=True)
    for name, build in (whole_models.large if large else whole_models.small)(sources).items():
        file = folder / f"{name.replace(' ', '_')}.nl"
        if only in file.stem and not file.exists():
            build().write(str(file))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ipopt", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sources", type=Path, metavar="DIR", help="see whole_models.py")
    parser.add_argument("--large", action="store_true", help="write the large models instead")
    parser.add_argument("--only", default="", metavar="TEXT", help="those with this in their name")
    parser.add_argument("--seconds", type=float, default=600, help="the limit of each solve")
    parser.add_argument("--pairs", type=int, default=1, help="turns, of which the median counts")
    options = parser.parse_args()
    if options.sources:
        os.environ["PATH"] += f"{os.pathsep}{options.ipopt.resolve().parent}"  # for IDAES
        write_models(options.folder, options.sources.resolve(), options.large, options.only)
    files = [file for file in sorted(options.folder.glob("*.nl")) if options.only in file.stem]
    run(COOPT, files[0], 600)  # the first run on a machine compiles the kernels
    print("pairs: Ipopt, coopt. Then differences, relative to Ipopt's")
    for file in files:
        compare(file, options.ipopt, options.seconds, options.pairs)


if __name__ == "__main__":
    main()
