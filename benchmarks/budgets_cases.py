"""The problems of the benchmark of budgets, and feasible starts for them by SLSQP."""

import copy
from functools import partial

import numpy as np
from runs_cases import CASES
from runs_tally import by_problem_name
from scipy.optimize import minimize

from coopt import Constraint, Coupling, Discipline, Link, Objective, Problem, Variable
from coopt.discipline_worker.discipline import built, layout_of

INSIDE = 1e-2  # a start keeps this share of a limit's size clear of it


class Department:
    """Each output is a sum of a linear, a quadratic, a sine and an exponential term, times a unit.

    The constraints hold with room to spare at the origin, where the couplings are 0.
    """

    def __init__(self, random, sizes, limits, equalities):
        self.sizes, count, rows = sizes, sum(sizes.values()), limits + equalities + 3
        self.rows = {"cost": 0, "passed": 1, "load": 2, "limit": slice(3, 3 + limits)}
        self.rows |= {"balance": slice(3 + limits, None)} if equalities else {}
        self.linear, self.wave, self.growth = random.normal(size=(3, rows, count)) / count**0.5
        roots = random.normal(size=(rows, count, count)) / count
        roots[0] *= np.geomspace(1, random.uniform(2, 10), count)
        self.curvature = roots @ roots.transpose(0, 2, 1)
        self.units = 10 ** random.uniform(-1, 3, rows)
        self.units[:3] = 1.0, 0.4, 1.0
        self.linear[0] *= 4

    def outputs(self, v):
        x = self._joined(v)
        y = self.linear @ x + self.curvature @ x @ x / 2 + 0.3 * np.sin(self.wave @ x)
        y = self.units * (y + 0.2 * np.expm1(self.growth @ x))
        return {name: y[at] for name, at in self.rows.items()}

    def jacobian(self, v):
        x = self._joined(v)
        slopes = self.linear + self.curvature @ x + 0.3 * np.cos(self.wave @ x)[:, None] * self.wave
        slopes = self.units[:, None] * (
            slopes + 0.2 * np.exp(self.growth @ x)[:, None] * self.growth
        )
        cuts = np.cumsum(list(self.sizes.values()))[:-1]
        return {
            name: dict(zip(self.sizes, np.split(np.atleast_2d(slopes[at]), cuts, 1), strict=True))
            for name, at in self.rows.items()
        }

    def hessian(self, v, weights):
        x, by_row = self._joined(v), np.zeros(len(self.units))
        for name, at in self.rows.items():
            by_row[at] = weights.get(name, 0.0) * self.units[at]
        whole = np.tensordot(by_row, self.curvature, 1)
        whole -= self.wave.T * (0.3 * by_row * np.sin(self.wave @ x)) @ self.wave
        whole += self.growth.T * (0.2 * by_row * np.exp(self.growth @ x)) @ self.growth
        stops = np.cumsum(list(self.sizes.values()))
        parts = [
            (n, slice(stop - size, stop))
            for (n, size), stop in zip(self.sizes.items(), stops, strict=True)
        ]
        return {a: {b: whole[i, j] for b, j in parts[k:]} for k, (a, i) in enumerate(parts)}

    def _joined(self, v):
        return np.concatenate([np.ravel(v[name]) for name in self.sizes])


def ring(seed):
    """Two to four departments, each feeding the next. Some have an equality, and some a link."""
    random = np.random.default_rng(seed)
    count, width, linked = random.integers(2, 5), random.integers(1, 5), random.random() < 0.3
    z = Variable("z", int(width), start=0, lower=-4, upper=4)
    flows = [Variable(f"flow{k}", start=0) for k in range(count)]
    disciplines = []
    for k, flow in enumerate(flows):
        own, limits, equalities = (
            random.integers(2, 9),
            random.integers(1, 5),
            random.random() < 0.25,
        )
        model = Department(random, {"y": own, "z": width, "fed": 1}, limits, int(equalities))
        outputs = [Objective("cost"), Coupling(flow)]
        outputs += [Constraint("limit", int(limits), upper=model.units[3 : 3 + limits])]
        outputs += [Constraint("balance", 1, equals=0)] if equalities else []
        disciplines.append(
            Discipline(
                f"department{k}",
                model.outputs,
                jacobian=model.jacobian,
                hessian=model.hessian,
                shared=[z, flows[k - 1]],
                local=[Variable("y", int(own), start=0, lower=-4, upper=4)],
                outputs=outputs + [Link("load", upper=1)] * int(linked),
                rename={"fed": flows[k - 1].name, "passed": flow.name},
            )
        )
    return Problem(disciplines)


def valley(size):
    """Rosenbrock's chain inside a ball, whose size is a coupling. Progress along it is steady."""
    x, squares = (
        Variable("x", size, start=-0.3, lower=-2, upper=2),
        Variable("squares", start=1, lower=0),
    )

    def cost(v):
        a, b = v["x"][:-1], v["x"][1:]
        return {"f": np.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2), "load": np.log1p(v["squares"])}

    def slopes(v):
        a, b = v["x"][:-1], v["x"][1:]
        by_x = np.append(-400 * a * (b - a**2) - 2 * (1 - a), 0) + np.append(0, 200 * (b - a**2))
        return {"f": {"x": [by_x]}, "load": {"squares": 1 / (1 + v["squares"])}}

    ball = Discipline(
        "ball",
        lambda v: {"squares": v["x"] @ v["x"]},
        jacobian=lambda v: {"squares": {"x": [2 * v["x"]]}},
        shared=[x],
        outputs=[Coupling(squares)],
    )
    outputs = [Objective("f"), Constraint("load", upper=np.log1p(size / 2))]
    chain = Discipline("chain", cost, jacobian=slopes, shared=[x, squares], outputs=outputs)
    return Problem([ball, chain])


