"""Reading units, and merging declarations that differ in them."""

import subprocess
import sys

import pytest
from openmdao.utils.units import convert_units, valid_units

from coopt import Coupling, Discipline, Link, Problem, ProblemError, Variable, solve
from coopt.coordinator.setup.merging import merge
from coopt.coordinator.setup.units import Inconvertible, conversion
from coopt.discipline_worker.declaring import declare

EVERYDAY = {
    "m": "ft inch NM nmi nm mi km mm um Ang AU",
    "kg": "lbm lb slug t kt Mt Tt dat ton g oz",
    "s": "min h d wk mo yr ms",
    "K": "degC degR degK degF",
    "degF": "degC degR",
    "rad": "deg rev arc_minute mrad",
    "rad/s": "rpm rps deg/s",
    "m/s": "knot kn ft/min km/h mi/h",
    "Pa": "psf psi bar atm MPa lbf/inch**2 inHg32 inHg60 torr",
    "m**2": "ft**2 ha",
    "m**3": "L galUS galUK",
    "W": "hp kW Btu/h ft*lbf/s",
    "J": "kW*h cal cali MMBtu N*m",
    "kg/m**3": "slug/ft**3 lbm/galUS",
    "kg/N/s": "lbm/h/lbf lbm/(lbf*h)",
    "J/kg/K": "Btu/lbm/degR",
    "Hz": "1/s 1/min s**-1",
    "T": "gauss",
    "cd": "mcd",
    "kg/s": "kt/yr",
    "unitless": "percent drag_count",
    "USD/pax": "kUSD/pax",
}


@pytest.mark.parametrize("target", EVERYDAY)
def test_everyday_units_convert_as_in_openmdao(target):
    for source in EVERYDAY[target].split():
        if not valid_units(source):  # an older OpenMDAO lacks it
            continue
        by = conversion(source, target)
        # OpenMDAO rounds some of its definitions, such as 745.7 W to a horsepower.
        expected = pytest.approx(convert_units(7.0, source, target), rel=5e-7)
        assert 7 * by.factor + by.offset == expected, source


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("W/m²/degC", "W/(m^2 K)", 1),
        ("in", "mm", 25.4),
        ("%", "-", 0.01),
        ("kNm", "Nmm", 1e6),
        ("MPa*m**(1/2)", "Pa·m^0.5", 1e6),
        ("1000 ft", "m", 304.8),
        ("kt", "NM/h", 1),
        ("kt", "t", 1000),
        ("m/s2", "cm/s**2", 100),
        ("kN.m", "J", 1000),
        ("J/(kg.K)", "kJ/kg/K", 0.001),
        ("J/kg.K", "m2.s-2.K-1", 1),
        ("m2.K/W", "cm**2*degC/W", 1e4),
        ("kg.m-3", "g/l", 1),
        ("kOhm", "V/A", 1000),
        ("kvar", "V.A", 1000),
    ],
)
def test_other_spellings_convert_exactly(source, target, factor):
    by = conversion(source, target)
    assert (by.factor, by.offset) == (factor, 0)


@pytest.mark.parametrize(
    "text",
    [
        *("9**9**9", "((((((9**99)**99)**99)**99)**99)**99)", "9⁹⁹⁹⁹⁹⁹⁹⁹⁹⁹", "m*" * 5000 + "m"),
        *("(" * 99, "m)", "m**", "m**(1", "0*m", "m/0", "-1*m", "1e999*m", "m+m", "len('m')", "dB"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_text_that_is_no_unit_is_refused(text):
    with pytest.raises(Inconvertible, match=r"cannot be read|at most|unknown|logarithmic"):
        conversion(text, "m")


def reading(name, **declared):
    return Discipline(name, dict, shared=[Variable("x", **declared)])


def merged(*disciplines):
    return merge(map(declare, disciplines), (), complete=True).shared["x"]


@pytest.mark.parametrize(("one", "other"), [("m", "kg"), ("m", "furlongz"), ("rpm", "Hz")])
def test_a_refusal_names_both_units_and_both_disciplines(one, other):
    with pytest.raises(ProblemError, match=f'"x" is in "{one}" in aero and in "{other}" in wing'):
        Problem([reading("wing", units=other), reading("aero", units=one)])


def test_a_refusal_shows_long_or_steering_units_as_short_text():
    with pytest.raises(ProblemError) as refusal:
        merged(reading("a", units="m"), reading("b", units="\x1b[2J" * 10_000))
    assert str(refusal.value).isprintable() and len(str(refusal.value)) < 400


def test_bounds_starts_and_scales_merge_in_the_first_disciplines_units(caplog):
    x = merged(
        reading("b", units="degF", lower=32, upper=500, start=68, scale=18),
        reading("a", units="degC", upper=100, start=20),
    )
    assert x.units == "degC" and not caplog.text
    assert [*x.lower, *x.upper, *x.start, *x.scale] == pytest.approx([0, 100, 20, 10])


def test_a_value_that_both_fix_stays_fixed_despite_rounding():
    x = merged(
        reading("a", units="m", lower=0.9144, upper=0.9144),
        reading("b", units="ft", lower=3, upper=3),
    )
    assert 3 * 0.3048 != 0.9144
    assert x.lower == x.upper == pytest.approx(0.9144)


def test_bounds_that_leave_no_value_are_quoted_as_they_were_declared():
    with pytest.raises(ProblemError, match="a wants at least 10 m, and b at most 20 ft"):
        merged(reading("a", units="m", lower=10), reading("b", units="ft", upper=20))


def test_a_discipline_without_units_among_several_is_warned_of(caplog):
    merged(reading("a"), reading("b", units="m"), reading("c", units="ft"))
    assert 'no units in a and several elsewhere: "m" is assumed' in caplog.text


def test_a_link_cannot_sum_temperatures_of_different_zeros():
    parts = [Discipline(u, dict, outputs=[Link("heat", upper=1, units=u)]) for u in ("K", "degC")]
    with pytest.raises(ProblemError, match="zeros differ"):
        Problem(parts)


def test_one_discipline_cannot_read_and_produce_a_variable_in_two_units():
    read, produced = Variable("x", start=1, units="ft"), Variable("x", start=1, units="m")
    both = Discipline("a", lambda v: {"x": 1.0}, shared=[read], outputs=[Coupling(produced)])
    with pytest.raises(ProblemError, match="use one Variable for both"):
        solve(Problem([both]), workers=0)


def test_identical_units_merge_without_pint():
    script = (
        "import sys; from coopt import *\n"
        "x, f = Variable('x', units='widgets'), lambda v: {'f': (v['x'] - 1) ** 2}\n"
        "parts = [Discipline(n, f, shared=[x], outputs=[Objective('f')]) for n in 'ab']\n"
        "assert solve(Problem(parts), workers=0).success and 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
