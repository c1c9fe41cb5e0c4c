"""Small .nl files as text and as bytes, and Pyomo models with a known structure."""

import random
import struct
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

from coopt.whole.blocks import cut, disciplines_of


def header(variables, rows, nonzeros, defined=0, letter="g", arithmetic=0, discrete="0 0 0 0 0"):
    lines = [f"{letter}3 1 1 0\t# problem", f" {variables} {rows} 1 0 0", " 0 0", " 0 0", " 0 0 0"]
    lines += [f" 0 0 {arithmetic} 1", discrete, f" {nonzeros} 0", " 0 0", f" {defined} 0 0 0 0"]
    return "\n".join([*lines, ""])


def lines_of(segments):
    return "".join(f"{line.strip()}\n" for line in segments.split(";"))


def objective_only(expression):
    return (header(2, 0, 0) + lines_of(f"O0 0;{';'.join(expression.split())};b;3;3")).encode()


# Maximise 3 - (x - 2)² - d² with d = y - 1, over 0 ≤ x + y + 1 ≤ 2.5 and y ≥ 0.5. At the optimum,
# x = 1 and y = 0.5, the row's dual is 2, and the price of y's bound is -1.
SEGMENTS = (
    "S1 1 priority;0 7;S4 1 ipopt_zL_in;1 -1;V2 1 0;1 1;n-1;C0;s1;"
    "O0 1;o54;3;l3;o16;o5;o1;v0;n2;n2;o2;o5;v2;n2;n-1;"
    "d1;0 2;x2;0 1;1 0.5;r;0 0 2.5;b;3;2 0.5;k1;1;J0 2;0 1;1 1;G0 2;0 0;1 0"
)
TEXT = (header(2, 1, 4, defined=1) + lines_of(SEGMENTS)).encode()


def binary(order="<", letter="b"):
    """The same file, encoded by the rules of the ASL's `bscanf`."""
    start = header(2, 1, 4, 1, letter, arithmetic=1 if order == "<" else 2).encode()
    kinds = {"n": "d", "s": "h", "o": "h" if letter == "z" else "i"}
    parts, segment = [], ""
    for line in SEGMENTS.split(";"):
        if line[0].isalpha():
            segment, words = line if line[0] == "S" else line[0], line[1:].split()
            name = words.pop().encode() if line[0] == "S" else b""
            layout = kinds.get(line[0], "i") * len(words)
            parts += [line[0].encode(), struct.pack(order + layout, *map(int, words))]
            parts += [struct.pack(f"{order}i", len(name)), name] if name else []
        elif segment in ("r", "b"):
            numbers = list(map(float, line.split()[1:]))
            parts += [line[0].encode(), struct.pack(order + "d" * len(numbers), *numbers)]
        else:
            index, *value = line.split()
            parts.append(struct.pack(f"{order}i", int(index)))
            kind, read = ("i", int) if segment.startswith("S1") else ("d", float)
            parts += [struct.pack(order + kind, read(each)) for each in value]
    return start + b"".join(parts)


def evaluated(model, point):
    """The objective."""
    (block,) = cut(model, np.zeros(len(model.terms), int), np.arange(model.size))
    (whole,) = disciplines_of(model, [block])
    inputs = {f"input {k}": np.array(point)[part.vertices] for k, part in enumerate(block.local)}
    return [*whole.function(inputs).values()][-1][0]


def with_duals():
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rows = pyo.ConstraintList()
    return m


def plants(count, budget=False):
    """Each scenario makes two goods within one capacity. A budget sums over them all."""
    m, scenarios = with_duals(), range(count)
    m.capacity = pyo.Var(bounds=(0, None), initialize=1)
    m.made = pyo.Var(scenarios, [0, 1], bounds=(0, None), initialize=0.5)
    m.waste = pyo.Var(scenarios, initialize=1)
    m.rate = pyo.Expression(expr=pyo.exp(-m.capacity / 10))
    m.loss = pyo.Expression(
        scenarios,
        rule=lambda m, s: sum((m.made[s, k] - 1 - (s + k) / count) ** 2 for k in (0, 1)),
    )
    for s in scenarios:
        m.rows.add(m.made[s, 0] + (1.5 + s / count) * m.made[s, 1] <= m.capacity)
        m.rows.add(m.waste[s] == m.rate * m.made[s, 0] ** 2 + m.loss[s])
    if budget:
        m.budget = pyo.Constraint(expr=sum(m.made[s, 1] for s in scenarios) <= 0.3 * count)
    m.total = pyo.Expression(expr=sum(m.loss[s] + m.waste[s] ** 2 for s in scenarios))
    m.cost = pyo.Objective(expr=m.capacity + m.total / count)
    return m


