"""What changes a discipline's fingerprint, and what must not."""

import dataclasses
import functools
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import scipy.sparse as sp
from samples.make_digests import digests

from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.fingerprint import fingerprint, rules_digest
from coopt.discipline_worker.programs.printed import Notation
from coopt.discipline_worker.roles import Objective, Variable
from coopt.discipline_worker.source_text import source_of
from coopt.protocol.declarations import Quantity

SCRIPT = """
import pathlib, numpy as np
from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.fingerprint import fingerprint

class Solver:
    def __init__(self): self.table = np.arange(3.0)
    def __call__(self, v): return {}

def build(here=str(pathlib.Path(__file__).parent)):
    return lambda v, w: v in {"a", "b", "c"} and here

parameters = {"s": Solver(), "set": {"a", "b", "c"}, "path": pathlib.Path(__file__), "f": np.sin}
print(fingerprint(Discipline("d", Solver(), hessian=build(), parameters=parameters)))
"""


def power(exponent, v):
    return {"f": v["secret"] ** exponent}


def closure(exponent):
    def function(v):
        return {"f": v["secret"] ** exponent}

    return function


def declared(function=None, upper=2, weight=1, **settings):
    local, outputs = [Variable("secret", upper=upper)], [Objective("f", weight=weight)]
    return Discipline("d", function or closure(2), local=local, outputs=outputs, **settings)


def differing(first, second):
    first, second = fingerprint(declared(**first)), fingerprint(declared(**second))
    assert not any("secret" in key for key in first)
    return {key for key in first if first[key] != second[key]}


@pytest.mark.parametrize(
    ("changes", "parts"),
    [
        ({"upper": 2.0, "jobs": 4, "journal": True}, set()),
        ({"upper": 3}, {"declarations"}),
        ({"weight": -1}, {"declarations"}),
        ({"version": "2"}, {"version"}),
        ({"parameters": {"p": 1}}, {"parameters"}),
        ({"function": closure(3)}, {"code"}),
        ({"function": lambda v: {"f": 0}}, {"code"}),
        ({"jacobian": True}, {"code"}),
    ],
)
def test_a_change_shows_in_the_part_that_it_belongs_to(changes, parts):
    assert differing({}, changes) == parts


@pytest.mark.parametrize(
    "build",
    [
        lambda k: 1 + k * 1e-15,
        lambda k: np.arange(5000) * (np.arange(5000) != 2000 + k),
        lambda k: {"loads": [1, (2, k)]},
        lambda k: sp.eye_array(3, k=k),
        lambda k: functools.partial(power, k),
        lambda k: Variable("nested", start=k),
    ],
)
def test_parameters_count_by_their_values(build):
    first, same, other = ({"parameters": {"p": build(k)}} for k in (0, 0, 1))
    assert not differing(first, same) and differing(first, other) == {"parameters"}


def test_an_array_that_is_changed_in_place_gets_a_new_digest():
    discipline = declared(parameters={"loads": (loads := np.zeros(10_000))})
    before = fingerprint(discipline)
    assert fingerprint(discipline) == fingerprint(discipline) == before
    loads[5] = 1
    assert fingerprint(discipline) != before


def test_running_or_shipping_a_function_changes_nothing():
    count, log = 0, []

    def function(v):
        nonlocal count
        count += 1
        log.append(v)

    discipline = declared(function)
    before = fingerprint(discipline)
    function({})
    assert fingerprint(discipline) == before
    assert fingerprint(cloudpickle.loads(cloudpickle.dumps(discipline))) == before


def test_a_programs_own_fingerprint_stands_for_its_code():
    program = closure(2)
    program.fingerprint = lambda: {"deck.template": "1234"}
    parts = fingerprint(declared(program))
    assert parts.keys() == {"declarations", "parameters", "version", "deck.template"}


def test_another_process_in_another_folder_agrees(tmp_path):
    printed = set()
    for seed in "12":
        script = tmp_path / seed / "study" / "model.py"
        script.parent.mkdir(parents=True)
        script.write_text("\n" * int(seed) + SCRIPT)
        environment = os.environ | {"PYTHONHASHSEED": seed}
        printed.add(subprocess.check_output([sys.executable, script], env=environment))
    assert len(printed) == 1


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("f = [lambda v: 1, lambda v: 2][1]", "lambda v: 2"),
        ("f = ('größe', lambda v: (v\n + 1), 3)[1]", "lambda v: (v\n + 1)"),
        ("f = lambda k: lambda v: k * v", "lambda k: lambda v: k * v"),
        ("f = (lambda k: lambda v: k * v)(2)", "lambda v: k * v"),
        ("f = lambda v, g=lambda w: w: g(v)", "lambda v, g=lambda w: w: g(v)"),
    ],
)
def test_a_lambda_is_known_by_its_own_text(tmp_path, line, expected):
    (path := tmp_path / "model.py").write_text(line, encoding="utf-8")
    assert source_of(runpy.run_path(str(path))["f"].__code__) == expected


@pytest.mark.parametrize("record", [Quantity, Variable, Notation])
def test_a_record_may_be_renamed_and_gain_an_optional_field(record):
    old = dataclasses.fields(record)
    renamed = [(f"field{k}", object) for k in range(len(old))]
    later = dataclasses.make_dataclass(
        "Later", [*renamed, ("new", object, None)], namespace={"HASHED_AS": record.HASHED_AS}
    )
    values = {field.name: k for k, field in enumerate(old)}
    then, now, used = record(**values), later(*values.values()), later(*values.values(), new=0)
    assert not differing({"parameters": {"p": then}}, {"parameters": {"p": now}})
    assert differing({"parameters": {"p": then}}, {"parameters": {"p": used}})
    assert rules_digest(then) == rules_digest(now) != rules_digest(used)


def test_built_in_problems_and_discipline_files_have_the_digests_of_the_first_release():
    """A built-in function's own text is hashed, so editing it would shut out users' run folders."""
    released = json.loads((Path(__file__).parents[1] / "samples/digests-1.json").read_text())
    today = digests()
    assert {name: today[name] for name in released} == released
