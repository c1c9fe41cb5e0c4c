"""Translates a kernel's syntax tree, and those of its helpers, into LLVM's text.

A variable keeps the kind of its first value. One that holds an array or a tuple is set in one
place only. A `for` goes over a `range` with a constant step, or is unrolled over a tuple.
"""

import ast
import builtins
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from coopt.numerics.compiler import operators
from coopt.numerics.compiler.code import BOOL, INT, Array, Code, Record, Scalar, flattened, rebuilt
from coopt.numerics.compiler.operators import binary
from coopt.numerics.compiler.parts import WIDTH, Helper, Primitive

# Our loops have few iterations, so unrolling one of unknown length slows compiling and running.
_LOOP = '!0 = distinct !{!0, !1}\n!1 = !{!"llvm.loop.unroll.runtime.disable"}'


class Module:
    """Holds a copy of each helper for each kind of arguments that it is called with."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.declared: set[str] = set()
        self._functions: list[str] = []
        self._known: dict[tuple[Helper, Record], tuple[str, str, Any]] = {}

    def text(self, entry: str) -> str:
        return "\n".join([*sorted(self.declared), *self._functions, entry, _LOOP])

    def call(self, code: Code, helper: Helper, arguments: Sequence[Any]) -> Any:
        given = Record((), tuple(arguments))
        scalars = flattened(given)
        formal = rebuilt(given, (Scalar(s.kind, f"%a{k}") for k, s in enumerate(scalars)))
        if (helper, formal) not in self._known:
            self._known[helper, formal] = self._defined(helper, formal)
        name, kind, like = self._known[helper, formal]
        packed = code.invoke(kind, name, *scalars)
        if like is None:
            return None
        kinds = enumerate(scalar.kind for scalar in flattened(like))
        return rebuilt(like, (code.value(of, f"extractvalue {packed}, {k}") for k, of in kinds))

    def _defined(self, helper: Helper, formal: Record) -> tuple[str, str, Any]:
        body = _Body(self, helper.function, formal.items)
        name, kind = f"{helper.function.__name__}.{len(self._functions)}", _kind_of(body.result)
        parameters = ", ".join(map(str, flattened(formal)))
        inlined = "alwaysinline" if helper.inlined else "noinline"
        header = f"define internal {kind} @{name}({parameters}) nounwind {inlined}"
        self._functions.append(body.code.text(header))
        return name, kind, body.result


def _kind_of(result: Any) -> str:
    return "void" if result is None else "{" + ", ".join(s.kind for s in flattened(result)) + "}"


class _Body(ast.NodeVisitor):
    """Visiting a statement writes its code. Visiting an expression also returns its value."""

    def __init__(self, module: Module, function: Callable[..., Any], given: Sequence[Any]) -> None:
        self.code = Code(module.width, module.declared)
        self.result: Any = None  # like what it returns
        self._module, self._globals = module, vars(builtins) | function.__globals__
        self._variables: dict[str, Scalar] = {}
        self._bound: dict[str, tuple[Any, Any]] = {}
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` go
        tree: Any = ast.parse(inspect.getsource(function)).body[0]
        for parameter, value in zip(tree.args.args, given, strict=True):
            self._assign(ast.Name(parameter.arg), value)
        self._run(tree.body[bool(function.__doc__) :])
        if self.result is None:
            self.code.leave("ret void")

    def generic_visit(self, node: ast.AST) -> None:
        raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)}")

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        operands = self.visit(node.target), self.visit(node.value)
        self._assign(node.target, binary(self.code, type(node.op), *operands))

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_If(self, node: ast.If) -> None:
        code = self.code
        then, otherwise, end = code.fresh(), code.fresh(), code.fresh()
        code.branch(self.visit(node.test), then, otherwise)
        for label, statements in ((then, node.body), (otherwise, node.orelse)):
            with code.block(label, end):
                self._run(statements)
        code.begin(end)

    def visit_While(self, node: ast.While) -> None:
        self._loop(lambda: self.visit(node.test), node.body, lambda: None)

    def visit_For(self, node: ast.For) -> None:
        code = self.code
        if not isinstance(node.iter, ast.Call):
            for item in self.visit(node.iter).items:
                self._assign(node.target, item)
                self._run(node.body)
            return
        limits = [self.visit(argument) for argument in node.iter.args]
        start, stop, step = [0, *limits, 1] if len(limits) == 1 else [*limits, 1][:3]
        counter = code.slot(INT)
        self._store(counter, start)

        def goes_on() -> Any:
            return binary(code, ast.Lt if step > 0 else ast.Gt, self._load(counter), stop)

        def advance() -> None:
            self._store(counter, code.value(INT, f"add nsw {self._load(counter)}, {step}"))

        self._loop(
            goes_on, node.body, advance, lambda: self._assign(node.target, self._load(counter))
        )

    def visit_Continue(self, node: ast.Continue) -> None:
        self.code.leave(f"br label {self._loops[-1][0]}")

    def visit_Break(self, node: ast.Break) -> None:
        self.code.leave(f"br label {self._loops[-1][1]}")

    def visit_Return(self, node: ast.Return) -> None:
        if node.value is None:
            return self.code.leave("ret void")
        value = self.visit(node.value)
        self.result = value if self.result is None else self.result
        packed = Scalar(_kind_of(self.result), "poison")
        for k, (own, like) in enumerate(zip(flattened(value), flattened(self.result), strict=True)):
            field = self._widened(own, like.kind)
            packed = self.code.value(packed.kind, f"insertvalue {packed}, {field}, {k}")
        return self.code.leave(f"ret {packed}")

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self._variables:
            return self._load(self._variables[node.id])
        if node.id in self._bound:
            return self._bound[node.id][1]
        value = self._globals[node.id]
        if type(value) is tuple:
            return Record((), value)
        return self.code.width if value is WIDTH else value

    def visit_Tuple(self, node: ast.Tuple) -> Record:
        return Record((), tuple(map(self.visit, node.elts)))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        owner = self.visit(node.value)
        if isinstance(owner, Record):
            return owner.items[owner.names.index(node.attr)]
        value = getattr(owner, node.attr)
        return Record((), value) if type(value) is tuple else value

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        owner, index = self.visit(node.value), node.slice
        if isinstance(owner, Record):
            return owner.items[self.visit(index)]
        if isinstance(index, ast.Slice):
            ends = (end and self.visit(end) for end in (index.lower, index.upper))
            return operators.sliced(self.code, owner, *ends)
        part = operators.part_of(self.code, owner, self.visit(index))
        return part if part.shape else operators.fetched(self.code, part)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return binary(self.code, type(node.op), self.visit(node.left), self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> Any:
        (op,), (right,) = node.ops, node.comparators
        return binary(self.code, type(op), self.visit(node.left), self.visit(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return binary(self.code, ast.BitXor, self.code.cast(value, BOOL), True)
        if isinstance(node.op, ast.USub):
            return operators.negated(self.code, value)
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> Scalar:
        """Unlike Python's, it gives a bool."""
        code = self.code
        answer, end = code.slot(BOOL), code.fresh()
        for operand in node.values:
            truth, further = code.cast(self.visit(operand), BOOL), code.fresh()
            self._store(answer, truth)
            code.branch(
                truth, *((further, end) if isinstance(node.op, ast.And) else (end, further))
            )
            code.begin(further)
        code.leave(f"br label {end}")
        code.begin(end)
        return self._load(answer)

    def visit_IfExp(self, node: ast.IfExp) -> Scalar:
        code = self.code
        heads, tails = (code.fresh(), code.fresh()), (code.fresh(), code.fresh())
        code.branch(self.visit(node.test), *heads)
        values, end = [], code.fresh()
        for head, tail, choice in zip(heads, tails, (node.body, node.orelse), strict=True):
            with code.block(head, tail):
                values.append(self.visit(choice))
        answer = code.slot(code.common(*values))
        for tail, value in zip(tails, values, strict=True):
            with code.block(tail, end):
                self._store(answer, value)
        code.begin(end)
        return self._load(answer)

    def visit_Call(self, node: ast.Call) -> Any:
        function, arguments = self.visit(node.func), list(map(self.visit, node.args))
        if isinstance(function, Helper):
            return self._module.call(self.code, function, arguments)
        emit = function.emit if isinstance(function, Primitive) else operators.FUNCTIONS[function]
        return emit(self.code, *arguments)

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def _loop(
        self,
        test: Callable[[], Any],
        statements: Sequence[ast.stmt],
        advance: Callable[[], None],
        enter: Callable[[], None] = lambda: None,
    ) -> None:
        code = self.code
        head, body, latch, end = (code.fresh() for _ in range(4))
        code.leave(f"br label {head}")
        code.begin(head)
        code.branch(test(), body, end)
        self._loops.append((latch, end))
        with code.block(body, latch):
            enter()
            self._run(statements)
        self._loops.pop()
        code.begin(latch)
        advance()
        code.leave(f"br label {head}, !llvm.loop !0")
        code.begin(end)

    def _assign(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for member, item in zip(target.elts, value.items, strict=True):
                self._assign(member, item)
        elif isinstance(target, ast.Subscript):
            place = operators.part_of(self.code, self.visit(target.value), self.visit(target.slice))
            operators.put(self.code, place, value)
        elif isinstance(value, Array | Record):
            if self._bound.get(target.id, (target,))[0] is not target:
                raise SyntaxError(f"{target.id} holds an array or a tuple, and is set twice")
            self._bound[target.id] = target, value
        elif target.id != "_":
            if target.id not in self._variables:
                self._variables[target.id] = self.code.slot(self.code.common(value))
            self._store(self._variables[target.id], value)

    def _load(self, slot: Scalar) -> Scalar:
        return self.code.value(slot.kind, f"load {slot.kind}, ptr {slot.name}")

    def _store(self, slot: Scalar, value: Any) -> None:
        self.code.do(f"store {self._widened(value, slot.kind)}, ptr {slot.name}")

    def _widened(self, value: Any, kind: str) -> Scalar:
        if (own := self.code.common(value, Scalar(kind, ""))) != kind:
            raise TypeError(f"{own} does not fit into {kind}")
        return self.code.cast(value, kind)