def tree(branches, leaves):
    m = with_duals()
    m.root, m.branch = pyo.Var(), pyo.Var(range(branches))
    m.leaf = pyo.Var(range(branches), range(leaves), range(12))
    for b, k, j in m.leaf:
        before = m.leaf[b, k, j - 1] if j else m.root + m.branch[b]
        m.rows.add(m.leaf[b, k, j] >= 0.5 * before + np.sin(b + 3 * k + j))
    m.cost = pyo.Objective(expr=sum((v - 0.1) ** 2 for v in m.component_data_objects(pyo.Var)))
    return m


def chain(steps):
    m = with_duals()
    m.level = pyo.Var(range(steps + 1), initialize=1)
    m.flow = pyo.Var(range(steps), bounds=(-1, 1))
    m.rows.add(m.level[0] == 1)
    for t in m.flow:
        m.rows.add(m.level[t + 1] == m.level[t] + 0.1 * (m.flow[t] - pyo.sin(m.level[t])))
    misses = ((m.level[t + 1] - np.cos(t / 20)) ** 2 + 0.1 * m.flow[t] ** 2 for t in m.flow)
    m.cost = pyo.Objective(expr=sum(misses))
    return m


def extensive(scenarios, stages):
    """Each scenario has its own copy of the first half of the stages, with their balances."""
    m = with_duals()
    m.stock = pyo.Var(range(scenarios), range(stages + 1), initialize=1)
    m.order = pyo.Var(range(scenarios), range(stages), bounds=(0, 2))
    for s, t in m.order:
        early = t < stages // 2
        demand = 1 + np.sin(t + (0 if early else s)) / 2
        m.rows.add(m.stock[s, t + 1] == 0.9 * m.stock[s, t] + m.order[s, t] - demand)
        if s and early:
            m.rows.add(m.order[s, t] == m.order[0, t])
        if s and t <= stages // 2:
            m.rows.add(m.stock[s, t] == m.stock[0, t])
    m.cost = pyo.Objective(expr=sum((v - 1) ** 2 for v in m.component_data_objects(pyo.Var)))
    return m


def tied_grids(scenarios, side=9):
    """Too few scenarios for a degree to stand out. Each is a mesh, with copies of two entries."""
    m = with_duals()
    m.u = pyo.Var(range(scenarios), range(side), range(side))
    for s, i, j in m.u:
        if 0 < i < side - 1 and 0 < j < side - 1:
            around = m.u[s, i - 1, j] + m.u[s, i + 1, j] + m.u[s, i, j - 1] + m.u[s, i, j + 1]
            m.rows.add(4 * m.u[s, i, j] - around == np.sin(s + i * j) + 2)
        if s and i == j and i in (3, 5):
            m.rows.add(m.u[s, i, j] == m.u[0, i, j])
    m.cost = pyo.Objective(expr=sum(v**2 for v in m.u.values()))
    return m


def write_shuffled(m, path, seed):
    from pyomo.repn.plugins.nl_writer import NLWriter

    columns, rows = (list(m.component_data_objects(kind)) for kind in (pyo.Var, pyo.Constraint))
    for order in (columns, rows):
        random.Random(seed).shuffle(order)
    with path.open("w") as file:
        NLWriter().write(m, file, column_order=columns, row_order=rows, linear_presolve=False)
    return path


def by_ipopt(m, path):
    """The objective and the duals, through CasADi's reader of .nl files."""
    import casadi
    from pyomo.repn.plugins.nl_writer import NLWriter

    with path.open("w") as file:
        written = NLWriter().write(m, file, linear_presolve=False, export_defined_variables=False)
    nl = casadi.NlpBuilder()
    nl.import_nl(str(path))
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    solver = casadi.nlpsol("reference", "ipopt", nl, quiet | {"expand": True})
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert solver.stats()["success"]
    return float(found["f"]), written.constraints, -found["lam_g"].full().ravel()


def newsvendor(name, price=3.0):
    """A scenario by mpi-sppy's convention. Its demand is the number in its name."""
    m = with_duals()
    m.order, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, float(name[1:])))
    m.stock = pyo.Constraint(expr=m.sold <= m.order)
    m.profit = pyo.Objective(expr=price * m.sold - m.order + 1, sense=pyo.maximize)
    m._mpisppy_node_list = [SimpleNamespace(name="ROOT", nonant_vardata_list=[m.order])]
    return m
