"""The instructions of a tape."""

from enum import IntEnum

# Named as CasADi names them. Those from TAN on are computed one lane at a time.
Op = IntEnum(  # type: ignore[misc]
    "Op",
    """INPUT OUTPUT CONST ADD SUB MUL DIV NEG SQ TWICE INV SQRT FABS IF_ELSE_ZERO SIN COS EXP
    TAN LOG POW CONSTPOW ASIN ACOS ATAN ATAN2 SINH COSH TANH ASINH ACOSH ATANH LOG1P EXPM1 HYPOT ERF
    LT LE EQ NE NOT AND OR FLOOR CEIL FMOD SIGN COPYSIGN FMIN FMAX ASSIGN""".split(),  # noqa: SIM905
    start=0,
)

BINARY = frozenset(
    Op[name]
    for name in """ADD SUB MUL DIV IF_ELSE_ZERO POW CONSTPOW ATAN2 HYPOT LT LE EQ NE AND OR FMOD
    COPYSIGN FMIN FMAX""".split()  # noqa: SIM905
)
