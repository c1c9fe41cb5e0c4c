"""The operators of an .nl file, by their codes in Gay, "Writing .nl files", and the ASL."""

PLUS, MINUS, TIMES, DIVIDE, POWER, NEGATE, SUM = 0, 1, 2, 3, 5, 16, 54

UNARY = {
    13: "floor", 14: "ceil", 15: "fabs", NEGATE: "negate", 34: "logic_not", 37: "tanh", 38: "tan",
    39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos",
    47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos", 79: "logistic",
}  # fmt: skip
BINARY = {
    PLUS: "plus", MINUS: "minus", TIMES: "times", DIVIDE: "rdivide", 4: "fmod", POWER: "power",
    6: "less", 20: "logic_or", 21: "logic_and", 22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt",
    30: "ne", 48: "atan2", 55: "div", 80: "signpow",
}  # fmt: skip
TERNARY = {35: "if_else"}
# The count of their operands follows them. Each folds its operands with this binary function.
LISTS = {11: "fmin", 12: "fmax", SUM: "plus", 70: "logic_and", 71: "logic_or"}

NAMES = UNARY | BINARY | TERNARY | LISTS
OPERANDS = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | dict.fromkeys(TERNARY, 3)

REFUSED = {
    56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof",
    62: "atleast", 63: "atmost", 64: "<<piecewise-linear>>", 65: "if with strings", 66: "exactly",
    67: "!atleast", 68: "!atmost", 69: "!exactly", 72: "==>", 73: "<==>", 74: "alldiff",
    75: "!alldiff",
}  # fmt: skip

# A shape is an expression in prefix order, with these in place of its variables and its numbers.
# An operator of `LISTS` is a pair of its code and its count.
LEAF, NUMBER = -1, -2
Token = int | tuple[int, int]
Shape = tuple[Token, ...]

CONSTANT: Shape = ()  # it has the value 1
LINEAR: Shape = (LEAF,)


def operands_of(token: Token) -> int:
    return token[1] if isinstance(token, tuple) else OPERANDS.get(token, 0)


def exponents_of(shape: Shape) -> list[bool]:
    """For each of the shape's numbers, whether it is the exponent of a power."""
    found: list[bool] = []
    places = [False]
    for token in shape:
        is_exponent = places.pop()
        if token == NUMBER:
            found.append(is_exponent)
        places += [True, False] if token == POWER else [False] * operands_of(token)
    return found
