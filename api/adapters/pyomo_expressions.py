"""Converts Pyomo's expressions to CasADi's, and evaluates them as Pyomo does."""

import functools
import math
from typing import Any

import casadi
from pyomo.core import expr
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types

from coopt.protocol.errors import ProblemError


class Converter(expr.StreamBasedExpressionVisitor):  # type: ignore[misc]
    """`known` maps the `id` of a variable or a parameter to its symbol or value.

    Any other stands for the value that it has in the model, and is listed with it in `constants`.
    """

    def __init__(self, owner: str, known: dict[int, Any]) -> None:
        super().__init__()
        self.owner = owner
        self.known = dict(known)
        self.constants: dict[int, tuple[Any, Any]] = {}

    def initializeWalker(self, node: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, node, 0)

    def beforeChild(self, parent: Any, node: Any, index: int) -> tuple[bool, Any]:
        if type(node) in native_types:
            return False, node if isinstance(node, str) else casadi.SX(float(node))
        if id(node) in self.known:
            return False, self.known[id(node)]
        if node.is_expression_type():
            return True, None
        if not callable(node):
            raise ProblemError(
                f'{self.owner}: "{node}" is in an expression, but is a {type(node).__name__}, not '
                "a number: first apply the transformation that expands it"
            )
        value = node(exception=False)
        if value is None:
            raise ProblemError(
                f'{self.owner}: "{node}" has no value in the model: give it one, or declare it as '
                "a variable or a parameter"
            )
        self.constants[id(node)] = node, value
        return False, casadi.SX(float(value))

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            self.known[id(node)] = arguments[0]
            return arguments[0]
        if isinstance(node, expr.UnaryFunctionExpression):  # CasADi has each, by the same name
            name = "fabs" if node.getname() == "abs" else node.getname()
            return getattr(casadi, name)(arguments[0])
        if isinstance(node, expr.Expr_ifExpression):
            return casadi.if_else(*arguments)
        if isinstance(node, MaxExpression | MinExpression):
            extreme = casadi.fmax if isinstance(node, MaxExpression) else casadi.fmin
            return functools.reduce(extreme, arguments)
        if isinstance(node, expr.RangedExpression):
            sides = zip(arguments, arguments[1:], node.strict, strict=False)
            return casadi.logic_and(*(a < b if strict else a <= b for a, b, strict in sides))
        if isinstance(node, expr.ExternalFunctionExpression):
            raise ProblemError(
                f'{self.owner}: the model calls the external function "{node.getname()}", which '
                "has no symbolic form: move that call to a discipline of its own"
            )
        try:  # arithmetic and comparisons, which CasADi overloads
            return casadi.SX(node._apply_operation(arguments))
        except Exception as error:  # a class of Pyomo's extensions, or of the user's
            raise ProblemError(
                f"{self.owner}: the model has an expression of the kind {type(node).__name__}, "
                "which coopt cannot convert: first apply the transformation that removes it"
            ) from error


class Calculator(expr.StreamBasedExpressionVisitor):  # type: ignore[misc]
    """Evaluates with Pyomo's own operations, without setting a value in the model.

    `known` maps the `id` of a variable or a parameter to its value. An undefined value is NaN.
    `largest` is the largest magnitude met, which bounds the rounding error.
    """

    def __init__(self, known: dict[int, float]) -> None:
        super().__init__()
        self.known = known
        self.largest = 0.0

    def initializeWalker(self, node: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, node, 0)

    def beforeChild(self, parent: Any, node: Any, index: int) -> tuple[bool, Any]:
        if type(node) in native_types:
            return False, float(node)
        if id(node) in self.known:
            return False, self.known[id(node)]
        return (True, None) if node.is_expression_type() else (False, float(node()))

    def exitNode(self, node: Any, arguments: list[float]) -> float:
        try:
            defined = all(map(math.isfinite, arguments))
            value = float(node._apply_operation(arguments)) if defined else math.nan
        except (ArithmeticError, TypeError, ValueError):  # TypeError: the power is complex
            value = math.nan
        if self.largest < abs(value) < math.inf:
            self.largest = abs(value)
        if node.is_named_expression_type():
            self.known[id(node)] = value
        return value
