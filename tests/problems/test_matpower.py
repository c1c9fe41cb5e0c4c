"""MATPOWER files are read as users have them, and what cannot be read is refused with its place."""

import re
from pathlib import Path

import numpy as np
import pytest

from coopt import ProblemError
from coopt.problems import get
from coopt.problems.matpower import read_case

SAMPLE = Path(__file__).with_name("six_buses.m")
TEXT = SAMPLE.read_text()

SPELLINGS = {
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "latin-1 comment": (TEXT + "% Zürich\n").encode("latin-1"),
    "commas": re.sub(r"(?<=\w)\t", ", ", TEXT).encode(),
    "no semicolons": TEXT.replace(";", "").encode(),
    "no last newline": TEXT.strip().encode(),
    "rows on one line": TEXT.replace(";\n\t", "; ").encode(),
    "continued": TEXT.replace("\t220\t", " ... kV; ]\n 220\t").replace("= [", "= ...\n[").encode(),
    "row comments": TEXT.replace("0.92;", "0.92; % it's [1 2]; mpc.bus = 3").encode(),
    "block comment": (TEXT + "%{\nmpc.baseMVA = 1;\n%}\n").encode(),
    "more fields": (TEXT + "mpc.bus_name = {'5% ...'; 'a; bus = ['};\nmpc.areas = [1 1];").encode(),
    "nested comments": (TEXT + "%{\n%{\n%}\nmpc.baseMVA = 1;\n%}\n").encode(),
    "a doubled quote": (TEXT + "mpc.note = 'the owner''s (draft';").encode(),
    "another struct's table": (TEXT + "old.baseMVA = 1; baseMVA = 2; mpc.was.gen = 3;").encode(),
    "after the return": (TEXT + "return\nmpc.baseMVA = 1;").encode(),
    "a second function": (TEXT + "end\nfunction mpc = other\nmpc.baseMVA = 1;").encode(),
    "code that only reads": (
        TEXT + "define_constants; [PQ, PV] = idx_bus; on = mpc.gen(:, 8) == 1;\n"
        "if mpc.baseMVA >= 1, disp(mpc.bus(end, 1)); else n = 1; end\nmpc.total = sum(on);"
    ).encode(),
    "other struct name": TEXT.replace("mpc", "grid").encode(),
    "bare tables": TEXT.replace("mpc.", "").encode(),
    "exponents": TEXT.replace("0.005", "5d-3").replace("= 50", "= +.5E+2").encode(),
}


def test_the_tables_hold_the_numbers_of_the_file():
    case = read_case(SAMPLE)
    assert case.base_mva == 50
    assert [t.shape for t in (case.bus, case.gen, case.branch)] == [(6, 13), (6, 10), (9, 13)]
    assert case.branch[4].tolist() == [30, 40, 0.005, 0.08, 0.01, 90, 0, 0, 0.97, -3, 1, -30, 30]
    assert case.gen[1, 3:5].tolist() == [np.inf, -np.inf]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_another_spelling_gives_the_same_tables(spelling, tmp_path):
    (tmp_path / "case.m").write_bytes(SPELLINGS[spelling])
    np.testing.assert_equal(vars(read_case(tmp_path / "case.m")), vars(read_case(SAMPLE)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t70\t20", "\t70/2\t20", "line 11: a row of \"bus\" holds '70/2'"),
        ("\t70\t20", "\t70", 'line 11: a row of "bus" has 12 columns'),
        ("\t70\t20", "\tNaN\t20", 'row 3 of "bus" has NaN as its PD'),
        ("= 50;", "= 50 * 2;", 'line 5: "baseMVA" is computed'),
        ("= 50;", "= 0;", '"baseMVA" must be one positive number'),
        ("%\tmodel", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\n%", 'line 40: "bus" is computed'),
        ("%\tmodel", "mpc = scale_load(2, mpc);\n%", 'line 40: "mpc" is computed'),
        ("0.92;\n];", "0.92;\n", "lacks its closing bracket"),
        ("mpc.gencost", "mpc.cost", 'sets no "mpc.gencost"'),
        ("\t50\t60\t0.02", "\t50\t61\t0.02", 'row 9 of "branch" names bus 61'),
        ("\t50\t1\t10", "\t40\t1\t10", "bus 40 is repeated"),
        ("\t40\t50\t0.02\t0.08", "\t40\t50\t0\t0", 'row 8 of "branch" has no impedance'),
        ("\t40\t50\t0.02", "\t40\t60\t0.02", "bus 50 has a load and no path to a generator"),
        ("\t150\t0;", "\t150\t160;", 'row 1 of "gen" has its PMIN above its PMAX'),
        ("\t120\t2150", "\t120\t900", 'row 2 of "gencost" is not convex'),
        ("\t2\t0\t0\t4", "\t2\t0\t0\t7", 'row 1 of "gencost" announces 7 numbers'),
        ("\t2\t0\t0\t4", "\t3\t0\t0\t4", 'row 1 of "gencost" has the model 3'),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(old, new, message, tmp_path):
    path = tmp_path / "wrong.m"
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(ProblemError, match=f"wrong.m.*{re.escape(message)}"):
        get("power-flow", case=str(path))


@pytest.mark.parametrize("struct", ["mpc", "grid"])
@pytest.mark.parametrize(
    "edit",
    [
        "mpc.gen(mpc.gen(:,1) == 3, 8) = 0;",
        "mpc.gen(mpc.gen(:,2) >= 3, :) = [];",
        "mpc.branch(3, ...\n 11) = 0;",
        "mpc.bus(:, 3) *= 2;",
        "mpc.baseMVA++;",
        "mpc.gen = [mpc.gen; mpc.gen(1, :)];",
        "mpc(1).baseMVA = 1;",
        "mpc.('gen')(1, 8) = 0;",
        "[n, mpc.bus] = deal(1, 2);",
        "[mpc, ok] = runpf(mpc);",
        "mpc = setfield(mpc, 'baseMVA', 1);",
        "for k = 1:3 mpc.bus(k, 3) = 0; end",
        "if false, mpc.baseMVA = 1; end",
        "if false, return; end, mpc.baseMVA = 1;",
        "eval('mpc.baseMVA = 1');",
        "load changes.mat",
        "apply_outages;",
    ],
)
def test_a_file_that_edits_its_tables_is_refused_at_that_line(edit, struct, tmp_path):
    (path := tmp_path / "edited.m").write_text((TEXT + edit).replace("mpc", struct))
    with pytest.raises(ProblemError, match=f"line {TEXT.count(chr(10)) + 1}: .*savecase"):
        read_case(path)


@pytest.mark.parametrize("field", ["dcline", "A", "N"])
def test_a_part_of_the_model_that_is_left_out_is_warned_of(field, tmp_path, caplog):
    (path := tmp_path / "more.m").write_text(f"{TEXT}mpc.{field} = [1 2];")
    read_case(path)
    assert "left out" in caplog.text
