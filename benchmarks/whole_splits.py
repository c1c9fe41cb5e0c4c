"""The split that `decompose` finds, beside splits by hand, and on the same model shuffled.

    python benchmarks/whole_splits.py SOURCES [NAME]...

Each figure is the CPU seconds of `solve(decompose(file, by=...), workers=0)`, the least of two.
"""

import logging
import math
import random
import re
import sys
import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo
import whole_models as models
from pyomo.repn.plugins.nl_writer import NLWriter

from coopt import solve
from coopt.adapters import decompose
from coopt.discipline_worker.discipline import layout_of


def scenarios(together, tied=1):
    """So many scenarios in each block. `tied` rows of `same` tie each to the first."""

    def by(row):
        if found := re.match(r"same\[(\d+)\]", row):
            return ((int(found[1]) - 1) // tied + 1) // together
        found = re.search(r"scen(?:ario)?(\d+)", row)
        return found and int(found[1]) // together

    return by


def windows(count):
    """Of a row's last index, which is a time from 0 to 1."""

    def by(row):
        found = re.search(r"([-+.e\d]+)\]$", row)
        return found and max(0, int(float(found[1]) * count - 1e-9))

    return by


def cases(sources):
    """Each model, and its splits by hand."""
    return {
        "farmer": (lambda: models.farmer(1000), {n: scenarios(n) for n in (1, 8, 32)}),
        "aircond": (lambda: models.aircond(6, 6, 8), {n: scenarios(n) for n in (1, 8, 48)}),
        "semibatch": (lambda: models.semibatch(sources, 14), {n: scenarios(n, 4) for n in (1, 2)}),
        "burgers": (lambda: models.burgers(20, 200), {n: windows(n) for n in (4, 10, 25)}),
    }


def written(model, path, shuffled):
    columns, rows = (list(model.component_data_objects(k)) for k in (pyo.Var, pyo.Constraint))
    orders = {}
    if shuffled:
        orders = {"column_order": columns, "row_order": rows}
        for order in orders.values():
            random.Random(1).shuffle(order)
    with path.open("w") as file:
        found = NLWriter().write(model, file, linear_presolve=False, **orders)
    path.with_suffix(".row").write_text("".join(f"{row.name}\n" for row in found.constraints))
    return path


def timed(label, path, by=None):
    seconds = math.inf
    for _ in range(2):
        began = time.process_time()
        problem = decompose(path, by=by)
        result = solve(problem, workers=0, max_iterations=100)
        seconds = min(seconds, time.process_time() - began)
    shared = {q.name: q.size for d in problem.disciplines for q in layout_of(d).reads}
    forms = len({discipline.function for discipline in problem.disciplines})
    outline = f"{len(problem.disciplines)} blocks, {forms} forms, {sum(shared.values())} shared"
    print(f"  {label:12} {seconds:5.2f} s  {outline}, {result.status} {result.objective:.8g}")
    return seconds


def main(sources, *names):
    logging.getLogger("pyomo").setLevel(logging.ERROR)  # it warns of the examples' own style
    with tempfile.TemporaryDirectory() as folder:
        solve(decompose(models.farmer(60)), workers=0, options={"batch": True})
        for name, (build, splits) in cases(Path(sources)).items():
            if name in (names or [name]):
                print(name)
                model = build()
                plain, shuffled = (written(model, Path(folder, f"{k}.nl"), k) for k in (0, 1))
                found = timed("found", plain), timed("shuffled", shuffled)
                best = min(timed(f"by hand, {n}", plain, by) for n, by in splits.items())
                print(f"  over the best by hand: {found[0] / best:.2f} and {found[1] / best:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
