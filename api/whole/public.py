"""`decompose`, `from_scenarios` and `write_back`, which `coopt.adapters` offers."""

import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from coopt.adapters.adapting import require
from coopt.coordinator.result import Result
from coopt.discipline_worker.discipline import Discipline
from coopt.problem import Problem
from coopt.protocol.errors import ProblemError, near_name
from coopt.whole.answer import Answer, answer_of
from coopt.whole.blocks import Block, version_of
from coopt.whole.model import WholeModel
from coopt.whole.nl_file import contents, load_nl
from coopt.whole.nl_header import read_header
from coopt.whole.opti_source import OptiSource, opti_source
from coopt.whole.pyomo_source import PyomoSource, enclosing, pyomo_source
from coopt.whole.scenarios import Scenarios, write_scenario
from coopt.whole.sol_file import code_of, write_sol
from coopt.whole.splitting import blocks_of, problem_of

By = Callable[[Any], Hashable] | Iterable[Any] | None


@dataclass(frozen=True, eq=False)
class FileSource:
    model: WholeModel

    @property
    def rows(self) -> list[str]:
        return list(map(self.model.label, range(self.model.first_row, self.model.objective)))


Source = FileSource | OptiSource | PyomoSource

# The last split of each Pyomo model, which saves `write_back` a second conversion.
_splits: WeakKeyDictionary[Any, tuple[Source, Sequence[Block]]] = WeakKeyDictionary()


def decompose(model: Any, *, by: By = None) -> Problem:
    """A problem from a Pyomo model, the path of an .nl file, or a CasADi `Opti`.

    Its blocks are found, unless `by` gives them: as Pyomo's blocks, or as a function from a
    constraint to a label, or to None.
    """
    source, blocks = _split(model, by)
    if isinstance(source, PyomoSource):
        _splits[model] = source, blocks
    return problem_of(source.model, blocks)


def from_scenarios(
    scenario_creator: Callable[..., Any], names: Iterable[str], /, **keywords: Any
) -> Problem:
    """A problem with a discipline for each `scenario_creator(name, **keywords)` of mpi-sppy.

    Each worker builds only its own scenarios.
    """
    require("pyomo", "pyomo")
    if not callable(scenario_creator):
        raise ProblemError(f"from_scenarios takes a function first, not {scenario_creator!r}")
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ProblemError(f"from_scenarios takes a list of names, not {names!r}")
    listed = list(names)
    scenarios = Scenarios(scenario_creator, keywords, len(listed))
    return Problem([Discipline.deferred(n, partial(scenarios.discipline, n)) for n in listed])


def write_back(result: Result, model: Any, *, by: By = None, scenario: str | None = None) -> None:
    """Put the result of `decompose(model, by=by)` into the model, or beside an .nl file as .sol.

    After `from_scenarios`, `model` is that of the `scenario` with this name.
    """
    if not isinstance(result, Result):
        raise ProblemError(f"write_back takes a Result and then the model, not {result!r}")
    if scenario is not None:
        if scenario not in result.versions:
            near = near_name(scenario, result.versions)
            raise ProblemError(f'the result has no scenario "{scenario}"{near}')
        write_scenario(result, model, scenario)
        return
    versions = {own.get("version") for own in result.versions.values()}
    known = _splits.get(model) if _is_pyomo(model) else None
    source, blocks = known if known and version_of(known[1]) in versions else _split(model, by)
    if version_of(blocks) not in versions:
        raise ProblemError(
            f"the result is not one of decompose({source.model.name}): give the model that was "
            "solved, with the same `by`, or name its `scenario`"
        )
    answer = answer_of(source.model, blocks, result, source.model.sense)
    if isinstance(source, FileSource):
        _write_file(Path(model), result, answer, source.model.sense)
    else:
        source.write_back(answer, model)


def _write_file(path: Path, result: Result, answer: Answer, sense: float) -> None:
    header, message = read_header(contents(path), path.name), f"{result.status}: {result.message}"
    write_sol(path.with_suffix(".sol"), header, f"coopt: {message}", code_of(result), answer, sense)


def _is_pyomo(model: Any) -> bool:
    return hasattr(model, "component_data_objects")


def _split(model: Any, by: By) -> tuple[Source, Sequence[Block]]:
    source: Source
    if isinstance(model, str | os.PathLike):
        source = FileSource(load_nl(Path(model)))
    elif _is_pyomo(model):
        source = pyomo_source(
            model, "model" if model.name in ("unknown", None) else model.name.strip("'")
        )
    elif hasattr(model, "subject_to"):
        source = opti_source(model, "opti")
    else:
        raise ProblemError(
            "decompose takes a Pyomo model, the path of an .nl file or a CasADi Opti, not a "
            f"{type(model).__name__}"
        )
    whole = source.model
    if by is not None:
        if isinstance(source, PyomoSource) and (hasattr(by, "ctype") or isinstance(by, Iterable)):
            by = enclosing(by)  # type: ignore[arg-type]
        if not callable(by):
            raise ProblemError(f"by takes a function from a constraint to its block, not {by!r}")
        numbers: dict[Hashable, float] = {None: np.nan}
        suffix = np.full(whole.size, np.nan)
        suffix[whole.rows] = [numbers.setdefault(by(row), len(numbers)) for row in source.rows]
        if len(numbers) == 1:
            raise ProblemError(f"by puts no constraint of {whole.name} in a block")
        whole = replace(whole, suffixes={"block": suffix})
    return source, blocks_of(whole)
