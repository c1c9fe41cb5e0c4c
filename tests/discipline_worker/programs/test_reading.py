"""What programs print is read as it was meant, or refused with its cause."""

import codecs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.programs import compile_fortran, function, write

from coopt import EvaluationError
from coopt.discipline_worker.programs.listing import Listing
from coopt.discipline_worker.programs.printed import Notation
from coopt.discipline_worker.programs.rules import parse_rule
from coopt.discipline_worker.programs.tables import Table


def read(folder, printed, rule):
    toml = f"""
        [program]
        command = ["cp", "{{{{here}}}}/printed", "out"]
        [outputs.y]
        file = "out"
        {rule.replace(" & ", chr(10))}
    """
    return function(folder, toml, {"printed": printed})({})["y"]


ONE, THREE = 'after = "Y ="', 'after = "Y =" & size = 3'
TABLE = 'after = "STRESS" & size = 3 & column = 3 & skip = 1'
HEAD = " STRESS\n\n  N   AREA  SIGMA\n"

READ = [
    ("Y = 1.5D+03", ONE, 1500),
    ("Y = 0.15E 04", ONE, 1500),
    ("Y = 1.5d3", ONE, 1500),
    ("Y = 1.5-103", ONE, 1.5e-103),
    ("Y = -0.15+104", ONE, -1.5e103),
    ("Y = .5", ONE, 0.5),
    ("Y = 30.", ONE, 30),
    ("Y = +7", ONE, 7),
    ("Y = −2.5", ONE, -2.5),
    ("Y = 12.5kg", ONE, 12.5),
    ("Y = 12.5deg", ONE, 12.5),
    ("Y = 12.5.", ONE, 12.5),
    ("Y = 12.5, Z = 3", ONE, 12.5),
    ("Y = 12.5 (nodes 1,2)", ONE, 12.5),
    ('Y = "12.5"', ONE, 12.5),
    ("Y = 1\nY = 2\nY = 3\nZ = 4", ONE, 3),
    ("Y = 1\nENERGY = 2", ONE, 1),
    ("Y = 1\ny = 2", ONE, 1),
    ("y=2", ONE, 2),
    ("0Y\t =\n\n  2.5", ONE, 2.5),
    ("Y = 1,25000E+03", ONE, 1250),
    ("Y = 1234,5678", ONE, 1234.5678),
    ("Y = 12,5", ONE + ' & decimal = ","', 12.5),
    ("Y = 12,5", ONE + ' & decimal = "."', 12),
    ("Y = 1,234,567.5", ONE + ' & thousands = ","', 1234567.5),
    ("Y = 1.234,5", ONE + ' & thousands = "."', 1234.5),
    ("Y = 1 234,5", ONE + ' & thousands = " " & decimal = ","', 1234.5),
    ("G1 2.5\nG10 3.5", 'after = "G1"', 2.5),
    ("G 2.5\nG1 3.5", 'after = "G"', 2.5),
    ("MASS12.5", 'after = "MASS"', 12.5),
    ("MASS (KG) = 12.5", 'after = "MASS"', 12.5),
    ("MASS OF WING [kg/m2]: 12.5", 'after = "MASS"', 12.5),
    ("MASS (KG)  12.5", 'after = "MASS"', 12.5),
    ("MASS ........ 12.5", 'after = "MASS"', 12.5),
    ("MASS........12.5", 'after = "MASS"', 12.5),
    ("MASS . . . . .5", 'after = "MASS"', 0.5),
    ("MASS -> 12.5", 'after = "MASS"', 12.5),
    ("MASS 12.5  COST = 3", 'after = "MASS"', 12.5),
    ("RATE (1/s) 12.5", 'after = "RATE"', 12.5),
    ("RATE [-]\n12.5", 'after = "RATE"', 12.5),
    ("RATE [-12.5]", 'after = "RATE"', -12.5),
    ("\n 4.5\n", "", 4.5),
    (" ***** STRESS *****\n 1 2 3", 'after = "STRESS" & size = 3', [1, 2, 3]),
    ("=== STRESS ===\n 1 2 3", 'after = "STRESS" & size = 3', [1, 2, 3]),
    ("STRESS (PA) IN CASE 2:\n 1 2 3", 'after = "STRESS" & size = 3', [1, 2, 3]),
    ("STRESS [1,\n 2, 3]", 'after = "STRESS" & size = 3', [1, 2, 3]),
    ("Y = 1.0-2.0-3.0", THREE, [1, -2, -3]),
    ("Y =-1.0E+00-2.0E+00+3.0E+00", THREE, [-1, -2, 3]),
    ("Y = 1.5-103.2-4.5", THREE, [1.5, -103.2, -4.5]),
    ("Y = 1.5-103-2.5-104 1", THREE, [1.5e-103, -2.5e-104, 1]),
    ("Y = 1.0 2.0\n\n 3.0\nZ = 4", THREE, [1, 2, 3]),
    ("Y = [1.0, 2.0, 3.0]", THREE, [1, 2, 3]),
    ("Y = [1. 2. 3.]", THREE, [1, 2, 3]),
    ("Y = (1;2;3)", THREE, [1, 2, 3]),
    ("Y = [1] 1.5 2.5\n[3] -3.5", THREE, [1.5, 2.5, -3.5]),
    ("Y = 2.5 *", ONE, 2.5),
    ("Y = 1,2,3", THREE, [1, 2, 3]),
    ("Y = 1.5,2,-3.5", THREE, [1.5, 2, -3.5]),
    ("Y = 1,-2,3", THREE, [1, -2, 3]),
    ("Y = 1,5 2,5-3,5", THREE + ' & decimal = ","', [1.5, 2.5, -3.5]),
    ("Y = 1,5E+00-2,5E+00 3,5E+00", THREE, [1.5, -2.5, 3.5]),
    ("Y =\n1.0 Pa\n2.0 Pa\n3.0 Pa", THREE, [1, 2, 3]),
    ("STRESSES (PA)\n------\n 1 2 3", 'after = "STRESS" & size = 3', [1, 2, 3]),
    ("STRESS IN 3 BAYS\n 1 2 3", 'after = "STRESS" & size = 3', [1, 2, 3]),
    ("STRESS\nA B C\n1 2 3", 'after = "STRESS" & size = 3 & skip = 1', [1, 2, 3]),
    ("K =\n1 2\n3 4", 'after = "K =" & size = [2, 2]', [[1, 2], [3, 4]]),
    (HEAD + "1 0.1 10.\n\n2 0.2 20.\n3 0.3 30.\n4 0.4 40.", TABLE, [10, 20, 30]),
    (HEAD + "1 0.1-10.\n2-0.2 20.\n3 0.3 30. <-- MAX", TABLE, [-10, 20, 30]),
    (HEAD + "ROOT 0.1 10\nMID NaN 20\nTIP 0.3 30", TABLE, [10, 20, 30]),
    (HEAD + "|---|---|\n| 1 | 0.1 | 10 |\n| 2 | 0.2 | 20 |\n| 3 | .3 | 30 |", TABLE, [10, 20, 30]),
    ("n,s\n1,234.5\n2,300\n3,5", "size = 3 & column = 2 & skip = 1", [234.5, 300, 5]),
    ("n;s\n1;2,5\n2;3,5", 'size = 2 & column = 2 & skip = 1 & decimal = ","', [2.5, 3.5]),
    ("1,,5.0\n2,,6.0", "size = 2 & column = 3", [5, 6]),
    (
        "Y =-5.28012E-0033.06745E-003",
        ONE + " & size = 2 & width = [13, 12]",
        [-5.28012e-3, 3.06745e-3],
    ),
    ("Y =\n1.00002.0000\n3.0000", THREE + " & width = 6", [1, 2, 3]),
    (
        "Y =\n -1  11.52.5\n -1  23.54.5",
        THREE.replace("3", "4") + " & width = 3 & offset = 6",
        [1.5, 2.5, 3.5, 4.5],
    ),
    ("Y =\n1.52.5\n3.54.5", ONE + " & size = 2 & width = 3 & column = 2", [2.5, 4.5]),
    ("Y =\n 12.5\n103.5", ONE + " & size = 2 & width = [2, 3] & column = 2", [2.5, 3.5]),
    ("Y =  1.5-3", ONE + " & width = 7", 1.5e-3),
    ("it 1 cl=0.1\nit 2 cl=1.5D-1;", r"regex = 'cl=([^\s;]+)'", 0.15),
    ("a 1 b 2\na 3 b 4", r"regex = 'a (\S+) b (\S+)' & size = 2", [3, 4]),
    ("s1=1\ns2=2", r"regex = 's\d=(\S+)' & size = 2", [1, 2]),
    ("GO\ns=1\ns=2\nGO\ns=3\ns=4\ns=5", r"regex = 's=(\S+)' & size = 2 & after = 'GO'", [3, 4]),
    ("s: 1 2-3.5", r"regex = 's:(.*)' & size = 3", [1, 2, -3.5]),
    ('{"a": {"b": [1, 2.5]}}', 'json = "a.b[1]"', 2.5),
    ('[info] go\n{"y": 1}\n{\n "y": 2}\ndone', 'json = "y"', 2),
    ('{"wing.mass": "1.5D+03"}', 'json = "Wing.Mass"', 1500),
    ('{"k": [[1, 2], [3, 4]]}', 'json = "k" & size = [2, 2]', [[1, 2], [3, 4]]),
    ("[1, 2]", 'json = "." & size = 2', [1, 2]),
]

