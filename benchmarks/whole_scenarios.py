"""`from_scenarios` on mpi-sppy's farmer, and beside Parapint on Parapint's stochastic example.

    python benchmarks/whole_scenarios.py farmer [COUNT]
    python benchmarks/whole_scenarios.py parapint PYTHON [COUNT]

PYTHON is that of an environment with Parapint, MPI, PyMUMPS and PyNumero's ASL library. Both
solvers get two processes, and each is timed from its start to its exit.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import weakref
from collections import Counter
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

PROCESSES = 2
_alive = weakref.WeakSet()


def logged_farmer(log, name, **keywords):
    """Notes which process builds each scenario, and how many models it holds by then."""
    from mpisppy.tests.examples.farmer import scenario_creator

    _alive.add(model := scenario_creator(name, **keywords))
    with open(log, "a") as file:
        print(os.getpid(), len(_alive), file=file)
    return model


def farmer(count=10_000):
    from coopt import solve
    from coopt.adapters import from_scenarios

    with tempfile.NamedTemporaryFile("r") as log:
        names, began = [f"scen{k}" for k in range(int(count))], time.perf_counter()
        problem = from_scenarios(partial(logged_farmer, log.name), names, num_scens=len(names))
        result = solve(problem, workers=PROCESSES)
        builders, held = zip(*(map(int, line.split()) for line in log), strict=True)
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    print(result.status, result.objective, f"in {result.iterations} iterations")
    print(f"{time.perf_counter() - began:.1f} s, {sum(u[0] + u[1] for u in usage):.1f} s of CPU")
    print(f"built here: {builders.count(os.getpid())}, by process: {[*Counter(builders).values()]}")
    print(f"most models alive in a process: {max(held)}")
    print("peak MB here and in a worker:", *(u.ru_maxrss // 1024 for u in usage))


@cache
def _example(count):
    from whole_models import parapint_farmer

    return parapint_farmer(count)


def parapints_scenario(name, count):
    data, create = _example(count)
    model = create(data, name)
    shared = [*model.devoted_acreage.values()]
    model._mpisppy_node_list = [SimpleNamespace(name="ROOT", nonant_vardata_list=shared)]
    model._mpisppy_probability = 1  # its objective has its probability already
    return model


def by_coopt(count):
    from coopt import solve
    from coopt.adapters import from_scenarios

    problem = from_scenarios(
        parapints_scenario, _example(int(count))[0].scenarios, count=int(count)
    )
    result = solve(problem, workers=PROCESSES)
    print(result.status, result.objective, result.shared["ROOT"])


def by_parapint(count):
    import logging

    import numpy

    numpy.int = int  # Parapint 0.4 is older than the removal of this alias
    from mpi4py import MPI
    from parapint import linalg
    from parapint.examples import stochastic

    logging.disable(logging.INFO)
    alone = {"comm": MPI.COMM_SELF}  # each rank factors matrices of its own
    interface = stochastic.main(_example(int(count))[0], linalg.MumpsInterface, alone)
    objective = interface.evaluate_objective()
    if stochastic.rank == 0:
        print("optimal", objective)


def parapint(python, count=30):
    launcher = [Path(python).with_name("mpiexec"), "-n", str(PROCESSES), python, "-m", "mpi4py"]
    for role, command in (("by_parapint", launcher), ("by_coopt", [sys.executable])):
        before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        subprocess.run([*command, __file__, role, str(count)], check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        print(f"{role}: {time.perf_counter() - began:.1f} s, {cpu:.1f} s of CPU", flush=True)


if __name__ == "__main__":
    import whole_scenarios  # so that workers find its functions by name

    getattr(whole_scenarios, sys.argv[1])(*sys.argv[2:])
