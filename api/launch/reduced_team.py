"""The worker in this process that holds the reduced problem, once the couplings are eliminated."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from coopt.coordinator.elimination.hosting import Host, Statement
from coopt.coordinator.elimination.reduced import NAME, Reduced
from coopt.discipline_worker.checkpointing import CheckpointedWorker
from coopt.discipline_worker.discipline import Discipline, layout_of
from coopt.discipline_worker.evaluator import Calls, FailedEvaluation
from coopt.discipline_worker.roles import Constraint, Objective, Role, Variable
from coopt.launch.local_team import LocalTeam
from coopt.numerics.linalg.sparse import Floats, Pattern, Sparse
from coopt.numerics.nlp.model import Undefined


@contextmanager
def hosted(statement: Statement, reduced: Reduced) -> Iterator[Host]:
    variables = [
        Variable(q.name, q.size, start=q.start, lower=q.lower, upper=q.upper, scale=q.scale)
        for q in statement.variables
    ]
    rows = [
        Constraint(q.name, q.size, lower=q.lower, upper=q.upper, scale=q.scale)
        for q in statement.rows
    ]
    outputs: list[Role] = [Objective(statement.objective), *rows]
    # Its own evaluator answers for it, so the function is never called.
    discipline = Discipline(NAME, dict, local=variables, outputs=outputs)
    discipline._evaluator = _ReducedEvaluator(discipline, reduced)
    with closing(CheckpointedWorker([discipline], None, apart=False)) as worker:
        yield Host(LocalTeam(worker), lambda: worker.results[0])


class _ReducedEvaluator:
    """An `Evaluator` and a `Differencing`. Its outputs are the objective, then the rows."""

    batched = False

    def __init__(self, discipline: Discipline, reduced: Reduced) -> None:
        self.disciplines: Sequence[Discipline] = (discipline,)
        self._reduced, self._layout = reduced, layout_of(discipline)
        shape = self._layout.outputs.size, self._layout.inputs.size
        rows, columns = np.indices(shape).reshape(2, -1)
        self._pattern = Pattern(shape, rows, columns)

    def values(self, inputs: Floats) -> Floats:
        with _failures():
            return np.roll(self._reduced.values(inputs[:, 0]), 1)[:, None]

    def jacobian(self, inputs: Floats) -> Sparse:
        with _failures():
            return self._matrix(self._reduced.jacobian(inputs[:, 0]).total)

    def report(self, inputs: Floats) -> list[dict[str, Any]]:
        return [{}]

    def calls(self) -> list[Calls]:
        return [Calls()]

    def confine(
        self, lower: Floats, upper: Floats, magnitude: Floats, origin: Floats | None = None
    ) -> None:
        self._reduced.confine(magnitude[:, 0], None if origin is None else origin[:, 0])

    def noise(self) -> Floats:
        assert self._reduced.slopes is not None
        return np.roll(self._reduced.slopes.noise, 1)[:, None]

    def uncertainty(self) -> Sparse:
        assert self._reduced.slopes is not None
        return self._matrix(self._reduced.slopes.uncertainty)

    def refine_differences(self, inputs: Floats) -> bool:
        with _failures():
            return self._reduced.refine(inputs[:, 0], confirming=False)

    def confirm(self, inputs: Floats) -> bool:
        with _failures():
            return not self._reduced.refine(inputs[:, 0], confirming=True)

    def snapshot(self) -> dict[str, Any]:
        """All that it learns stays in `Reduced`, which outlives the loop's restarts."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """See `snapshot`."""

    def _matrix(self, by_design: Floats) -> Sparse:
        free = by_design[:, self._reduced.space.free]
        return Sparse(self._pattern, np.roll(free, 1, axis=0).reshape(-1, 1))


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except Undefined as failure:
        raise FailedEvaluation(NAME, str(failure)) from None
