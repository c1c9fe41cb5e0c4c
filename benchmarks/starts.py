"""Sellar and the speed reducer from random starts, as given and with random units.

    python benchmarks/starts.py
    python benchmarks/starts.py sellar --derivatives jacobian --units rescaled --seeds 17 --trace

Rescaling multiplies each variable and each output by its own factor from 1e-6 to 1e6, and tells
the solver nothing. A run counts if it reports success at a point which, in the original units, is
feasible and has the objective of a known local minimum. Ipopt gets exact derivatives, and does not
relax its limits: it would do so by 1e-8, which is much for a variable of size 1e-6.
"""

import argparse
import itertools
import statistics
import sys
from collections import Counter
from dataclasses import replace

import casadi
import numpy as np
from entrants import solved
from programme import FEASIBLE, Programme, differentiated, judge
from reference import BORDER, Undecomposed, solve_with_ipopt

import coopt
from coopt.problems import get

MINIMA = {"sellar": (3.183394, 4.1308), "speed-reducer": (2994.471,)}
DERIVATIVES = ("exact", "jacobian", "finite-difference")
DECADES = {"given": 0, "rescaled": 6}
AGREEMENT = 1e-4
REACH = 25  # the side of the box where a variable has no bound: Sellar's y2 may not exceed 24
NEEDED = 0.98


class Variant:
    """A problem from a random start, in units that are `factor[name]` times smaller."""

    def __init__(self, problem, seed, decades):
        self.random, self.decades = np.random.default_rng(seed), decades
        self.variables, self.factors = {}, {}
        self.objective_factor = self._factor(None)
        self.problem = coopt.Problem(map(self._discipline, problem.disciplines))

    def _factor(self, size):
        return 10 ** (self.decades * self.random.uniform(-1, 1, size))

    def _variable(self, owner, variable):
        key = owner, variable.name
        if key not in self.variables:
            lower = -REACH if variable.lower is None else variable.lower
            upper = REACH if variable.upper is None else variable.upper
            started = replace(variable, start=self.random.uniform(lower, upper, variable.size))
            self.factors[key] = self._factor(variable.size)
            self.variables[key] = _times(started, self.factors[key])
        return self.variables[key]

    def _discipline(self, discipline):
        name = discipline.name
        shared = [self._variable(None, variable) for variable in discipline.shared]
        local = [self._variable(name, variable) for variable in discipline.local]
        inputs = {v.name: self.factors[None, v.name] for v in shared}
        inputs |= {v.name: self.factors[name, v.name] for v in local}
        roles, outputs = [], {}
        for role in discipline.outputs:
            if isinstance(role, coopt.Coupling):
                roles.append(coopt.Coupling(self._variable(None, role.variable)))
                outputs[role.name] = self.factors[None, role.name]
            elif isinstance(role, coopt.Objective):
                roles.append(role)
                outputs[role.name] = self.objective_factor
            else:
                outputs[role.name] = self._factor(role.size)
                roles.append(_times(role, outputs[role.name]))
        functions = _rescaled(discipline, inputs, outputs)
        return coopt.Discipline(name, shared=shared, local=local, outputs=roles, **functions)

    def original_point(self, result, model):
        point = np.zeros(len(model.variables.start))
        for (owner, name), at in model.variables.at.items():
            holder = None if owner == BORDER else model.disciplines[owner].name
            value = (result.local[holder] if holder else result.shared)[name]
            point[at] = value / self.factors[holder, name]
        return point


def _times(declared, factor):
    given = {field: getattr(declared, field, None) for field in ("start", "lower", "upper")}
    return replace(declared, **{k: factor * np.array(v) for k, v in given.items() if v is not None})


def _rescaled(discipline, inputs, outputs):
    """The discipline's function and derivatives, with these factors on inputs and outputs."""

    def original(v):
        return {name: v[name] / factor for name, factor in inputs.items()}

    def blocks(nested, row_factor):
        return {
            row: {
                name: np.reshape(row_factor(row), (-1, 1)) * np.array(block) / inputs[name]
                for name, block in by_input.items()
            }
            for row, by_input in nested.items()
        }

    def function(v):
        values = discipline.function(original(v))
        return {name: factor * values[name] for name, factor in outputs.items()}

    def jacobian(v):
        return blocks(discipline.jacobian(original(v)), outputs.get)

    def hessian(v, weights):
        weights = {name: weight * outputs[name] for name, weight in weights.items()}
        return blocks(discipline.hessian(original(v), weights), lambda name: 1 / inputs[name])

    return {
        "function": function,
        "jacobian": discipline.jacobian and jacobian,
        "hessian": discipline.hessian and hessian,
    }


def trial(name, derivatives, units, arguments):
    """Run every seed, print a line, and return the fraction that reach a minimum."""
    model = Undecomposed(get(name, derivatives="casadi"))
    outputs = casadi.vertcat(model.nlp["f"], model.nlp["g"])
    callbacks = differentiated(casadi.Function("outputs", [model.nlp["x"]], [outputs]).expand())
    limits = (model.limits[key] for key in ("lbx", "ubx", "lbg", "ubg"))
    programme = Programme(*list(callbacks.values())[:4], model.variables.start, *limits)
    problem = get(name, derivatives="casadi" if derivatives == "ipopt" else derivatives)
    reached, iterations, missed = Counter(), [], []
    for seed in arguments.seeds:
        variant = Variant(problem, seed, DECADES[units])
        try:
            if derivatives == "ipopt":
                result = solve_with_ipopt(variant.problem, bound_relax_factor=0)
            else:
                result = solved(variant.problem, progress=arguments.trace)
            verdict = judge(programme, variant.original_point(result, model))
        except Exception as error:
            missed.append(f"{seed} ({error!r:.80})")
            continue
        found = [m for m in MINIMA[name] if abs(verdict.objective / m - 1) <= AGREEMENT]
        if found and result.success and verdict.violation <= FEASIBLE:
            reached.update(found)
            iterations.append(result.iterations)
        else:
            missed.append(f"{seed} ({result.status} at {verdict.objective:.6g})")
    print(
        f"{name:14} {units:9} {derivatives:18} {reached.total():3} of {len(arguments.seeds)}, "
        f"median {statistics.median(iterations or [0]):g} iterations, minima {dict(reached)}",
        flush=True,
    )
    if missed:
        print("    missed:", ", ".join(missed[:8]))
    return reached.total() / len(arguments.seeds)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problem", nargs="?", choices=list(MINIMA))
    kinds = [*DERIVATIVES, "ipopt"]
    parser.add_argument("--derivatives", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--units", nargs="+", choices=list(DECADES), default=list(DECADES))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100))
    parser.add_argument("--trace", action="store_true", help="print the history")
    arguments = parser.parse_args()
    names = [arguments.problem] if arguments.problem else MINIMA
    met = [
        trial(name, derivatives, units, arguments) >= NEEDED or derivatives == "ipopt"
        for name, units, derivatives in itertools.product(
            names, arguments.units, arguments.derivatives
        )
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
