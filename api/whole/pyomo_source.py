"""A Pyomo model as a whole model, through Pyomo's own writer of .nl files."""

import io
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from coopt.protocol.errors import ProblemError
from coopt.whole.answer import Answer
from coopt.whole.blocks import MAX_NAMES
from coopt.whole.model import WholeModel
from coopt.whole.nl_file import read_nl


@dataclass(frozen=True, eq=False)
class PyomoSource:
    """`variables` and `rows` are Pyomo's own, in the order of the vertices."""

    model: WholeModel
    variables: Sequence[Any]
    rows: Sequence[Any]

    def write_back(self, answer: Answer, target: Any) -> None:
        from pyomo.core import Suffix

        for variable, value in zip(self.variables, answer.values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        found = {"dual": (self.rows, answer.duals)}
        found |= {
            n: (self.variables, p) for n, p in answer.bound_suffixes(self.model.sense).items()
        }
        for name, (components, numbers) in found.items():
            suffix = getattr(target, name, None)
            if isinstance(suffix, Suffix) and suffix.import_enabled():
                suffix.clear()
                suffix.update(zip(components, numbers.tolist(), strict=True))


def pyomo_source(
    block: Any, name: str, also: Sequence[Any] = (), named: bool = True
) -> PyomoSource:
    """The free variables `also` are in it even if nothing reads them."""
    from pyomo.repn.plugins.nl_writer import NLWriter

    if not block.is_constructed():
        raise ProblemError(f"{name} is an abstract model: give its create_instance()")
    text = io.StringIO()
    try:
        written = NLWriter().write(
            block,
            text,
            linear_presolve=False,
            scale_model=False,
            skip_trivial_constraints=False,
            export_nonlinear_variables=list(also),
        )
    except Exception as error:  # it raises half a dozen kinds, each with a message of use
        raise ProblemError(f"{name}: Pyomo cannot write the model: {error}") from error
    if len(written.objectives) > 1:
        raise ProblemError(
            f"{name} has {len(written.objectives)} active objectives: deactivate all but one"
        )
    model = read_nl(text.getvalue().encode(), name)
    if named and len(written.variables) + len(written.constraints) <= MAX_NAMES:
        rows = [row.name for row in (*written.constraints, *written.objectives)]
        rows += ["objective"] * (not written.objectives)
        labels = [*(variable.name for variable in written.variables), *[""] * model.defined, *rows]
        model = replace(model, labels=labels)
    return PyomoSource(model, written.variables, written.constraints)


def enclosing(blocks: Iterable[Any]) -> Callable[[Any], Hashable]:
    """A function that says in which of these blocks a constraint is. Each may be indexed."""
    if hasattr(blocks, "ctype"):
        blocks = [blocks]
    places: dict[int, int] = {}
    for block in blocks:
        if not hasattr(block, "ctype") or block.ctype.__name__ != "Block":
            raise ProblemError(f"by takes Pyomo's blocks or a function, not {block!r}")
        for member in block.values() if block.is_indexed() else [block]:
            places[id(member)] = len(places)

    def place(component: Any) -> int | None:
        while component is not None and id(component) not in places:
            component = component.parent_block()
        return None if component is None else places[id(component)]

    return place
