"""Gratton and Toint's S2MPJ problems, from the `optiprofiler` package, as programmes.

S2MPJ takes milliseconds for one evaluation. So each problem's element functions are run once on
symbols, and the result is checked against S2MPJ's own values and kept in a cache. A problem
that cannot be traced, such as one that iterates inside an element, is evaluated by S2MPJ itself.
"""

import builtins
import csv
import functools
import importlib
import importlib.util
import json
import os
import re
import sys
import types
import warnings
from pathlib import Path
from unittest import mock

import casadi
import numpy as np
from programme import Programme, differentiated

CACHE = Path.home() / ".cache" / "coopt-corpus" / "s2mpj"

MAX_VARIABLES, MAX_CONSTRAINTS = 20, 30  # in the set "other"
NO_BOUND = 1e19
MAX_BRANCHES = 8  # an element that takes more decisions than this is iterating
AGREEMENT = 1e-8  # with S2MPJ's values, which it sums in another order


def home():
    """Looked up when needed, as the tests run without that package."""
    return Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs" / "s2mpj"


def catalogue():
    """A dict of texts for each problem, with its sizes."""
    with open(home() / "probinfo_python.csv", newline="") as file:
        return list(csv.DictReader(file))


def is_sum_of_squares(name):
    """Whether CUTEst classifies the objective so."""
    source = (home() / "src" / "python_problems" / f"{name}.py").read_bytes()
    return bool(re.search(rb'classification = "C-[A-Z]S[A-Z][RI]', source))


def names(which):
    """The set "hs" of Hock and Schittkowski, or the "other" small constrained problems."""
    rows = catalogue()
    hs = [row["problem_name"] for row in rows if re.fullmatch(r"HS\d+", row["problem_name"])]
    if which == "hs":
        return sorted(hs, key=lambda name: int(name[2:]))
    return [
        row["problem_name"]
        for row in rows
        if not row["problem_name"].startswith("HS")  # nor their variants
        and row["isfeasibility"] == "0"
        and int(row["dim"]) <= MAX_VARIABLES
        and 0 < int(row["mcon"]) <= MAX_CONSTRAINTS
    ]


def load(name, fresh=False):
    """The programme of a name, in which "NAME:3" stands for S2MPJ's NAME(3)."""
    path = CACHE / f"{name}.json"
    if fresh or not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        part = path.with_suffix(f".{os.getpid()}.part")  # two benchmarks may share the cache
        part.write_text(json.dumps(_record(_instance(name))))
        part.replace(path)
    record = json.loads(path.read_text())
    trace = record.pop("trace")
    if trace:
        callbacks = differentiated(casadi.Function.deserialize(trace))
    else:
        callbacks = _own_callbacks(_instance(name))
    return Programme(**callbacks, **{key: np.array(values) for key, values in record.items()})


def _instance(name):
    for folder in (home() / "src", home() / "src" / "python_problems"):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    name, *sizes = name.split(":")
    problem = getattr(importlib.import_module(name), name)(*map(int, sizes))
    problem.getglobs()
    return problem


def _record(problem):
    record = {"start": problem.x0.ravel().astype(float).tolist()}
    fields = {"lower": "xlower", "upper": "xupper", "row_lower": "clower", "row_upper": "cupper"}
    for key, field in fields.items():
        limit = np.ravel(getattr(problem, field, [])).astype(float)
        record[key] = np.where(abs(limit) < NO_BOUND, limit, np.copysign(np.inf, limit)).tolist()
    try:
        with warnings.catch_warnings(action="ignore"):
            trace = _traced(problem)
            _compare(problem, trace, record)
    except Exception as error:  # whatever an element's code raises on meeting a symbol
        print(f"{problem.name} is left to S2MPJ: {error!r:.200}", file=sys.stderr)
        return {**record, "trace": None}
    return {**record, "trace": trace.serialize()}


def _groups(problem):
    return [[int(g) for g in getattr(problem, kind, [])] for kind in ("objgrps", "congrps")]


def _own_callbacks(problem):
    objective, rows = _groups(problem)
    has_objective = objective or hasattr(problem, "H")
    zeros = [0.0, (0.0, np.zeros(problem.n)), (0.0, None, np.zeros((problem.n, problem.n)))]

    def callback(order, of_objective, of_rows):
        @functools.lru_cache(maxsize=1)
        def evaluate(point):
            with warnings.catch_warnings(action="ignore"):
                first = of_objective(np.array(point)) if has_objective else zeros[order]
                parts = [first, of_rows(np.array(point)) if rows else None]
            parts = [part[order] if order else part for part in parts if part is not None]
            flat = np.concatenate([_flattened(part) for part in parts])
            return flat.reshape(-1, *[problem.n] * order)

        return lambda point: evaluate(tuple(point))

    hessians = callback(2, problem.fgHx, problem.cJHx)
    uses = np.array([_uses(problem, groups) for groups in [objective, *([g] for g in rows)]])
    if hasattr(problem, "H"):
        uses[0, problem.H.nonzero()[0]] = True
    return {
        "values": callback(0, problem.fx, problem.cx),
        "jacobian": callback(1, problem.fgx, problem.cJx),
        "hessian": lambda point, weights: np.tensordot(weights, hessians(point), 1),
        "uses": uses,
    }


