"""Sine, cosine and the exponential on all lanes of a vector, accurate to about one ulp.

Each uses Cody-Waite argument reduction ("Software Manual for the Elementary Functions"), which
subtracts a multiple of π/2 or ln 2 in exact pieces, and then a Taylor series in the remainder.
"""

import math
from typing import Any

from coopt.numerics.batched.lanes import floor, fma, if_equal, if_less, spread, two_to_the
from coopt.numerics.compiler.parts import helper

# Up to these arguments, multiples of the leading pieces below are exact and 2ⁿ is a normal number.
LARGEST_ANGLE = 1e5
LARGEST_EXPONENT = 700.0

_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LN_2 = (0.6931471803691238, 1.9082149292705877e-10)
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@helper
def _polynomial(coefficients: Any, x: Any) -> Any:
    total = spread(0.0)
    for coefficient in coefficients:
        total = fma(total, x, coefficient)
    return total


@helper
def _reduced(x: Any, pieces: Any, inverse: float) -> Any:
    """Argument reduction: n and r in x = n·sum(pieces) + r. `inverse` is 1/sum(pieces)."""
    multiple = floor(fma(x, spread(inverse), spread(0.5)))
    for piece in pieces:
        x = fma(multiple, -piece, x)
    return multiple, x


@helper
def sine(x: Any, quarter_turns: float) -> Any:
    """sin(x + quarter_turns·π/2)."""
    multiple, rest = _reduced(x, _HALF_PI, 2 / math.pi)
    square = rest * rest
    odd = fma(rest * square, _polynomial(_SINE, square), rest)
    half_turns = (multiple + spread(quarter_turns)) * spread(0.5)
    value = if_equal(half_turns, floor(half_turns), odd, _polynomial(_COSINE, square))
    turns = half_turns * spread(0.5)
    return if_less(turns - floor(turns), spread(0.5), value, spread(-1.0) * value)


@helper
def exponential(x: Any) -> Any:
    multiple, rest = _reduced(x, _LN_2, 1 / math.log(2))
    return _polynomial(_EXPONENTIAL, rest) * two_to_the(multiple)
