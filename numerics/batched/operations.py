"""The instructions of a tape."""

from enum import IntEnum


class Op(IntEnum):
    """Named as CasADi names them. Those after CONST have slots as their operands."""

    INPUT, OUTPUT, CONST = range(3)
    ADD, SUB, MUL, DIV, POW, CONSTPOW, ATAN2, HYPOT, FMOD, COPYSIGN = range(3, 13)
    FMIN, FMAX, LT, LE, EQ, NE, AND, OR, IF_ELSE_ZERO = range(13, 22)
    ASSIGN, NEG, SQ, TWICE, INV, SQRT, FABS, SIGN, FLOOR, CEIL, NOT = range(22, 33)
    EXP, EXPM1, LOG, LOG1P, ERF, SIN, COS, TAN, ASIN, ACOS, ATAN = range(33, 44)
    SINH, COSH, TANH, ASINH, ACOSH, ATANH = range(44, 50)


# A unary instruction has its one operand in both operand fields.
BINARY = frozenset(op for op in Op if Op.ADD <= op <= Op.IF_ELSE_ZERO)


class Fused(IntEnum):
    """a·b + c, a·b - c and c - a·b. Only a scheduled program has them."""

    PRODUCT_PLUS, PRODUCT_MINUS, MINUS_PRODUCT = range(len(Op), len(Op) + 3)
