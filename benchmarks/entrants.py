"""The ways in which a dense programme is solved: by Ipopt, and by coopt whole or split."""

from dataclasses import dataclass

import casadi
import numpy as np
from reference import ipopt_options

import coopt

SPLIT = 3  # disciplines


@dataclass
class Run:
    """`jacobians` counts the points at which any one discipline was asked for derivatives."""

    status: str
    point: list | None = None
    iterations: int = 0
    jacobians: int = 0
    message: str = ""
    seconds: float = 0.0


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


def ipopt(programme, exact, tolerance):
    m, n = programme.uses.shape
    points = set()

    def first(point):
        points.add(point.tobytes())
        return programme.jacobian(point)

    def second(point, weights):
        return np.tensordot(weights, programme.hessians(point), 1)

    values = _Callback("values", programme.values, [(n, 1)], [(m, 1)])
    jacobian = _Callback("first", first, [(n, 1)], [(m, n)])
    hessian = _Callback("second", second, [(n, 1), (m, 1)], [(n, n)])
    x, none, scale, prices = (casadi.MX.sym("s", size) for size in (n, 0, 1, m - 1))
    f, g = casadi.vertsplit(values(x), [0, 1, m])
    gradient, rows = casadi.vertsplit(jacobian(x), [0, 1, m])
    curvature = casadi.triu(hessian(x, casadi.vertcat(scale, prices)))
    options = {
        "grad_f": casadi.Function("grad_f", [x, none], [f, gradient.T]),
        "jac_g": casadi.Function("jac_g", [x, none], [g, rows]),
        "hess_lag": casadi.Function("hess_lag", [x, none, scale, prices], [curvature]),
        **ipopt_options(
            tol=tolerance, hessian_approximation="exact" if exact else "limited-memory"
        ),
    }
    solver = casadi.nlpsol("whole", "ipopt", {"x": x, "f": f, "g": g}, options)
    answer = solver(
        x0=programme.start,
        lbx=programme.lower,
        ubx=programme.upper,
        lbg=programme.row_lower,
        ubg=programme.row_upper,
    )
    stats = solver.stats()
    status = {"Solve_Succeeded": "optimal", "Solved_To_Acceptable_Level": "acceptable"}.get(
        stats["return_status"], stats["return_status"]
    )
    return Run(status, answer["x"].full().ravel().tolist(), stats["iter_count"], len(points))


class _Part:
    """Some of a programme's outputs, as the callbacks of a discipline.

    All parts write into one `point`, of which each reads only its own `groups` of variables.
    """

    def __init__(self, programme, outputs, groups, point):
        self.programme, self.groups, self.point = programme, groups, point
        named = {"objective": outputs[outputs == 0], "rows": outputs[outputs > 0]}
        self.outputs = {name: rows for name, rows in named.items() if len(rows)}
        self.points = set()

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
        self.points.add(b"".join(v[name].tobytes() for name in self.groups))
        jacobian = self.programme.jacobian(self.at(v))
        return {
            output: {name: jacobian[rows][:, columns] for name, columns in self.groups.items()}
            for output, rows in self.outputs.items()
        }

    def hessian(self, v, weights):
        hessians = self.programme.hessians(self.at(v))
        total = sum(
            np.tensordot(np.atleast_1d(weights[name]), hessians[rows], 1)
            for name, rows in self.outputs.items()
        )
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
            jacobian=part.jacobian,
            hessian=part.hessian if exact else None,
        )

    def solve(self, **settings):
        result = solved(self.problem, **settings)
        point = np.zeros(len(self.programme.start))
        for users, at in self.groups.items():
            held = result.shared if len(users) > 1 else result.local[f"part{users[0]}"]
            point[at] = held[_name(users)]
        jacobians = max(len(part.points) for part in self.parts)
        return Run(str(result.status), point.tolist(), result.iterations, jacobians, result.message)


def _name(users):
    return "x" + "".join(map(str, users))
