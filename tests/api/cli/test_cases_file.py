"""A file of cases gives the same changes however it was saved, or a message with the cause."""

import re

import pytest
from support.fronts import single

from coopt import Constraint, ProblemError, Solver, Variable
from coopt.cli.cases_file import CasesFile
from coopt.cli.values import axes_of, grid_of

CASES = [{"range": 1200, "Δt": -0.5}, {"range": 2500.25, "Δt": 1e-3}]


@pytest.fixture(scope="module")
def names():
    parameters = {"range": 1, "Δt": 1, "alloy": "", "wing.upper": 1}
    variables, limits = [Variable("z", (2, 2))], [Constraint("stress", upper=1)]
    problem = single(dict, variables, "f", limits, parameters=parameters)
    with Solver(problem, workers=0) as solver, solver._call() as call:
        return call.names


@pytest.fixture
def read(names, tmp_path):
    def read(content):
        file = tmp_path / "cases.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return CasesFile(file).cases(names)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "range,Δt\n1200,-0.5\n2500.25,1e-3",
        "\ufeffrange;Δt\r\n1200;-0,5\r\n2500,25;1,00E-03\r\n",
        "Wing study, 3rd issue;;;\n;;;\nrange;Δt;;\n\n1.200;-0,5;;\n;;;\n2.500,25;0,001;;\n;;;\n",
        "range\nrange\tΔt\n1\u00a0200\t\u22120,5\n2\u202f500,25\t0,1 %\n".encode("utf-16"),
        'sep=;\n"range";"Δt"\n"1\'200";"-0.5"\n"2\'500.25";".001"\n',
        'range, Δt\n"1,200", -0.5\n"2,500.25", 0.001\n',
        'range,Δt\r1200,"-0,5"\r"2500,25","0,001"\r',
        ";# case;range\u00a0;Δt\n;light;1200;-0,5\n;heavy;2500,25;0,001\n",
        "# by hand\nrange,Δt\n1200,-0.5\n# 1300,1\n2500.25,0.001\n",
    ],
)
def test_each_way_of_saving_gives_the_same_cases(content, read):
    assert read(content) == CASES


def test_a_lone_column_may_have_decimal_commas_and_a_title(read):
    assert read("Ranges, in km\nrange\n1,5\n2\n") == [{"range": 1.5}, {"range": 2}]


def test_columns_hold_limits_entries_arrays_and_text_and_an_empty_cell_changes_nothing(read):
    heading = "stress.upper;stress.lower;wing.upper;all:z[0,1];alloy;range\n"
    assert read(heading + "3;1;2;0,5;Ti-6Al;[1, 2]\n;;;;'7075';\n") == [
        {
            "stress": {"upper": 3, "lower": 1},
            "wing.upper": 2,
            "all:z[0,1]": 0.5,
            "alloy": "Ti-6Al",
            "range": [1, 2],
        },
        {"alloy": "7075"},
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("range;Δt\n\n5;1,234\n", 'row 3, column 2: under Δt, "1,234" may be 1.234 or 1234'),
        ("range;Δt\n1.234;5\n", '"1.234" may be 1.234 or 1234'),
        ('range,Δt\n"1,234",5\n', '"1,234" may be'),
        ("range;Δt\n1,5;2.5\n1,234;1\n", '"1,234" may be'),
        ("range,Δt\n1,5,2,5\n", 'row 2, column 3: "2" has no name above it. Between commas'),
        ("Title\nrnage;Δt\n1;2\n", 'row 2, column 1: the problem has no name "rnage" (did you'),
        ("Title\nrnage;dt\n1;2\n", 'row 2, column 1: the problem has no name "rnage"'),
        ("range;range\n1;2\n", "heads two columns"),
        ("range;Δt\n1;2\nTotal;2\n", 'row 3, column 1: under range, "Total" is no number'),
        ("range;Δt\n#DIV/0!;2\n", '"#DIV/0!" is no number'),
        ("range;Δt\nNaN;2\n", '"NaN" is no number'),
        ("range;Δt\n200 km;2\n", '"200 km" is no number'),
        ("range;Δt\n01.02.2024;2\n", '"01.02.2024" is no number'),
        ('alloy;Δt\n"oak;2\nash;3\n', "row 2: a quote is never closed"),
        ("range;Δt\n;\n", "no case under its heading"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04\x14\x00", "is a workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(content, words, read):
    with pytest.raises(ProblemError, match=re.escape(words)):
        read(content)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,-3e2", [1, 2.5, -300.0]),
        ("0:0.3:4", [0.0, 0.1, 0.2, 0.3]),
        ("30:10:3", [30, 20, 10]),
        ("[1,2],[3,4]", [[1, 2], [3, 4]]),
        ("oak,C:/ash", ["oak", "C:/ash"]),
    ],
)
def test_over_takes_a_list_or_a_range(text, values, names):
    assert repr(grid_of(axes_of([("range", text)]), names)) == repr([{"range": v} for v in values])


@pytest.mark.parametrize("text", ["1:2", "0:1:0.1", "0:1:1", "0,5:1,5:3", "1,,2", "1;2", ""])
def test_a_wrong_over_is_refused(text):
    with pytest.raises(ProblemError, match="--over range: "):
        axes_of([("range", text)])