def _flattened(part):
    if isinstance(part, list):
        return np.concatenate([_flattened(member) for member in part])
    return np.ravel(part.toarray() if hasattr(part, "toarray") else part).astype(float)


def _uses(problem, groups):
    used = np.zeros(problem.n, dtype=bool)
    for group in groups:
        used[_linear_terms(problem, group)[0]] = True
        for element in _entry(problem, "grelt", group, []):
            used[np.array(problem.elvar[element], dtype=int)] = True
    return used


def _linear_terms(problem, group):
    if not hasattr(problem, "A") or group >= problem.A.shape[0]:
        return [], []
    row = problem.A[[group]].tocoo()
    return row.col.tolist(), row.data.tolist()


def _entry(problem, field, group, default):
    values = getattr(problem, field, [])
    return values[group] if group < len(values) and values[group] is not None else default


def _traced(problem):
    x = casadi.SX.sym("x", problem.n)
    elements = _on_symbols(problem)
    terms, rows = ([_group(problem, elements, x, g) for g in groups] for groups in _groups(problem))
    if hasattr(problem, "H"):
        terms.append(casadi.bilin(casadi.sparsify(casadi.DM(problem.H.toarray())), x, x) / 2)
    return casadi.Function("outputs", [x], [casadi.densify(casadi.vertcat(sum(terms), *rows))])


def _compare(problem, trace, record):
    """Check the trace against S2MPJ at the start and at points ever further from it."""
    random, start = np.random.default_rng(0), np.array(record["start"])
    values = _own_callbacks(problem)["values"]
    for distance in (0, 0.01, 0.1, 0.3, 1, 1):
        shift = distance * (1 + abs(start)) * random.uniform(-1, 1, problem.n)
        point = np.clip(start + shift, record["lower"], record["upper"])
        ours, theirs = trace(point).full().ravel(), values(point)
        finite = np.isfinite(theirs)
        if not np.allclose(ours[finite], theirs[finite], rtol=AGREEMENT, atol=AGREEMENT):
            raise ValueError(f"the trace is off by {abs(ours - theirs)[finite].max()}")


def _group(problem, elements, x, group):
    """A SIF group: a function of a linear term plus weighted elements, divided by a scale."""

    def call(kind, argument, index):
        return _every_branch(lambda: getattr(elements, kind)(elements, 1, argument, index))

    total = casadi.SX(-float(np.ravel(_entry(problem, "gconst", group, 0))[0]))
    total += sum(a * x[j] for j, a in zip(*_linear_terms(problem, group), strict=True))
    weights = _entry(problem, "grelw", group, None)
    for place, element in enumerate(_entry(problem, "grelt", group, [])):
        inputs = _objects((len(problem.elvar[element]), 1))
        for k, variable in enumerate(problem.elvar[element]):
            inputs[k, 0] = x[int(variable)]
        weight = 1 if weights is None else float(weights[place])
        total += weight * call(problem.elftype[element], inputs, element)
    if (kind := _entry(problem, "grftype", group, "TRIVIAL")) != "TRIVIAL":
        total = call(kind, total, group)
    return total / (float(_entry(problem, "gscale", group, 1)) or 1)


def _objects(shape, dtype=None):
    return np.zeros(shape, dtype=object)


def _scalar(value):
    return value.flat[0] if isinstance(value, np.ndarray) else value


def _on_symbols(problem):
    """The problem, with its class compiled again on a numpy and a scipy that take symbols."""
    module = sys.modules[type(problem).__module__]
    numpy = types.SimpleNamespace(**vars(np))
    numpy.zeros, numpy.absolute = _objects, casadi.fabs
    for function in [
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "log",
        "log10",
        "sqrt",
        "sign",
    ]:
        setattr(numpy, function, getattr(casadi, function))
    for function in ["sin", "cos", "tan", "tan2"]:
        setattr(numpy, f"arc{function}", getattr(casadi, f"a{function}"))

    def importing(name, *arguments):
        stand_ins = {"numpy": numpy, "scipy": types.SimpleNamespace(special=casadi)}
        return stand_ins.get(name) or __import__(name, *arguments)

    scope = {"__builtins__": {**vars(builtins), "__import__": importing}, "__name__": "symbolic"}
    exec(Path(module.__file__).read_text(encoding="utf-8"), scope)
    scope["to_scalar"] = _scalar
    twin = object.__new__(scope[module.__name__])
    vars(twin).update(vars(problem))
    return twin


def _every_branch(function, decided=()):
    """Run `function` once for each way through its `if`s on symbols, and join the results."""
    conditions = []

    def decide(condition):
        if condition.is_constant():
            return float(condition) != 0
        conditions.append(condition)
        if len(conditions) > MAX_BRANCHES:
            raise ValueError("an element iterates")
        return decided[len(conditions) - 1] if len(conditions) <= len(decided) else True

    with mock.patch.multiple(casadi.SX, __bool__=decide, item=lambda symbol: symbol, create=True):
        try:
            value = casadi.SX(_scalar(function()))
        except UnboundLocalError:  # decisions that contradict each other, such as x < 0 and x ≥ 0
            value = casadi.SX(np.nan)
    for depth in reversed(range(len(decided), len(conditions))):
        otherwise = (*decided, *[True] * (depth - len(decided)), False)
        value = casadi.if_else(conditions[depth], value, _every_branch(function, otherwise))
    return value
