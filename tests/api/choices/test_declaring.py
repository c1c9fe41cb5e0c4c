"""What `choices` and `integer` accept, in Python and in discipline files."""

import logging

import numpy as np
import pytest
from support.checking import check_disciplines
from support.programs import load

from coopt import Coupling, Discipline, Objective, Problem, ProblemError, Variable, solve
from coopt.discipline_worker.fingerprint import fingerprint, model_digests


def pulled(name, target, variable, kind="shared"):
    def function(v):
        return {"f": np.sum((v[variable.name] - target) ** 2)}

    return Discipline(name, function, outputs=[Objective("f")], **{kind: [variable]})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"choices": []}, "has no choices"),
        ({"choices": ["steel", "oak"]}, "a list of numbers"),
        ({"choices": "12"}, "a list of numbers"),
        ({"choices": {1: "steel"}}, "a list of numbers"),
        ({"choices": 3}, "one flat list"),
        ({"choices": [[1, 2], [3, 4]], "size": 2}, "one flat list"),
        ({"choices": [1, np.nan]}, "nan among its choices"),
        ({"choices": [1, np.inf]}, "inf among its choices"),
        ({"choices": [1, 2], "lower": 3}, "between its bounds 3 and inf: the nearest is 2"),
        ({"choices": [1, 2], "lower": 1.5, "upper": 1.5}, "fixed at 1.5.*nearest are 1 and 2"),
        ({"integer": True, "size": 2, "lower": [0, 0.2], "upper": 0.8}, "entry 1.*are 0 and 1"),
        ({"integer": "yes"}, "true or false"),
        ({"integer": True, "choices": [1, 2.5]}, "is an integer, but has 2.5"),
    ],
)
def test_a_wrong_catalogue_is_refused_with_its_discipline_and_variable(keywords, message):
    with pytest.raises(ProblemError, match=f'plate: variable "t" .*{message}'):
        pulled("plate", 0, Variable("t", **keywords), "local")


@pytest.mark.parametrize(
    "choices", [[3, 1, 2, 3, 1], {1, 2, 3}, range(1, 4), np.array([3.0, 2.0, 1.0]), (1, 2, 3)]
)
def test_neither_order_nor_repeats_matter(choices):
    result = solve(Problem([pulled("a", 2.4, Variable("t", choices=choices))]), workers=0)
    assert result.shared["t"] == 2


def test_choices_outside_the_bounds_are_left_out_until_changes_widen_those():
    problem = Problem([pulled("a", 9, Variable("t", choices=[1, 2, 8], upper=7), "local")])
    assert solve(problem, workers=0).local["a"]["t"] == 2
    assert solve(problem, workers=0, changes={"t": {"upper": 20}}).local["a"]["t"] == 8
    assert solve(problem, workers=0, changes={"t": 1}).local["a"]["t"] == 1
    with pytest.raises(ProblemError, match=r'a: after the changes.*"t" is fixed at 1\.5.*1 and 2'):
        solve(problem, workers=0, changes={"t": 1.5})


def test_a_coupling_has_no_choices_in_its_producer_or_in_a_reader():
    chosen = Variable("t", choices=[1, 2])
    with pytest.raises(ProblemError, match='maker: "t" is a coupling'):
        Discipline("maker", dict, outputs=[Coupling(chosen)])
    maker = Discipline("maker", dict, outputs=[Coupling(Variable("t"))])
    with pytest.raises(ProblemError, match="choices in reader, but it is a coupling, which maker"):
        Problem([maker, pulled("reader", 0, chosen)])


def test_two_catalogues_of_a_shared_variable_leave_what_both_have(caplog):
    first = pulled("a", 2.1, Variable("t", choices=[1, 2, 4]))
    second = pulled("b", 2.1, Variable("t", choices=[1, 3, 4]))
    with caplog.at_level(logging.WARNING):
        assert solve(Problem([first, second]), workers=0).shared["t"] == 1
    assert "different choices in a, b: those of all are used (1, 4)" in caplog.text
    code, report = check_disciplines(first, second)
    assert code == 0 and "those of all are used" in report and "t: 1, 2, 4" in report
    with pytest.raises(ProblemError, match="no choice that is in the catalogues of all of a, b"):
        Problem([first, pulled("b", 0, Variable("t", choices=[1.5, 3]))])


def test_a_catalogue_is_in_the_units_of_the_discipline_that_gives_it():
    metres = pulled("a", 0.06, Variable("t", start=0.05, lower=0, upper=1, units="m"))
    inches = pulled("b", 2.4, Variable("t", integer=True, units="inch"))
    assert solve(Problem([metres, inches]), workers=0).shared["t"] == 2 * 0.0254
    listed = pulled("a", 0.06, Variable("t", choices=[0.0254, 0.06, 0.0762], units="m"))
    assert solve(Problem([listed, inches]), workers=0).shared["t"] == 0.0762
    with pytest.raises(ProblemError, match="an integer in different units, in a, b"):
        Problem([pulled("a", 0, Variable("t", integer=True, units="m")), inches])


def test_a_catalogue_is_part_of_the_fingerprint_but_not_of_the_journals_name():
    plain, one, other = (
        pulled("a", 0, Variable("t", lower=1, upper=3, choices=choices))
        for choices in (None, [1, 3], [1, 2, 3])
    )
    assert fingerprint(one) != fingerprint(other)
    assert fingerprint(one).items() > fingerprint(plain).items()
    assert model_digests(one) == model_digests(plain)


FILE = """
[local]
t = { start = 1.0, %s }
[program]
command = ["awk", "BEGIN { printf \\"%%.14e\\", ({{t:%s}} - 0.7) ^ 2 }"]
[outputs.f]
kind = "objective"
"""


@pytest.mark.parametrize(
    ("keys", "best"), [("choices = [0.25, 0.625, 2]", 0.625), ("Integer = true", 1)]
)
def test_a_programs_variable_takes_the_same_keys(tmp_path, keys, best):
    result = solve(Problem([load(tmp_path, FILE % (keys, ".9f"))]), workers=0)
    assert result.success and result.local["model"]["t"] == best


@pytest.mark.parametrize(
    ("keys", "field", "message"),
    [
        ("choices = [0,5, 0,75, 1,0]", ".9f", "a decimal point, not a comma"),
        ("choices = [0.5, 0.625]", ".2f", r'writes the choice 0\.625 of "t" as 0\.62'),
        ("integer = true, lower = 0, upper = 1234", ".1e", "writes the choice 1233"),
        ("integer = true", "I5", "must accept values between whole numbers"),
        ("choice = [1, 2]", ".9f", 'did you mean "choices"'),
    ],
)
def test_a_file_that_would_be_misread_is_refused(tmp_path, keys, field, message):
    with pytest.raises(ProblemError, match=message):
        load(tmp_path, FILE % (keys, field))