REFUSED = [
    ("\nY = ********", ONE, r'output "y": "\*+" overflowed its field \(out, line 2\)'),
    ("Y = 1\nY = ****\n2", ONE, "overflowed"),
    (" Y= 3*1.5000000  ,", ONE, r'"3\*1.5000000" is no plain number'),
    ("Y = 1.25 E+03", ONE, r'"1.25 E\+03" is no plain number'),
    ("Y = 1.25*10^3", ONE, "no plain number"),
    ("Y = 1.25 * 10**3", ONE, "no plain number"),
    ("Y =\n 1.0e+03 *\n\n 1.5\n 2.5\n 3.5", THREE, "no plain number"),
    ("STRESS 1 = 5.5", 'after = "STRESS"', '"1 = 5.5" begins with a label'),
    ("Y = NaN", ONE, "not a finite number"),
    ("Y = -nan(ind)", ONE, "not a finite number"),
    ("Y = +Infinity", ONE, "not a finite number"),
    ("Y = 1.#QNAN0", ONE, "not a finite number"),
    ("Y = 1e999", ONE, "not a finite number"),
    ("MASS NaN  COST = 3", 'after = "MASS"', "not a finite number"),
    ("MASS ******\n2.0", 'after = "MASS"', "overflowed"),
    ("MASS: failed\n2.0", 'after = "MASS"', '"failed" is no number'),
    ("Y =\n1 10.\n2 20.\n3 30.", THREE, "4 values, 3 were declared: for a table, give column"),
    ("Y =\n" + "-" * 200 + "x", ONE, "no number"),
    ("Z = 1", ONE, 'the marker "Y =" is missing'),
    ("", ONE, "nothing was written"),
    ("ENERGY = 2", ONE, "inside another word"),
    ("G10 3.5", 'after = "G1"', "inside another word"),
    ("Y =\nZ = 2", ONE, '"Z" is no number'),
    ("Y = undefined\n2", ONE, '"undefined" is no number'),
    ("Y =\n12 ITERATIONS", ONE, "found no value"),
    ("Y = 1.5E+", ONE, "no plain number"),
    ("Y = 1/2", ONE, "no plain number"),
    ("Y = 1'234.5", ONE, "no plain number"),
    ("Y = 1\xa0234.5", ONE, "no plain number"),
    ("Y = 1.5", ONE + ' & decimal = ","', "no plain number"),
    ("Y = 12,5", ONE, "decimal comma"),
    ("Y = 12,5.", ONE, "decimal comma"),
    ("Y = 1,234", ONE, "decimal comma"),
    ("Y = 1,234.5", ONE, "thousands"),
    ("Y = 1.234,5", ONE, "thousands"),
    ("Y = 1,50-2,50 3,00", THREE, "decimal comma"),
    ("Y = 1,50, 2,50, 3,00", THREE, "decimal comma"),
    ("Y = -5.28012E-0033.06745E-003", ONE, "width"),
    ("Y = 1.00002.0000 3.0", THREE, "width"),
    ("Y = 0.15-1030.25E+01 1", THREE, "width"),
    ("Y = 1.5-3", ONE, "width"),
    ("Y = 1.0 2.0", THREE, "found 2 of 3 values"),
    ("Y = 1.0 2.0\nMASS = 5.0", THREE, r"found 2 of 3 values.*line 2"),
    ("Y = 1.0 2.0\n12 ITERATIONS", THREE, "found 2 of 3 values"),
    ("Y = 1.0 none 3.0\n4.0 5.0", THREE, "found 1 of 3 values"),
    ("Y = 1.0,,3.0\n4.0 5.0", THREE, "found 1 of 3 values"),
    ("Y = 1.0******** 3.0 4.0", THREE, "overflowed"),
    (HEAD + "1 0.1 10.\n2 0.2 20.\nMAX STRAIN 20.", TABLE, "found 2 of 3 values"),
    (HEAD + "1 0.1 10. 7\n2     20. 7\n3 0.3 30. 7", TABLE, "found 1 of 3 values"),
    (HEAD + "1 0.1 10. 7\n2 ******* 7\n3 0.3 30. 7", TABLE, "overflowed"),
    (HEAD + "1 0.1 10.\n2 0.2\n3 0.3 30.", TABLE, "only 2 fields"),
    (HEAD + "1 0.1 10.", TABLE.replace("skip = 1", "skip = 0"), "skip"),
    (HEAD + "1 0,1 10,5\n2 0,2 20,5\n3 0,3 30,5", TABLE, "decimal comma"),
    ("Y =-5.28012E-003-3.06745E-003", ONE + " & size = 2 & width = 12", "width"),
    ("Y =  1.2345  2.3456", ONE + " & width = 6", "ends inside a number"),
    ("Y = 1.0     3.0\n 4.0", THREE + " & width = 4", "found 1 of 3"),
    ("Y = 1.0**** 3.0", THREE + " & width = 4", "overflowed"),
    ("cl=1.5D+03", r"regex = 'cl=([\d.]+)'", "only part of the number"),
    ("cl=1,5", r"regex = 'cl=([\d.]+)'", "only part of the number"),
    ("cl=-1.5", r"regex = 'cl=.*?([\d.]+)'", "only part of the number"),
    ("cl=1.0\ncl=****", r"regex = 'cl=([\d.]+)'", "overflowed"),
    ("cl=1.0\ncl=NaN", r"regex = 'cl\s*=\s*([\d.]+)'", "not a finite number"),
    ("cd=1", r"regex = 'cl=(\S+)'", "nothing matches"),
    ("s=1\ns=2\ns=3", r"regex = 's=(\S+)' & size = 2", "3 values, 2 were declared"),
    ('{"y": null}', 'json = "y"', "no number"),
    ('{"y": NaN}', 'json = "y"', "not a finite number"),
    ('{"y": true}', 'json = "y"', "no number"),
    ('{"y": [1, 2]}', 'json = "y" & size = 3', "2 values, 3 were declared"),
    ('{"mass": 1}', 'json = "mas"', 'did you mean "mass"'),
    ('{"y": 1}\n{"y": 2', 'json = "y"', "broken JSON"),
]


