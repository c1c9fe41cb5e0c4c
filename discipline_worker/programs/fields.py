"""Writes one value into a deck's field, and rounds a value to what its fields can hold."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

# CalculiX reads the first 20 characters of a number, so 8.000000000000002e-05 would be 8.
FREE_WIDTH = 20
# A value that is fixed by its bounds may lose digits that lie this far down, relative to itself.
NEGLIGIBLE = 1e-12
_EXACT = Context(prec=1000)  # a double has up to 309 digits before its point

_PYTHON = re.compile(
    r"(?P<align>[<>^])?(?P<sign>[-+ ])?#?(?P<zeros>0(?=\d))?"
    r"(?P<width>[1-9]\d*)?(?:\.(?P<digits>\d{1,2}))?(?P<kind>[fFeEgGds])?"
)
_FORTRAN = re.compile(r"(?:1P,?)?(?P<kind>ES|[FEDGIA])(?P<width>\d+)(?:\.(?P<digits>\d{1,2}))?")
_FORTRAN_KINDS = {"F": "f", "E": "E", "ES": "E", "D": "D", "G": "", "I": "d", "A": "s"}

Value = float | int | str | bool


class Unwritable(Exception):
    """A value does not fit its field."""


@dataclass(frozen=True)
class Field:
    """A placeholder's format. With no `kind`, a real gets as many digits as fit."""

    spec: str = ""
    kind: str = ""
    width: int | None = None
    digits: int = 6
    sign: str = ""
    align: str = ""
    zeros: bool = False

    @classmethod
    def parse(cls, spec: str) -> "Field | None":
        """From Python's `10.4f` or Fortran's `F10.4`. None if it is neither."""
        if found := _PYTHON.fullmatch(spec):
            kind = found["kind"] or ("g" if found["digits"] else "")
            sign, align = (found["sign"] or "").strip("-"), found["align"] or ""
            looks = sign, align, bool(found["zeros"])
        elif found := _FORTRAN.fullmatch(spec.upper()):
            kind, looks = _FORTRAN_KINDS[found["kind"]], ("", "", False)
        else:
            return None
        width = int(found["width"] or 0) or None
        return cls(spec, kind, width, int(found["digits"] or 6), *looks)

    def write(self, value: Value) -> str:
        text = self._text(value)
        if self.width is None:
            return text
        if len(text) > self.width:
            raise Unwritable(f"{text} overflows its field of {self.width} characters")
        if self.zeros and not isinstance(value, str):
            return text.zfill(self.width)
        return format(text, f"{self.align or ('<' if isinstance(value, str) else '>')}{self.width}")

    def place(self, value: Decimal) -> int:
        """The power of ten of the last digit that this field has for `value`."""
        match self.kind.lower(), self.kind:
            case "f", _:
                return -self.digits
            case ("e", _) | (_, "D"):
                return value.adjusted() - self.digits
            case "g", _:
                return value.adjusted() - max(self.digits, 1) + 1
        fixed, scientific = self._decimals(value)
        places = [-fixed] if fixed >= 0 else []
        places += [value.adjusted() - scientific] if scientific >= 0 else []
        return min(places, default=value.adjusted())

    def _text(self, value: Value) -> str:
        if isinstance(value, str | bool):
            if self.kind not in ("", "s"):
                raise Unwritable(f'"{value}" is no number')
            return value if isinstance(value, str) else str(value).lower()
        if not math.isfinite(value):
            raise Unwritable(f"{value} is not finite")
        if self.kind == "s":
            raise Unwritable(f"{value} is a number, and the format is for text")
        if self.kind == "d" or (not self.kind and isinstance(value, int)):
            if value != int(value):
                raise Unwritable(f"{value} is no whole number")
            return format(int(value), f"{self.sign}d")
        if self.kind == "D":
            return format(value, f"#.{self.digits}E").replace("E", "D")
        if self.kind:
            return format(value, f"{self.sign}#.{self.digits}{self.kind}")
        return self._fitted(float(value))

    def _fitted(self, value: float) -> str:
        shortest = format(value, self.sign)
        if "." not in shortest:
            shortest = shortest.replace("e", ".0e")
        if len(shortest) <= (self.width or FREE_WIDTH):
            return shortest
        exact = Decimal(repr(value))
        exact = _quantized(exact, self.place(exact), ROUND_HALF_EVEN)  # 9.99 may gain a digit
        fixed, scientific = self._decimals(exact)
        if fixed >= 0 and (not exact or -fixed == self.place(exact)):
            return format(exact, f"{self.sign}.{fixed}f") + ("" if fixed else ".")
        return format(float(exact), f"{self.sign}#.{max(scientific, 0)}e")

    def _decimals(self, value: Decimal) -> tuple[int, int]:
        """How many decimals fit in fixed and in scientific notation."""
        room = (self.width or FREE_WIDTH) - (value.is_signed() or bool(self.sign)) - len(".")
        exponent = f"e{value.adjusted():+03d}"
        return room - max(value.adjusted() + 1, 1), room - 1 - len(exponent)


def rounded(value: float, fields: Collection[Field], lower: float, upper: float) -> float | None:
    """The nearest value within the bounds that all `fields` write exactly. None if there is none.

    The coarsest field decides, so that a variable has one value in every place of the deck.
    """
    if not fields or not math.isfinite(value):
        return value
    value = min(max(value, lower), upper)
    exact = Decimal(repr(value))
    place = max(field.place(exact) for field in fields)
    for mode in (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING):
        candidate = float(_quantized(exact, place, mode)) + 0.0  # no negative zero
        if lower <= candidate <= upper:
            return candidate
    return value if 10.0**place <= NEGLIGIBLE * abs(value) else None


def _quantized(value: Decimal, place: int, mode: str) -> Decimal:
    return value.quantize(Decimal((0, (1,), place)), mode, _EXACT)
