"""Gets a discipline's answers at a point: from memory, from the journal, or else by running it."""

import contextvars
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.derivatives.blocks import GivenJacobian, jacobian_entries
from coopt.discipline_worker.derivatives.entries import Entries
from coopt.discipline_worker.derivatives.journal import Journal, journal_file
from coopt.discipline_worker.derivatives.outage import Outage
from coopt.discipline_worker.derivatives.products import Products
from coopt.discipline_worker.derivatives.recent import Recent, key_of
from coopt.discipline_worker.derivatives.returned import Array, flat_outputs, reported_outputs
from coopt.discipline_worker.derivatives.user_code import UserCode
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import FailedEvaluation
from coopt.discipline_worker.fingerprint import model_digests
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.budgets import BudgetSpent
from coopt.protocol.errors import EvaluationError, ProblemError

# Iterates and trial points that are cached.
KEPT_POINTS = 256
# Jacobians that are cached, or Jacobians' worth of difference points.
KEPT_JACOBIANS = 8
# Points are handed to the threads this many rounds ahead: none idles, and memory stays bounded.
ROUNDS_AHEAD = 16


@dataclass(frozen=True, eq=False)
class Run:
    """What one call of the function gave. `reported` is the outputs that have no role."""

    values: Array
    reported: dict[str, Floats] = field(default_factory=dict)
    jacobian: GivenJacobian | None = None


Outcome = Run | FailedEvaluation


class Runs:
    def __init__(self, discipline: Discipline, folder: Path | None) -> None:
        self._discipline = discipline
        self._layout = layout_of(discipline)
        self.code = UserCode(discipline)
        self._outage = Outage(lambda point: self._read(self.code.call("function", point), point))
        self._jacobian_outage = Outage(lambda point: self.code.call("jacobian", point))
        self._journal = None
        if discipline.journal and folder is not None:
            path = journal_file(folder / "journal", *model_digests(discipline))
            self._journal = Journal(path, discipline.name)
        self.products = Products(discipline, self.code, self._journal) if discipline.vjp else None
        self._rounded = getattr(discipline.function, "rounded", None)
        self.rounds_inputs = callable(self._rounded)
        self.jobs = discipline.jobs
        self._last_failure: FailedEvaluation | None = None
        self._points: Recent[Outcome] = Recent(KEPT_POINTS)
        self._probes: Recent[Outcome] = Recent(KEPT_JACOBIANS * (self._layout.inputs.size + 4))
        self._jacobians: Recent[GivenJacobian | FailedEvaluation] = Recent(KEPT_JACOBIANS)

    def rounded(self, point: Floats) -> Floats:
        """The point that a program will really see, once its deck is written."""
        if not callable(self._rounded):
            return point
        slots = self._layout.model_inputs
        seen = point.copy()
        try:
            rounded = self._rounded(slots.unpack(point))
        except (EvaluationError, FailedEvaluation):
            return point  # no deck holds it, as the run will say
        for name, value in rounded.items():
            if name in slots.slices:
                seen[slots.slices[name]] = np.ravel(value)
        return seen

    def at(self, point: Floats) -> Run:
        """The answer at an iterate or a trial point, already rounded."""
        key = key_of(point)
        outcome = self._known(key) or self._run(point)
        self._points.put(key, outcome, _size(outcome))
        if isinstance(outcome, FailedEvaluation):
            raise outcome.with_traceback(None)
        return outcome

    def probe(self, points: Iterable[Array]) -> Iterator[Array | None]:
        """The outputs at each difference point, already rounded, or None where it failed."""
        jobs, remaining = self.jobs, iter(points)
        while batch := list(islice(remaining, 1 if jobs == 1 else jobs * ROUNDS_AHEAD)):
            keys = [key_of(point) for point in batch]
            known = {key: outcome for key in keys if (outcome := self._known(key))}
            new = {key: point for key, point in zip(keys, batch, strict=True) if key not in known}
            for key, outcome in zip(new, self._run_all(list(new.values())), strict=True):
                known[key] = outcome
                self._probes.put(key, outcome, _size(outcome))
            for outcome in (known[key] for key in keys):
                if isinstance(outcome, FailedEvaluation):
                    self._last_failure = outcome
                yield outcome.values if isinstance(outcome, Run) else None

    def failure_beside(self, column: int) -> FailedEvaluation:
        """The failure of a derivative, where each run that it needed has failed."""
        assert self._last_failure is not None
        last, label = self._last_failure, self._layout.model_inputs.label(column)
        cause = f"no step for a derivative has an answer: {last.cause}"
        return FailedEvaluation(last.discipline, cause, f'stepping "{label}": {last.detail}')

    def given_jacobian(self, point: Floats) -> GivenJacobian | None:
        """What the user's own Jacobian says, or else their products, if there are any."""
        if self._discipline.jacobian is True or not (self._discipline.jacobian or self.products):
            return self.at(point).jacobian
        key = key_of(point)
        outcome = self._jacobians.get(key) or self._run_jacobian(point)
        self._jacobians.put(key, outcome, _size(outcome))
        if isinstance(outcome, FailedEvaluation):
            raise outcome.with_traceback(None)
        return outcome

    def cancel(self) -> None:
        if callable(cancel := getattr(self._discipline.function, "cancel", None)):
            cancel()

    def _known(self, key: bytes) -> Outcome | None:
        return self._points.get(key) or self._probes.get(key)

    def _run_all(self, points: list[Array]) -> list[Outcome]:
        if len(points) < 2:
            return [self._run(point) for point in points]
        return _side_by_side(self._run, points, self.jobs, self.cancel)

    def _run(self, point: Array) -> Outcome:
        kind = "complex-step" if point.dtype.kind == "c" else "function"
        if self._journal and (stored := self._journal.find(kind, point.view(np.float64))):
            self._outage.answered(point, now=False)
            return _stored_run(stored, point.dtype)
        try:
            run = self._read(self.code.call("function", point), point)
        except FailedEvaluation as failure:
            self._outage.failed()
            return failure
        self._outage.answered(point)
        if self._journal:
            self._journal.add(kind, point.view(np.float64), _run_record(run))
        return run

    def _read(self, returned: Any, point: Array) -> Run:
        both, blocks = self._discipline.jacobian is True, None
        if both != (isinstance(returned, tuple | list) and len(returned) == 2):
            if both:
                raise ProblemError(
                    f"{self._layout.name}: with jacobian=True its function must return "
                    f"(outputs, jacobian), not a {type(returned).__name__}"
                )
            if all(isinstance(part, dict) for part in returned):
                raise ProblemError(
                    f"{self._layout.name}: its function returned two dicts: declare jacobian=True "
                    "if they are (outputs, jacobian)"
                )
        if both:
            returned, blocks = returned
        values = flat_outputs(returned, self._layout, point.dtype.type)
        if not (finite := np.isfinite(values)).all():
            index = int(finite.argmin())
            what = "NaN" if np.isnan(values[index]) else "infinite"
            label = self._layout.outputs.label(index)
            raise self.code.failure(f'output "{label}" is {what}', point)
        if point.dtype.kind == "c":
            return Run(values)
        reported = reported_outputs(returned, self._layout)
        jacobian = jacobian_entries(blocks, self._discipline, returned) if both else None
        return Run(values, reported, jacobian)

    def _run_jacobian(self, point: Floats) -> GivenJacobian | FailedEvaluation:
        if self.products and not self._discipline.jacobian:
            self.at(point)
            try:
                return self.products.jacobian(point)
            except FailedEvaluation as failure:
                return failure
        if self._journal and (stored := self._journal.find("jacobian", point)):
            return _stored_jacobian(stored)
        roleless = self.at(point).reported
        try:
            given = jacobian_entries(self.code.call("jacobian", point), self._discipline, roleless)
        except FailedEvaluation as failure:
            self._jacobian_outage.failed()
            return failure
        self._jacobian_outage.answered(point)
        if self._journal and np.isfinite(given.entries.values).all():
            self._journal.add("jacobian", point, _jacobian_record(given))
        return given


