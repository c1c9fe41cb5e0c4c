"""A CasADi `Opti` as a whole model, by way of the text of an .nl file."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.protocol.errors import ProblemError
from coopt.whole import operators
from coopt.whole.answer import Answer
from coopt.whole.model import WholeModel
from coopt.whole.nl_file import read_nl

_SAME = "floor ceil fabs tanh tan sqrt sinh sin log exp cosh cos atanh atan asinh asin acosh acos"
# CasADi's operations in the prefix notation of an .nl file, with "a" and "b" for their operands.
_PREFIX = {
    **{n.upper(): f"o{code} a" for code, n in operators.UNARY.items() if n in _SAME.split()},
    "ADD": "o0 a b", "SUB": "o1 a b", "MUL": "o2 a b", "DIV": "o3 a b", "FMOD": "o4 a b",
    "POW": "o5 a b", "CONSTPOW": "o5 a b", "ATAN2": "o48 a b", "NEG": "o16 a", "SQ": "o5 a n2",
    "TWICE": "o2 n2 a", "INV": "o3 n1 a", "FMIN": "o11 2 a b", "FMAX": "o12 2 a b",
    "LT": "o22 a b", "LE": "o23 a b", "EQ": "o24 a b", "NE": "o30 a b", "NOT": "o34 a",
    "AND": "o21 a b", "OR": "o20 a b", "IF_ELSE_ZERO": "o35 a b n0", "LOG1P": "o43 o0 n1 a",
    "EXPM1": "o1 o44 a n1", "HYPOT": "o39 o0 o5 a n2 o5 b n2", "SIGN": "o1 o29 a n0 o22 a n0",
}  # fmt: skip

Expression = str | tuple[list[str], int, int]  # a line, or a template with its operands' places


@dataclass(frozen=True, eq=False)
class OptiSource:
    model: WholeModel

    @property
    def rows(self) -> range:
        return range(self.model.objective - self.model.first_row)

    def write_back(self, answer: Answer, target: Any) -> None:
        """As its initial values. CasADi's multipliers have the opposite sign of prices."""
        target.set_initial(target.x, answer.values)
        if len(answer.duals):
            target.set_initial(target.lam_g, -answer.duals)


def opti_source(opti: Any, name: str) -> OptiSource:
    import casadi

    try:
        given = casadi.vertcat(casadi.densify(opti.g), opti.f)
        whole = casadi.Function("whole", [opti.x, opti.p], [casadi.densify(given)]).expand()
        symbols = casadi.SX.sym("x", opti.nx)
        parameters = opti.debug.value(opti.p, opti.value_parameters()) if opti.np else []
        function = casadi.Function("whole", [symbols], [whole(symbols, parameters)])
        start, lower, upper = (
            np.ravel(opti.debug.value(each, opti.initial()) if each.numel() else [])
            for each in (opti.x, opti.lbg, opti.ubg)
        )
    except RuntimeError as error:
        raise ProblemError(
            f"{name}: CasADi cannot expand the model to scalar expressions, or a parameter lacks "
            f"its set_value: {str(error).strip().splitlines()[-1].strip()}"
        ) from error
    segments, defined = _segments(function, name)
    integer = [s for s in opti.advanced.symvar(opti.x) if opti.advanced.get_meta(s).domain]
    if integer:
        raise ProblemError(f"{name}: the integer variables of an Opti are not supported")
    lines = ["g3 1 1 0", f"{opti.nx} {opti.ng} 1", "0 0", "0 0", "0 0 0", "0 0", "0 0 0 0 0"]
    lines += ["0 0", "0 0", f"{defined} 0 0 0 0", *segments, "b", *["3"] * opti.nx, "r"]
    lines += map("0 {} {}".format, lower, upper)
    lines += [f"x{opti.nx}", *map("{} {}".format, range(opti.nx), start), ""]
    return OptiSource(read_nl("\n".join(lines).encode(), name))


def _segments(function: Any, name: str) -> tuple[list[str], int]:
    """The V, C and O segments, and the count of defined variables: what is used more than once."""
    nodes, outputs = _nodes(function, name)
    uses = Counter(outputs)
    for node in nodes:
        if not isinstance(node, str):
            uses.update(node[1 + (word == "b")] for word in node[0] if word in ("a", "b"))  # type: ignore[misc]
    lines: list[str] = []

    def write(place: int) -> None:
        waiting: list[Expression] = [nodes[place]]
        while waiting:
            if isinstance(node := waiting.pop(), str):
                lines.append(node)
            else:
                operands = {"a": nodes[node[1]], "b": nodes[node[2]]}
                waiting += [operands.get(word, word) for word in reversed(node[0])]

    index = first = function.nnz_in(0)
    for place, node in enumerate(nodes):
        if uses[place] > 1 and not isinstance(node, str):
            lines.append(f"V{index} 0 0")
            write(place)
            nodes[place], index = f"v{index}", index + 1
    for row, place in enumerate(outputs):
        lines.append(f"C{row}" if row + 1 < len(outputs) else "O0 0")
        write(place)
    return lines, index - first


def _nodes(function: Any, name: str) -> tuple[list[Expression], list[int]]:
    """Each instruction's expression, and the place of each output's."""
    import casadi

    names = {getattr(casadi, key): key[3:] for key in dir(casadi) if key.startswith("OP_")}
    nodes: list[Expression] = []
    outputs, slots = [0] * function.nnz_out(0), dict[int, int]()
    for k in range(function.n_instructions()):
        operation, read = names[function.instruction_id(k)], function.instruction_input(k)
        if operation == "OUTPUT":
            outputs[function.instruction_output(k)[1]] = slots[read[0]]
            continue
        if operation == "INPUT":
            nodes.append(f"v{read[1]}")
        elif operation == "CONST":
            nodes.append(f"n{function.instruction_constant(k)!r}")
        elif operation in _PREFIX:
            nodes.append((_PREFIX[operation].split(), slots[read[0]], slots[read[-1]]))
        else:
            raise ProblemError(
                f'{name} has the operation "{operation.lower()}": coopt cannot take it'
            )
        slots[function.instruction_output(k)[0]] = len(nodes) - 1
    return nodes, outputs
