"""A worker under a budget: answers the messages of protocol/budgets.py, and meters the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, repeat
from pathlib import Path

from coopt.discipline_worker import meter
from coopt.discipline_worker.marks import MarkedBatch, ProjectionHalf
from coopt.discipline_worker.worker import Worker
from coopt.protocol import budgets as b


class BudgetedWorker:
    """`folder` is the worker's own, if it has one."""

    def __init__(self, worker: Worker, folder: Path | None) -> None:
        self._worker, self._folder = worker, folder
        self._meter: meter.Meter | None = None
        self._is_metered = False
        self._marked: list[MarkedBatch] = []
        self._sizes = 0, 0  # of the free shared entries and the link rows
        self._projection: ProjectionHalf | None = None

    def handle(self, request: object) -> object:
        try:
            with self.metered():
                return self._answer(request)
        except b.BudgetSpent as spent:
            return b.Exhausted(spent.discipline)

    @contextmanager
    def metered(self) -> Iterator[None]:
        token = meter.current.set(self._meter if self._is_metered else None)
        try:
            yield
        finally:
            meter.current.reset(token)

    def begin_run(self) -> None:
        """It has no budget, unless `Allow` follows."""
        self._is_metered, self._marked, self._projection = False, [], None

    def close(self) -> None:
        if self._meter:
            self._meter.close()

    def _answer(self, request: object) -> object:
        worker = self._worker
        match request:
            case b.Allow():
                self._allow(request)
            case b.Mark():
                half = worker.half
                self._sizes = half.shared, half.links
                before = chain(self._marked, repeat(None))
                self._marked = list(map(MarkedBatch, worker.iterate(), half.parts, before))
            case b.StandAtMark():
                worker.stand_at([own.design for own in self._marked])
            case b.StoreBest():
                collected = worker.collect_best()
                worker.designs.keep(request.id, worker.best)
                worker.best = ()  # the run has not ended elsewhere yet
                return collected
            case b.Project():
                self._projection = ProjectionHalf(self._marked, *self._sizes)
                return b.Projecting(all(own.step is not None for own in self._marked))
            case b.EndProjection():
                if request.best and self._projection:
                    worker.keep_best(self._projection.designs())
                self._projection = None
            case _ if self._projection and type(request) in self._projection.handlers:
                with worker.ledger.timing("linear_algebra"):
                    return self._projection.handle(request)
            case _:
                return worker.handle(request)
        runs = dict(self._meter.runs) if self._meter else {}
        seconds = worker.ledger.counts().seconds["user_code"]
        return b.Spent(runs, seconds, any(own.differenced for own in self._marked))

    def _allow(self, request: b.Allow) -> None:
        self._is_metered = request.account is not None
        if request.account is None:
            return
        if self._meter is None or self._meter.account != request.account:
            self.close()
            counts = self._worker.ledger.counts().disciplines  # of a run that is being resumed
            names = (declaration.name for declaration in self._worker.declarations)
            runs = {name: int(counts.get(name, {}).get("function", 0)) for name in names}
            self._meter = meter.Meter(request.account, runs, self._folder)
        self._meter.allow(request)