def _side_by_side(
    run: Callable[[Array], Outcome], points: list[Array], jobs: int, cancel: Callable[[], None]
) -> list[Outcome]:
    from concurrent.futures import ThreadPoolExecutor, as_completed

    with ThreadPoolExecutor(jobs, thread_name_prefix="coopt-job") as pool:
        try:
            futures = [pool.submit(contextvars.copy_context().run, run, point) for point in points]
            for future in as_completed(futures):
                future.result()
        except BudgetSpent:  # the runs that have begun are paid for, so they finish
            raise
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            cancel()
            raise
    return [future.result() for future in futures]


def _size(outcome: Outcome | GivenJacobian) -> int:
    if isinstance(outcome, FailedEvaluation):
        return len(outcome.detail)
    if isinstance(outcome, GivenJacobian):
        return 3 * outcome.entries.values.nbytes
    arrays = outcome.values.nbytes + sum(array.nbytes for array in outcome.reported.values())
    return arrays + (_size(outcome.jacobian) if outcome.jacobian else 0)


def _run_record(run: Run) -> dict[str, Any]:
    record = {"values": run.values.view(np.float64), "reported": run.reported}
    return record | ({"jacobian": _jacobian_record(run.jacobian)} if run.jacobian else {})


def _stored_run(record: dict[str, Any], dtype: np.dtype[Any]) -> Run:
    return Run(
        np.array(record["values"], np.float64).view(dtype),
        {name: np.array(value, np.float64) for name, value in record["reported"].items()},
        _stored_jacobian(record["jacobian"]) if "jacobian" in record else None,
    )


def _jacobian_record(given: GivenJacobian) -> dict[str, Any]:
    entries = given.entries
    return {
        "given": given.rows,
        "rows": entries.rows,
        "columns": entries.columns,
        "values": entries.values,
    }


def _stored_jacobian(record: dict[str, Any]) -> GivenJacobian:
    rows, columns = (np.array(record[axis], np.int64) for axis in ("rows", "columns"))
    entries = Entries(rows, columns, np.array(record["values"], np.float64))
    return GivenJacobian(entries, np.array(record["given"], bool))
