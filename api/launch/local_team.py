"""The team whose one worker is in this process."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from coopt.discipline_worker.checkpointing import CheckpointedWorker
from coopt.discipline_worker.responder import full_account
from coopt.numerics.nlp.team import Reply
from coopt.protocol.budgets import check_exhausted
from coopt.protocol.control import Goodbye
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.identity import Identity


@contextmanager
def full_messages() -> Iterator[None]:
    """Give an error the message that it would have had from a launched worker."""
    try:
        yield
    except (DisciplineError, ProblemError) as error:
        error.args, error.__notes__ = (full_account(error),), []
        raise


class LocalTeam:
    def __init__(self, worker: CheckpointedWorker) -> None:
        self.bytes, self.has_outsiders = 0, False
        self.members = [worker.declarations]
        self.hellos = [worker.hello()]
        self._worker = worker

    def __len__(self) -> int:
        return 1

    def not_knowing(self, request: type) -> list[str]:
        return []

    def ask(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply]:
        with full_messages():
            replies = [cast(Reply, self._worker.answer(request)) for request in requests]
        check_exhausted(replies)
        return replies

    def ask_knowing(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply | None]:
        return [*self.ask(requests, reply)]

    def salvage(self, requests: Sequence[object], reply: type[Reply]) -> list[Reply | None]:
        try:
            return [*self.ask(requests, reply)]
        except (DisciplineError, ProblemError):
            return [None]

    def gather(self) -> None:
        """The worker is always there."""

    def pin(self, identity: Identity) -> None:
        """No other worker can join."""

    def dismiss(self, goodbye: Goodbye) -> None:
        self._worker.answer(goodbye)
