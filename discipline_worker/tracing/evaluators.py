"""Builds the evaluators of traced disciplines: splits groups into batches, and picks a back end."""

import importlib.util
import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Evaluator
from coopt.discipline_worker.tracing.catalogue import Catalogue, Group, Traced
from coopt.discipline_worker.tracing.evaluator import TracedEvaluator
from coopt.discipline_worker.tracing.joining import joined
from coopt.discipline_worker.tracing.sameness import code_of

log = logging.getLogger("coopt")

# Lanes in one batch: enough to amortise Python's time per call, few enough to stay in the cache.
MAX_LANES = 16
# Small disciplines fit in the cache anyway, so their batches grow to this many inputs and outputs.
BATCH_ENTRIES = 32_768
# Loading the kernels takes a tenth of a second. In a typical run, batching repays that from this
# many instructions summed over all lanes, or from this many lanes, each of which would otherwise
# cost Python calls.
PAYING_INSTRUCTIONS = 5_000
PAYING_LANES = 12
# Once they are loaded, they gain from this many lanes, or this many instructions in all of them.
GAINING_LANES, GAINING_INSTRUCTIONS = 4, 1_000
# Warn if one function needs this many separate traces.
MANY_TRACES = 8


def traced_evaluators(
    disciplines: Sequence[Discipline], batch: bool | None, catalogue: Catalogue | None = None
) -> list[Evaluator]:
    """Evaluators that between them hold each discipline once.

    `batch` forces the vector kernels on or off for CasADi's traces. None uses them where they pay.
    The `catalogue` has the traces of earlier calls.
    """
    return family_evaluators([disciplines], batch, catalogue or Catalogue())


def family_evaluators(
    families: Iterable[Sequence[Discipline]], batch: bool | None, catalogue: Catalogue
) -> list[Evaluator]:
    """As `traced_evaluators`, where only the members of one family may be in one batch."""
    groups: list[Group] = []
    for family in families:
        groups += (own := joined(list(catalogue.groups(family))))
        _explain_splits(own, catalogue)
    by_casadi = {id(t): t for t, members in groups if members[0].derivatives == "casadi"}
    loaded = batch is None and _batching_pays(by_casadi.values(), catalogue.runs)
    evaluators: list[Evaluator] = []
    for traced, members in groups:
        batched = id(traced) in by_casadi and (batch or (loaded and _gains(traced, catalogue.runs)))
        trace = traced.trace.vectorised if batched else traced.trace
        evaluators += [TracedEvaluator(m, trace, traced, batched) for m in _cut(members)]
    return evaluators


def reposed(
    evaluator: Evaluator,
    by_name: Mapping[str, Discipline],
    batch: bool | None,
    catalogue: Catalogue,
) -> bool:
    """Give it the parameters of these disciplines, unless they need another trace or back end."""
    assert isinstance(evaluator, TracedEvaluator)
    traced, old = evaluator.traced, evaluator.disciplines
    new = [by_name[discipline.name] for discipline in old]
    undecided = batch is None and old[0].derivatives == "casadi" and not evaluator.batched
    if undecided and _batching_pays([traced], catalogue.runs):
        return False
    if serves := all(map(partial(catalogue.still_serves, traced), old, new)):
        evaluator.take(new)
    return serves


def _lanes(traced: Traced, runs: int) -> int:
    """A solver that has been used again and again is likely to be used as often once more."""
    return traced.lanes * (max(runs, 1) if traced.lanes > 1 else 1)


def _gains(traced: Traced, runs: int) -> bool:
    lanes = _lanes(traced, runs)
    return bool(lanes >= GAINING_LANES or lanes * traced.trace.instructions >= GAINING_INSTRUCTIONS)


def _batching_pays(traces: Iterable[Traced], runs: int) -> bool:
    sizes = [(_lanes(t, runs), t.trace.instructions) for t in traces if _gains(t, runs)]
    pays = (
        sum(lanes for lanes, _ in sizes) >= PAYING_LANES
        or sum(lanes * instructions for lanes, instructions in sizes) >= PAYING_INSTRUCTIONS
    )
    if pays and importlib.util.find_spec("llvmlite") is None:
        if runs <= 1:
            log.warning('Scenarios would run faster in batches, which need pip install ".[casadi]"')
        return False
    return bool(pays)


def _cut(members: list[Discipline]) -> list[list[Discipline]]:
    layout = layout_of(members[0])
    fitting = BATCH_ENTRIES // max(1, layout.inputs.size + layout.outputs.size)
    lanes = MAX_LANES * max(1, fitting // MAX_LANES)
    return [members[first : first + lanes] for first in range(0, len(members), lanes)]


def _explain_splits(groups: Sequence[Group], catalogue: Catalogue) -> None:
    by_code: dict[object, list[Group]] = {}
    for traced, members in groups:
        if not getattr(members[0].function, "is_generated", False):  # no user could mend it
            by_code.setdefault(code_of(members[0].function), []).append((traced, members))
    for alike in by_code.values():
        if len(alike) >= MANY_TRACES:
            one, other = (members[0].name for _, members in alike[:2])
            log.warning(
                f"{one}, {other} and others share their code, but need {len(alike)} traces and "
                f"cannot run as one batch: {catalogue.difference(*alike[:2])}"
            )
