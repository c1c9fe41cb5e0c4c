"""The ways in which a programme is solved: by Ipopt, by SLSQP, and by coopt whole or split."""

import functools
from dataclasses import dataclass

import casadi
import numpy as np
from reference import ipopt_options
from scipy import sparse
from scipy.optimize import Bounds, minimize

import coopt

SPLIT = 3  # disciplines
MAX_ITERATIONS = 3000  # as in coopt and Ipopt


@dataclass
class Run:
    """`jacobians` and `runs` count the busiest discipline's derivatives and function calls."""

    status: str
    point: list | None = None
    iterations: int = 0
    jacobians: int = 0
    message: str = ""
    seconds: float = 0.0
    runs: int = 0

    @classmethod
    def of(cls, result, point):
        """From coopt's result."""
        runs, jacobians = (
            max((counts[kind] for counts in result.evaluations.values()), default=0)
            for kind in ("function", "jacobian")
        )
        status = str(result.status)
        return cls(status, point, result.iterations, jacobians, result.message, runs=runs)


def solved(problem, workers=0, **settings):
    """`coopt.solve`, but an interruption ends the benchmark and is not counted as a failure."""
    result = coopt.solve(problem, workers=workers, **settings)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


class _Callback(casadi.Callback):
    """A Python function of dense columns, as CasADi calls it."""

    def __init__(self, name, function, inputs, outputs):
        super().__init__()
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, i):
        return casadi.Sparsity.dense(*self.inputs[i])

    def get_sparsity_out(self, i):
        return casadi.Sparsity.dense(*self.outputs[i])

    def eval(self, arguments):
        return [self.function(*(argument.full().ravel() for argument in arguments))]


