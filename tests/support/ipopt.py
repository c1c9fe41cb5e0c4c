"""The undecomposed CasADi model of a coopt problem, and its solution by Ipopt.

This is the independent answer that tests and benchmarks hold coopt to, so it merges the
declarations itself. Any problem will do whose functions CasADi can trace: they get SX columns for
their variables and float parameters, and SX matrices where those have two axes.
"""

from dataclasses import dataclass

import casadi
import numpy as np
from scipy import sparse

from coopt.discipline_worker.discipline import built, layout_of
from coopt.discipline_worker.layout import Slots
from coopt.discipline_worker.quantities import quantity

BORDER = -1  # the owner of shared variables and links


@dataclass
class Solution:
    """Named as in `coopt.Result`. Multipliers are prices: d(objective)/d(limit)."""

    success: bool
    status: str
    objective: float
    iterations: int
    shared: dict
    local: dict
    multipliers: dict
    links: dict


def solve_with_ipopt(problem, tolerance=1e-8, **options):
    """Solve the undecomposed problem. `options` are Ipopt's."""
    model = Undecomposed(problem)
    return model.solve(model.ipopt({"expand": True}, tol=tolerance, **options))


def ipopt_options(**options):
    """The options of `casadi.nlpsol` for a silent Ipopt with these options of its own."""
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    return {**quiet, "ipopt": {"print_level": 0, "sb": "yes", **options}}


class Stack:
    """Quantities one after another, by (owner, name). A repeated one's limits intersect."""

    def __init__(self, entries):
        merged = {}
        for owner, member in entries:
            merged.setdefault((owner, member.name), []).append(member)
        self.members = {key: members[0] for key, members in merged.items()}
        self.at = Slots({key: member.shape for key, member in self.members.items()}).slices
        self.owner = _flat(np.full(m.size, key[0]) for key, m in self.members.items()).astype(int)
        self.lower = _flat(np.max([m.lower for m in ms], axis=0) for ms in merged.values())
        self.upper = _flat(np.min([m.upper for m in ms], axis=0) for ms in merged.values())
        self.start = _flat(
            next((m.start for m in ms if m.start is not None), np.zeros(ms[0].size))
            for ms in merged.values()
        ).clip(self.lower, self.upper)

    def indices(self, keys):
        return _flat(np.r_[self.at[key]] for key in keys).astype(int)

    def named(self, values, owner):
        values = np.asarray(values).ravel()
        return {
            name: member.shaped(values[self.at[key, name]])
            for (key, name), member in self.members.items()
            if key == owner
        }


@dataclass
class Group:
    """Disciplines that share a traced function: a row each of variables' indices and parameters."""

    function: casadi.Function
    outputs: Slots
    inputs: np.ndarray
    parameters: np.ndarray

    def mapped(self, function, x, *more):
        """A column of what `function(inputs, parameters, *more)` gives for each discipline."""
        inputs = x[self.inputs.ravel().tolist(), 0].reshape(self.inputs.T.shape)
        return casadi.vec(function.map(len(self.inputs))(inputs, self.parameters.T, *more))