@pytest.mark.parametrize(("printed", "rule", "expected"), READ)
def test_an_ordinary_spelling_is_read(tmp_path, printed, rule, expected):
    np.testing.assert_array_equal(read(tmp_path, printed, rule), expected, strict=False)


@pytest.mark.parametrize(("printed", "rule", "cause"), REFUSED)
def test_what_is_missing_or_ambiguous_fails_with_its_cause(tmp_path, printed, rule, cause):
    with pytest.raises(EvaluationError, match=cause) as failure:
        read(tmp_path, printed, rule)
    assert str(tmp_path / "runs" / "0001") in str(failure.value)
    assert (tmp_path / "runs" / "0001" / "out").read_text() == printed


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be"])
def test_encoding_and_line_ends_do_not_matter(tmp_path, encoding, end):
    printed = end.join(["Größe µ", "n  a", "", "1 2.5", "2 3.5", ""]).encode(encoding)
    rule = 'after = "GRÖßE" & size = 2 & column = 2 & skip = 1'
    assert read(tmp_path, printed, rule).tolist() == [2.5, 3.5]


def test_a_byte_order_mark_before_the_first_number_is_passed_over(tmp_path):
    assert read(tmp_path, codecs.BOM_UTF8 + b"2.5\x1a", "") == 2.5


