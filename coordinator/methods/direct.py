"""The method `direct`: the undecomposed interior-point method, as a reference for the others.

DeMiguel and Nogales, "On the relationship between bilevel decomposition algorithms and direct
interior-point methods", section 2. One worker in this process has every discipline, and factorises
the whole Newton matrix (2.7). The master only relays the iterates.
"""

from collections.abc import Generator
from dataclasses import dataclass

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.methods.direct_messages import Advanced, AdvanceWhole, PoseWhole


class Direct:
    @dataclass(frozen=True)
    class Options:
        """`direct` has no options."""

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._prepared = prepared

    def run(self) -> Generator[Iteration, None, Ending]:
        prepared, assembler = self._prepared, self._prepared.assembler
        request: object = PoseWhole(
            prepared.region, prepared.start, prepared.new_termination(), prepared.newton
        )
        while True:
            (reply,) = assembler.tell(request, Advanced)
            assembler.last_failure = reply.last_failure
            if isinstance(reply.outcome, Ending):
                return reply.outcome
            yield reply.outcome
            request = AdvanceWhole()

    def snapshot(self) -> None:
        return None