NAMED = {name: CASES[name].build for name in ("sellar", "speed-reducer", "jet", "wing", "ten")}


def problems(seeds):
    valleys = {f"valley-{size}": partial(valley, size) for size in (2, 4, 8)}
    return NAMED | valleys | {f"ring-{seed}": partial(ring, seed) for seed in seeds}


def with_derivatives(problem, order):
    """With those up to that order that it has. None if that is 2, and it lacks a Hessian."""
    disciplines = [copy.copy(built(d)) for d in problem.disciplines]
    if order == 2 and not all(d.hessian for d in disciplines):
        return None
    for d in disciplines:
        d.jacobian, d.hessian = d.jacobian if order else None, d.hessian if order == 2 else None
        d.journal = False
    return Problem(disciplines)


class Whole:
    """A problem as one function of a flat vector: the objective, g ≥ 0 and h = 0."""

    def __init__(self, problem):
        self.layouts = {d: layout_of(d) for d in map(built, problem.disciplines)}
        self.variables = {}
        for d, layout in self.layouts.items():
            for key, q in self._keyed(d, layout.local, layout.reads + layout.couplings):
                lower, upper, start = self.variables.get(key, (q.lower, q.upper, None))
                start = q.start if start is None else start
                self.variables[key] = np.fmax(lower, q.lower), np.fmin(upper, q.upper), start
        self.lower, self.upper = (
            np.concatenate([v[k] for v in self.variables.values()]) for k in (0, 1)
        )

    def named(self, x):
        cuts = np.cumsum([len(v[0]) for v in self.variables.values()])[:-1]
        return dict(zip(self.variables, np.split(x, cuts), strict=True))

    def flat(self, result):
        found = (result.local[d][n] if d else result.shared[n] for d, n in self.variables)
        return np.concatenate([np.ravel(value) for value in found])

    def values(self, x):
        """Each row is relative to its limit, or its coupling, where that exceeds 1."""
        named, objective, rows, links, agree = self.named(x), 0.0, [], {}, []
        for d, layout in self.layouts.items():
            inputs = [named[key] for key, _ in self._keyed(d, layout.local, layout.reads)]
            outputs = d.function(
                {**d.parameters, **layout.model_inputs.unpack(np.concatenate(inputs))}
            )
            outputs = by_problem_name(layout.outputs, layout.model_outputs, outputs)
            objective += sum(o.weight * outputs[o.name].item() for o in layout.objectives)
            rows += [(outputs[q.name], q) for q in layout.constraints]
            for q in layout.links:
                links[q.name] = links.get(q.name, (0,))[0] + outputs[q.name], q
            for q in layout.couplings:
                agree.append((outputs[q.name] - named[None, q.name]) / abs(outputs[q.name]).clip(1))
        room = [np.zeros(0)]
        for value, q in [*rows, *links.values()]:
            equal = q.lower == q.upper
            agree.append((value - q.lower)[equal] / abs(q.lower[equal]).clip(1))
            for sign, limit in ((1, q.lower), (-1, q.upper)):
                at = np.isfinite(limit) & ~equal
                room.append(sign * (value - limit)[at] / abs(limit[at]).clip(1))
        return objective, np.concatenate(room), np.concatenate([np.zeros(0), *agree])

    def violation(self, x):
        _, room, agree = self.values(x)
        return max(-room.min(initial=0), abs(agree).max(initial=0))

    def feasible_start(self, declared, seed, step):
        """SLSQP's nearest feasible point to the `declared` start (seed 0), or to a random one."""
        random, size = np.random.default_rng(seed), np.maximum(abs(declared), 1e-2)
        size = np.where(declared, size, 1.0)
        low, high = np.fmax(self.lower, declared - size), np.fmin(self.upper, declared + size)
        aim, known = (random.uniform(low, high) if seed else declared) / size, {}

        def at(u):
            if (key := u.tobytes()) not in known:
                known[key] = self.values(np.clip(u * size, self.lower, self.upper))
            return known[key]

        rows = [{"type": "ineq", "fun": lambda u: at(u)[1] - INSIDE}]
        rows += [{"type": "eq", "fun": lambda u: at(u)[2]}] * bool(at(declared / size)[2].size)
        found = minimize(
            lambda u: ((u - aim) @ (u - aim) / 2, u - aim),
            aim,
            jac=True,
            method="SLSQP",
            bounds=list(zip(self.lower / size, self.upper / size, strict=True)),
            constraints=rows,
            options={"ftol": 1e-10, "maxiter": 40, "eps": step},
        )
        return np.clip(found.x * size, self.lower, self.upper)

    @staticmethod
    def _keyed(discipline, local, shared):
        return [((discipline.name, q.name), q) for q in local] + [
            ((None, q.name), q) for q in shared
        ]