class Undecomposed:
    """All variables and all rows of a problem. A discipline owns its own, by its place in the list.

    The rows are each discipline's constraints, then the links, then the couplings' equalities.
    `combination` turns all `groups`' outputs, followed by the variables, into the objective and
    the rows of `nlp`.
    """

    def __init__(self, problem):
        self.disciplines = [built(discipline) for discipline in problem.disciplines]
        layouts = list(enumerate(map(layout_of, self.disciplines)))
        self.variables = Stack(
            [(BORDER, q) for _, layout in layouts for q in layout.couplings]
            + [(BORDER, q) for _, layout in layouts for q in layout.reads]
            + [(i, q) for i, layout in layouts for q in layout.local]
        )
        self.rows = Stack(
            [(i, q) for i, layout in layouts for q in layout.constraints]
            + [(BORDER, q) for _, layout in layouts for q in layout.links]
            + [(BORDER, quantity(link, "the problem")) for link in problem.links]
        )
        couplings = [(i, q) for i, layout in layouts for q in layout.couplings]
        equalities = np.zeros(sum(q.size for _, q in couplings))
        self.row_owner = _flat([self.rows.owner, *(np.full(q.size, i) for i, q in couplings)])
        self.limits = {
            "lbx": self.variables.lower,
            "ubx": self.variables.upper,
            "lbg": _flat([self.rows.lower, equalities]),
            "ubg": _flat([self.rows.upper, equalities]),
        }
        self.groups = []
        self.combination = self._combination(*self._group())
        self.nlp = self._nlp()

    def ipopt(self, form, **options):
        """Ipopt with `options`. `form` holds those of `casadi.nlpsol`, such as `expand`."""
        return casadi.nlpsol("undecomposed", "ipopt", self.nlp, form | ipopt_options(**options))

    def solve(self, solver):
        answer = solver(x0=self.variables.start, **self.limits)
        stats, x, prices = solver.stats(), answer["x"].full(), -answer["lam_g"].full()
        owners = list(enumerate(discipline.name for discipline in self.disciplines))
        totals = self.rows.named(answer["g"].full(), BORDER)
        return Solution(
            success=stats["success"],
            status=stats["return_status"],
            objective=float(answer["f"]),
            iterations=stats["iter_count"],
            shared=self.variables.named(x, BORDER),
            local={name: self.variables.named(x, i) for i, name in owners},
            multipliers={name: self.rows.named(prices, i) for i, name in owners},
            links={
                name: {"total": totals[name], "multiplier": price}
                for name, price in self.rows.named(prices, BORDER).items()
            },
        )

    def _group(self):
        """Trace each function once. Return where each discipline's outputs begin, and the end."""
        alike, first, size = {}, {}, 0
        for i, discipline in enumerate(self.disciplines):
            alike.setdefault(_signature(discipline), []).append(i)
        for members in alike.values():
            leader = self.disciplines[members[0]]
            inputs = np.array([self._inputs(i) for i in members])
            floats = np.array([_flat(_floats(self.disciplines[i]).values()) for i in members])
            slots = layout_of(leader).outputs
            self.groups.append(Group(_traced(leader), slots, inputs, floats))
            for i in members:
                first[i], size = size, size + slots.size
        return first, size

    def _combination(self, first, size):
        entries, row = [], 1 + len(self.rows.lower)
        for i, layout in enumerate(map(layout_of, self.disciplines)):
            at = {name: first[i] + np.r_[part] for name, part in layout.outputs.slices.items()}
            entries += [(0, at[term.name], term.weight) for term in layout.objectives]
            for q in layout.constraints:
                entries.append((1 + self.rows.indices([(i, q.name)]), at[q.name], 1))
            for q, weight in zip(layout.links, layout.link_weights, strict=True):
                entries.append((1 + self.rows.indices([(BORDER, q.name)]), at[q.name], weight))
            for q in layout.couplings:
                rows, row = row + np.arange(q.size), row + q.size
                variables = size + self.variables.indices([(BORDER, q.name)])
                entries += [(rows, at[q.name], 1), (rows, variables, -1)]
        rows, columns, weights = map(
            _flat, zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )
        shape = (row, size + len(self.variables.start))
        return sparse.csc_matrix((weights, (rows.astype(int), columns.astype(int))), shape)

    def _nlp(self):
        x = casadi.MX.sym("x", len(self.variables.start))
        outputs = casadi.vertcat(*(group.mapped(group.function, x) for group in self.groups), x)
        f, g = (casadi.DM(part) @ outputs for part in (self.combination[:1], self.combination[1:]))
        return {"x": x, "f": casadi.densify(f), "g": casadi.densify(g)}

    def _inputs(self, i):
        layout = layout_of(self.disciplines[i])
        keys = [(i, q.name) for q in layout.local] + [(BORDER, q.name) for q in layout.reads]
        return self.variables.indices(keys)


def _flat(arrays):
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


def _floats(discipline):
    return {
        name: value
        for name, value in discipline.parameters.items()
        if isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f"
    }


def _signature(discipline):
    """What disciplines must have in common to share one trace."""
    layout, floats = layout_of(discipline), _floats(discipline)
    return (
        id(discipline.function),
        tuple(layout.model_inputs.shapes.items()),
        tuple(layout.model_outputs.shapes.items()),
        tuple(
            (name, np.shape(value) if name in floats else id(value))
            for name, value in discipline.parameters.items()
        ),
    )


def _traced(discipline):
    """A CasADi function from a discipline's flat inputs and float parameters to its outputs."""
    layout = layout_of(discipline)
    floats = Slots({name: np.shape(value) for name, value in _floats(discipline).items()})
    inputs = casadi.SX.sym("inputs", layout.model_inputs.size)
    parameters = casadi.SX.sym("parameters", floats.size)
    named = _symbols(layout.model_inputs, inputs) | _symbols(floats, parameters)
    answer = discipline.function(discipline.parameters | named)
    answer = answer[0] if discipline.jacobian is True else answer
    outputs = casadi.vertcat(*(_column(answer[name]) for name in layout.model_outputs.shapes))
    return casadi.Function("discipline", [inputs, parameters], [casadi.densify(outputs)])


def _symbols(slots, flat):
    return {
        name: flat[slots.slices[name]].reshape(shape[::-1]).T
        if len(shape) == 2
        else flat[slots.slices[name]]
        for name, shape in slots.shapes.items()
    }


def _column(output):
    """An output's entries in C order."""
    if isinstance(output, np.ndarray):
        output = output.ravel().tolist()
    if isinstance(output, list | tuple):
        return casadi.vertcat(*map(_column, output))
    return casadi.vec(casadi.SX(output).T)
