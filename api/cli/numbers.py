"""The numbers that a spreadsheet's cell may mean, with a decimal point or a decimal comma."""

import re
from decimal import Decimal

_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{other} '])\d{{3}}(?:(?P=by)\d{{3}})*"
    return re.compile(
        rf"(?P<sign>[-+]?) ?(?=[{mark}]?\d)(?P<whole>{grouped}(?![\d{mark}]*[eE])|\d{{0,300}})"
        rf"(?P<rest>(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?) ?(?P<percent>%?)",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(text: str) -> dict[str, int | float]:
    """By decimal mark. 1,234 has two that differ, 1,5 has one, and what is no number has none."""
    found: dict[str, int | float] = {}
    for mark, pattern in _PATTERNS.items():
        if parts := pattern.fullmatch(text.translate(_PLAIN)):
            digits = parts["sign"] + re.sub(r"\D", "", parts["whole"])
            number = Decimal(digits + parts["rest"].replace(",", "."))
            if parts["percent"]:
                found[mark] = float(number / 100)
            else:
                found[mark] = float(number) if parts["rest"] else int(number)
    return found
