"""Reads units, and finds the conversion between two. Pint knows the names.

The text may come from another machine, and Pint would work out `9**9**9` in integers. So the
arithmetic is done here, in floats.
"""

import functools
import math
import re
from collections import deque
from typing import Any

from coopt.protocol.conversation import Conversion
from coopt.records import comparable

MAX_CHARACTERS = 100  # which also bounds the parser's depth
# Pint's chains of definitions leave roundings, as in 0.30479999999999996 m to a foot. A number
# that is this near to one of so many digits is taken to be that one.
ROUNDING, DIGITS = 1e-14, 10

# What OpenMDAO knows and Pint does not, or not by this name.
_DEFINITIONS = (
    "lbm = pound",
    "psf = force_pound / foot ** 2",
    "NM = nautical_mile",
    "kn = knot",
    "rev = revolution",
    "drag_count = 1e-4",
    "galUS = gallon",
    "galUK = imperial_gallon",
    "inHg32 = inch_Hg",
    "inHg60 = inch_Hg_60F",
    "MMBtu = 1e6 * Btu_it",
    "cali = international_calorie",
    "wk = week",
    "SI_gauss = 1e-4 * tesla",
    "Nmm = newton * millimeter",
    "tropical_twelfth = tropical_year / 12",
    "USD = [money]",
    "pax = [passengers]",
    # And Modelica.
    "Ohm = ohm",
    "degRk = degR",
    "var = volt * ampere",
)
# Names that Pint would read otherwise than OpenMDAO, or than an engineer.
_MEANINGS = {
    "unitless": "dimensionless",
    **{f"{prefix}Nm": f"{prefix}J" for prefix in ("", "m", "k", "M")},  # no count of yarn
    "gauss": "SI_gauss",
    "Btu": "Btu_it",
    "Ang": "angstrom",
    "AU": "astronomical_unit",
    "arc_minute": "arcminute",
    "arc_second": "arcsecond",
    **dict.fromkeys(("a", "yr", "year"), "tropical_year"),
    **dict.fromkeys(("mo", "month"), "tropical_twelfth"),
}
# OpenMDAO's meaning of names that Pint takes for another kind of quantity: `kt` is a knot there.
# The units on the other side of a conversion show which is meant.
_SECOND_MEANINGS = {
    "kt": "kilotonne",
    "dat": "decatonne",
    "Tt": "teratonne",
    "mcd": "millicandela",
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# Modelica writes kg·m²·s⁻¹ as `kg.m2.s-1`, so a name may end in its exponent.
_NAME = r"°?[^\W\d]\w*(?:[-+][0-9]+)?|[°%]"
_WITH_EXPONENT = re.compile(r"(\D+?)([-+]?[0-9]+)")
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\*\*|\S")
_RAISED = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


class Inconvertible(Exception):
    """Its text is the reason."""


@comparable
class _Unit:
    """A value v is `size`·v + `zero` in the base units. In a product, a degree is a difference."""

    size: float
    powers: dict[str, float]  # of the base units, among which the radian counts
    zero: float = 0.0

    def times(self, other: "_Unit") -> "_Unit":
        powers = {
            base: round(self.powers.get(base, 0) + other.powers.get(base, 0), DIGITS)
            for base in self.powers | other.powers
        }
        return _Unit(self.size * other.size, {base: p for base, p in powers.items() if p})

    def to_the(self, power: float) -> "_Unit":
        raised = _Unit(math.pow(self.size, power), {b: p * power for b, p in self.powers.items()})
        return raised.times(_Unit(1.0, {}))


@functools.lru_cache(maxsize=1024)
def conversion(source: str, target: str) -> Conversion:
    for meanings in ({}, _SECOND_MEANINGS):
        own, merged = _read(source, meanings), _read(target, meanings)
        if own.powers == merged.powers:
            break
    else:
        raise Inconvertible("they measure different things")
    factor, offset = own.size / merged.size, (own.zero - merged.zero) / merged.size
    if not (0 < factor < math.inf and math.isfinite(offset)):
        raise Inconvertible("their ratio is out of range")
    return Conversion(source, target, _rounded(factor), _rounded(offset))


def quoted(units: str) -> str:
    """For a message: neither endless, nor able to steer a terminal."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in units[:MAX_CHARACTERS])
    return f'"{shown}{"..." * (len(units) > MAX_CHARACTERS)}"'


def _rounded(number: float) -> float:
    """The short decimal that `number` is but for a rounding, if there is one."""
    short = float(f"{number:.{DIGITS}g}")
    return short if math.isclose(short, number, rel_tol=ROUNDING) else number


def _read(text: str, meanings: dict[str, str]) -> _Unit:
    if len(text) > MAX_CHARACTERS:
        raise Inconvertible(f"units may have at most {MAX_CHARACTERS} characters")
    if text.strip() in ("", "-"):
        return _Unit(1.0, {})
    words = _TOKEN.findall(_RAISED.sub(lambda m: f"**{m[0].translate(_LOWERED)} ", text))
    tokens = deque(meanings.get(word, word) for word in words)
    try:
        unit = _product(tokens)
        if not tokens and 0 < unit.size < math.inf:
            return unit
    except (ArithmeticError, IndexError, ValueError):
        pass
    raise Inconvertible(f'{quoted(text)} cannot be read as units, such as "kg*m/s**2"')


def _product(tokens: deque[str]) -> _Unit:
    unit = _dotted(tokens)
    while tokens and tokens[0] != ")":
        sign = tokens.popleft() if tokens[0] in ("*", "·", "/") else "*"
        unit = unit.times(_dotted(tokens).to_the(-1 if sign == "/" else 1))
    return unit


def _dotted(tokens: deque[str]) -> _Unit:
    """A dot binds more tightly than a slash, as those who write `J/kg.K` mean it."""
    unit = _power(tokens)
    while tokens and tokens[0] == ".":
        tokens.popleft()
        unit = unit.times(_power(tokens))
    return unit


def _power(tokens: deque[str]) -> _Unit:
    unit = _factor(tokens)
    if not tokens or tokens[0] not in ("**", "^"):
        return unit
    tokens.popleft()
    return unit.to_the(_exponent(tokens))


def _exponent(tokens: deque[str]) -> float:
    """Such as 2, -1 or (1/2)."""
    token = tokens.popleft()
    if token == "-":
        return -_exponent(tokens)
    if token == "(":
        power = _exponent(tokens)
        if tokens[0] == "/":
            tokens.popleft()
            power /= _exponent(tokens)
        if tokens.popleft() == ")":
            return power
    elif re.fullmatch(_NUMBER, token):
        return float(token)
    raise ValueError(token)


def _factor(tokens: deque[str]) -> _Unit:
    token = tokens.popleft()
    if token == "(":
        unit = _product(tokens)
        tokens.popleft()
        return unit
    if re.fullmatch(_NUMBER, token):
        return _Unit(float(token), {})
    if re.fullmatch(_NAME, token):
        return _named(token)
    raise ValueError(token)


def _named(name: str) -> _Unit:
    import pint

    registry = _registry()
    spelt = {"°": "degree", "%": "percent"}.get(name) or _MEANINGS.get(name, name)
    try:
        unit = registry.UnitsContainer({known: 1} if (known := registry.get_name(spelt)) else {})
    except pint.PintError:
        if raised := _WITH_EXPONENT.fullmatch(name):
            return _named(raised[1]).to_the(int(raised[2]))
        raise Inconvertible(f"the unit {quoted(name)} is unknown") from None
    size, base = registry.get_root_units(unit, check_nonmult=False)
    zero, one = (registry.convert(value, unit, base) for value in (0.0, 1.0))
    if not math.isclose(one - zero, size):
        raise Inconvertible(f"the unit {quoted(name)} is logarithmic")
    return _Unit(float(size), dict(registry.Quantity(1, base).unit_items()), float(zero))


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