def _full(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _remembered(function):
    """A peer asks for the objective and the rows apart, which is one run."""
    cached = functools.lru_cache(maxsize=1)(lambda point: _full(function(np.frombuffer(point))))
    return lambda point: cached(point.tobytes()), lambda: cached.cache_info().misses


def _by_callbacks(programme, exact):
    m, n = programme.uses.shape
    values = _Callback("values", _remembered(programme.values)[0], [(n, 1)], [(m, 1)])
    jacobian = _Callback("first", _remembered(programme.jacobian)[0], [(n, 1)], [(m, n)])
    hessian = _Callback("second", programme.hessian, [(n, 1), (m, 1)], [(n, n)])
    x, none, scale, prices = (casadi.MX.sym("s", size) for size in (n, 0, 1, m - 1))
    f, g = casadi.vertsplit(values(x), [0, 1, m])
    gradient, rows = casadi.vertsplit(jacobian(x), [0, 1, m])
    options = {
        "grad_f": casadi.Function("grad_f", [x, none], [f, gradient.T]),
        "jac_g": casadi.Function("jac_g", [x, none], [g, rows]),
    }
    if exact:
        curvature = casadi.triu(hessian(x, casadi.vertcat(scale, prices)))
        options["hess_lag"] = casadi.Function("hess_lag", [x, none, scale, prices], [curvature])
    return {"x": x, "f": f, "g": g}, options, (values, jacobian, hessian)


def ipopt(programme, exact, tolerance, **settings):
    if programme.trace is None:
        nlp, options, _alive = _by_callbacks(programme, exact)
    else:
        x = casadi.SX.sym("x", len(programme.start))
        f, g = casadi.vertsplit(casadi.densify(programme.trace(x)), [0, 1, len(programme.uses)])
        nlp, options = {"x": x, "f": f, "g": g}, {}
    settings["hessian_approximation"] = "exact" if exact else "limited-memory"
    solver = casadi.nlpsol(
        "whole", "ipopt", nlp, options | ipopt_options(tol=tolerance, **settings)
    )
    answer = solver(
        x0=programme.start,
        lbx=programme.lower,
        ubx=programme.upper,
        lbg=programme.row_lower,
        ubg=programme.row_upper,
    )
    stats = solver.stats()
    status = {
        "Solve_Succeeded": "optimal",
        "Solved_To_Acceptable_Level": "acceptable",
        "Infeasible_Problem_Detected": "infeasible",
    }.get(stats["return_status"], stats["return_status"])
    calls = {key: stats.get(f"n_call_nlp_{key}", 0) for key in ("f", "g", "grad_f", "jac_g")}
    jacobians = max(calls["grad_f"], calls["jac_g"], 1) - 1  # the start's is asked for twice
    point = answer["x"].full().ravel().tolist()
    runs = max(calls["f"], calls["g"])
    return Run(status, point, stats.get("iter_count", 0), jacobians, runs=runs)


def slsqp(programme, tolerance):
    p = programme
    (values, runs), (jacobian, jacobians) = _remembered(p.values), _remembered(p.jacobian)
    equal = p.row_lower == p.row_upper

    def constraint(kind, sign, limit, chosen):
        rows = 1 + np.flatnonzero(chosen)
        return {
            "type": kind,
            "fun": lambda x: sign * (values(x.clip(p.lower, p.upper))[rows] - limit[chosen]),
            "jac": lambda x: sign * jacobian(x.clip(p.lower, p.upper))[rows],
        }

    sides = [
        ("eq", 1, p.row_lower, equal),
        ("ineq", 1, p.row_lower, ~equal & np.isfinite(p.row_lower)),
        ("ineq", -1, p.row_upper, ~equal & np.isfinite(p.row_upper)),
    ]
    answer = minimize(
        lambda x: values(x)[0],
        p.start.clip(p.lower, p.upper),
        method="SLSQP",
        jac=lambda x: jacobian(x)[0].copy(),
        bounds=Bounds(p.lower, p.upper),
        constraints=[constraint(*side) for side in sides if side[-1].any()],
        options={"ftol": tolerance, "maxiter": MAX_ITERATIONS},
    )
    status = "optimal" if answer.success else "failed"
    iterations = answer.get("nit", 0)
    return Run(status, answer.x.tolist(), iterations, jacobians(), answer.message, runs=runs())


class _Part:
    """Some of a programme's outputs, as the callbacks of a discipline.

    All parts write into one `point`, of which each reads only its own `groups` of variables.
    """

    def __init__(self, programme, outputs, groups, point):
        self.programme, self.groups, self.point = programme, groups, point
        named = {"objective": outputs[outputs == 0], "rows": outputs[outputs > 0]}
        self.outputs = {name: rows for name, rows in named.items() if len(rows)}

    def at(self, v):
        for name, variables in self.groups.items():
            self.point[variables] = v[name]
        return self.point

    def values(self, v):
        values = self.programme.values(self.at(v))
        return {
            name: values[0] if name == "objective" else values[rows]
            for name, rows in self.outputs.items()
        }

    def jacobian(self, v):
        jacobian = self.programme.jacobian(self.at(v))
        return {
            output: {name: jacobian[rows][:, columns] for name, columns in self.groups.items()}
            for output, rows in self.outputs.items()
        }

    def hessian(self, v, weights):
        every = np.zeros(len(self.programme.uses))
        for name, rows in self.outputs.items():
            every[rows] = weights[name]
        total = self.programme.hessian(self.at(v), every)
        groups = list(self.groups.items())
        return {
            name: {other: total[rows][:, columns] for other, columns in groups[: i + 1]}
            for i, (name, rows) in enumerate(groups)
        }


class Decomposition:
    """A programme as a coopt problem, with its outputs dealt over `count` disciplines.

    The objective goes to the first, the first row to the second, and so on round. A variable that
    one discipline uses is local to it, and those that the same disciplines use are one array.
    """

    def __init__(self, programme, count, exact):
        self.programme = programme
        dealt = [np.arange(k, len(programme.uses), count) for k in range(count)]
        dealt = [outputs for outputs in dealt if len(outputs)]
        used = np.array([programme.uses[outputs].any(axis=0) for outputs in dealt])
        self.groups = {}
        for variable, column in enumerate(used.T):
            self.groups.setdefault(tuple(np.flatnonzero(column)) or (0,), []).append(variable)
        point = programme.start.clip(programme.lower, programme.upper)
        self.parts = [
            _Part(
                programme, outputs, {_name(u): g for u, g in self.groups.items() if k in u}, point
            )
            for k, outputs in enumerate(dealt)
        ]
        self.problem = coopt.Problem(self._discipline(k, exact) for k in range(len(dealt)))

    def _discipline(self, k, exact):
        p, part = self.programme, self.parts[k]
        variables = {
            users: coopt.Variable(
                _name(users), len(at), start=p.start[at], lower=p.lower[at], upper=p.upper[at]
            )
            for users, at in self.groups.items()
            if k in users
        }
        outputs = [coopt.Objective("objective")] if "objective" in part.outputs else []
        if "rows" in part.outputs:
            rows = part.outputs["rows"] - 1
            limits = {"lower": p.row_lower[rows], "upper": p.row_upper[rows]}
            outputs.append(coopt.Constraint("rows", len(rows), **limits))
        return coopt.Discipline(
            f"part{k}",
            part.values,
            shared=[variable for users, variable in variables.items() if len(users) > 1],
            local=[variable for users, variable in variables.items() if len(users) == 1],
            outputs=outputs,
            jacobian=part.jacobian if p.jacobian else None,
            hessian=part.hessian if exact else None,
        )

    def solve(self, **settings):
        result = solved(self.problem, **settings)
        point = np.zeros(len(self.programme.start))
        for users, at in self.groups.items():
            held = result.shared if len(users) > 1 else result.local[f"part{users[0]}"]
            point[at] = held[_name(users)]
        return Run.of(result, point.tolist())


def _name(users):
    return "x" + "".join(map(str, users))