FORMATS = """
      program formats
      double precision v(4)
      data v /1.5d3, -2.25d-103, -3.125d0, 4.0d120/
      write (*, '(A, 4D11.4)') 'DOUBLE', v
      write (*, '(A / (1P, 2E12.4E3))') 'WIDE', abs(v)
      write (*, *) 'LIST', v
      write (*, '(A, DC, 4ES12.4)') 'COMMA', v
      write (*, '(A, 2F8.2)') 'STARS', v(1), v(4)
      write (*, '(A / (1P, 2E11.4E3))') 'TIGHT', abs(v)
      end
"""


def test_gfortrans_own_formats_are_read_back(tmp_path):
    compile_fortran(write(tmp_path / "formats.f", FORMATS), tmp_path / "formats")
    values = np.array([1.5e3, -2.25e-103, -3.125, 4e120])

    def printed(marker, more=""):
        toml = f'[program]\ncommand = "formats"\n[outputs.y]\nsize = 4\nafter = "{marker}"\n{more}'
        return function(tmp_path, toml)({})["y"]

    for marker, more in (("DOUBLE", ""), ("LIST", ""), ("COMMA", "")):
        np.testing.assert_allclose(printed(marker, more), values, rtol=1e-15)
    for marker, more in (("WIDE", ""), ("TIGHT", "width = 11")):
        np.testing.assert_allclose(printed(marker, more), abs(values), rtol=1e-15)
    for marker, cause in (("STARS", "overflowed"), ("TIGHT", "width")):
        with pytest.raises(EvaluationError, match=cause):
            printed(marker)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5),
    st.sampled_from(["%g", "%r", "%.4f", "%12.5f", "%.5E"]),
    st.sampled_from([" ", ", ", ";", "\t", "\n"]),
)
def test_values_in_any_format_and_with_any_separator_are_read_exactly(values, form, separator):
    texts = [form % value for value in values]
    rule = parse_rule(Table({"after": "Y ="}, "test"), len(values), None, Notation())
    listing = Listing("out", [f"Y = {separator.join(texts)}\nDONE 3\n"])
    assert rule.read(listing) == [float(text) for text in texts]
