"""`coopt STUB -AMPL` beside an `ipopt` executable, on the same .nl files.

    python benchmarks/whole.py IPOPT FOLDER [--large] [--pyomo-source DIR] [--only TEXT]

Each model is written to FOLDER unless it is there, and every .nl file in FOLDER is solved. Each
process is timed from its start to its exit, and its CPU seconds include those of its workers.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import casadi
import numpy as np

from coopt.whole.blocks import cut, disciplines_of
from coopt.whole.nl_file import load_nl


def run(solver, file, limit):
    """Wall and CPU seconds, the result code, the values and the duals, and the log."""
    solution = file.with_suffix(".sol")
    solution.unlink(missing_ok=True)
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(
        [solver, file, "-AMPL", f"max_wall_time={limit}"], capture_output=True, text=True
    )
    wall, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    if not solution.exists():
        return wall, cpu, -1, np.zeros(0), np.zeros(0), done.stderr
    head, _, tail = solution.read_text().partition("Options\n")[2].partition("objno")
    numbers = np.array(head.split(), float)
    options = int(numbers[0])
    duals, values = numbers[[options + 2, options + 4]].astype(int)
    first = len(numbers) - values
    code = int(tail.split()[1])
    return wall, cpu, code, numbers[first:], numbers[first - duals : first], done.stderr


def judge(file):
    """A function that gives an answer's objective, and its error in the dual KKT conditions.

    That error says whether duals are right even where they are not unique. It is the largest
    multiplier, of a row or a bound, times the distance (up to 1) to the limit that its sign names.
    """
    model = load_nl(file)
    (block,) = cut(model, np.zeros(len(model.terms), int), np.arange(model.size))
    (whole,) = disciplines_of(model, [block])
    x, rows = casadi.SX.sym("x", model.variables), [p.vertices for p in block.constraints]
    inputs = {f"input {k}": x[part.vertices.tolist()] for k, part in enumerate(block.local)}
    *bodies, objective = whole.function(inputs).values()
    rows, bodies = np.concatenate([np.zeros(0, int), *rows]), casadi.vertcat(*bodies)
    vertices = np.concatenate([np.arange(model.variables), rows])

    def judged(values, duals):
        duals = duals[rows - model.first_row]
        reduced = casadi.gradient(objective - casadi.dot(casadi.DM(duals), bodies), x)
        found = casadi.Function("f", [x], [objective, bodies, reduced])(values)
        value, levels, prices = (each.full().ravel() for each in found)
        levels, prices = np.append(values, levels), model.sense * np.append(prices, duals)
        gaps = np.where(prices > 0, levels - model.lower[vertices], model.upper[vertices] - levels)
        return value[0], abs(prices * np.clip(gaps, 0, 1)).max()

    return judged


def compare(file, ipopt, limit):
    coopt = shutil.which("coopt", path=Path(sys.executable).parent)
    theirs, ours = run(ipopt, file, limit), run(coopt, file, limit)
    line = f"{file.stem:28} codes {theirs[2]:3} {ours[2]:3}"
    line += f"  wall {theirs[0]:6.1f} {ours[0]:6.1f}  cpu {theirs[1]:6.1f} {ours[1]:6.1f}"
    if len(theirs[3]) and len(ours[3]):
        judged = judge(file)
        (reference, _), (found, error) = judged(*theirs[3:5]), judged(*ours[3:5])
        duals = abs(ours[4] - theirs[4]).max(initial=0) / abs(theirs[4]).max(initial=1e-6)
        line += f"  objective {(found - reference) / max(1, abs(reference)):8.0e} duals {duals:.0e}"
        line += f" our dual error {error:.0e}"
    print(line, " ", ours[5].partition("\n")[0].partition("; ")[2], flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ipopt")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--large", action="store_true", help="write the large models instead")
    parser.add_argument("--pyomo-source", type=Path, metavar="DIR")
    parser.add_argument("--only", default="", metavar="TEXT", help="those with this in their name")
    parser.add_argument("--seconds", type=float, default=600, help="the limit of each solve")
    options = parser.parse_args()
    import whole_models

    models = whole_models.models(options.large, options.pyomo_source)
    options.folder.mkdir(parents=True, exist_ok=True)
    for name, build in models.items():
        file = options.folder / f"{name.replace(' ', '_')}.nl"
        if options.only in file.stem and not file.exists():
            build().write(str(file))
    print("each pair is Ipopt, then coopt; differences are relative to Ipopt's")
    for file in sorted(options.folder.glob("*.nl")):
        if options.only in file.stem:
            compare(file, options.ipopt, options.seconds)


if __name__ == "__main__":
    main()
