"""OpenAeroStruct's walkthrough wing, as one discipline and as two, against its published fuel burn.

    python benchmarks/openaerostruct_wing.py [--workers N]

Each design is checked by OpenAeroStruct's own coupled analysis. Exits with 1 if either falls short.
"""

import argparse
import runpy
import sys
from pathlib import Path

import openmdao.api as om

import coopt

PUBLISHED = 92523.95  # kg
FEASIBLE = 1e-6
EXAMPLE = Path(__file__).resolve().parent.parent / "examples" / "openaerostruct_wing.py"


def analysed(model, result):
    """The fuel burn of the result's design, and its largest violation."""
    problem = om.Problem(model, reports=False).setup()
    problem.set_solver_print(-1)
    for values in (result.shared, *result.local.values()):
        for name in values.keys() & {"twist_cp", "thickness_cp", "alpha"}:
            problem.set_val(name, values[name])
    problem.run_model()
    limits = [problem[f"point.wing_perf.{name}"] for name in ("failure", "thickness_intersects")]
    violation = max(abs(problem["L_equals_W"].item()), *(limit.max() for limit in limits))
    return problem["fuelburn"].item(), violation


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int)
    workers = parser.parse_args().workers
    example = runpy.run_path(str(EXAMPLE))
    print("| disciplines | status | fuel, kg | violation | functions | Jacobians | seconds |")
    print("|---" * 7 + "|")
    met = True
    for split in (False, True):
        result = coopt.solve(example["problem"](split), workers=workers)
        fuel, violation = analysed(example["aerostructural"](), result)
        calls = [
            max(e[kind] for e in result.evaluations.values()) for kind in ("function", "jacobian")
        ]
        row = [1 + split, result.status, f"{fuel:.1f}", f"{violation:.0e}", *calls]
        print(f"| {' | '.join(map(str, row))} | {result.timing['total']:.0f} |", flush=True)
        met &= result.success and fuel <= PUBLISHED and violation <= FEASIBLE
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
