"""What the coordinator keeps of a run at each accepted iterate."""

import json

from coopt.coordinator.result import Result
from coopt.coordinator.results.outline import Row, by_name
from coopt.protocol.values import Named
from coopt.records import record


@record
class RunCheckpoint:
    round: int
    bytes_sent: int
    earlier_rows: int  # the rows of the history that are left out, as the history's file has them
    rows: tuple[Row, ...]  # the rest, up to this iterate's
    shared: Named
    problem: str  # the outline, as JSON: text is the quickest form to store
    solver: bytes | None  # a sealed `MasterState`, if the method can resume exactly

    SCHEMA = "Run: round bytes earlier_rows rows shared problem solver"

    def result(self, status: str, message: str) -> Result:
        """The design, as far as the coordinator alone knows it."""
        problem, last = json.loads(self.problem), self.rows[-1]
        return Result(
            status,
            message,
            last["objective"],
            self.shared,
            iterations=last["iteration"],
            rounds=self.round,
            bytes=self.bytes_sent,
            history=[by_name(row, problem) for row in self.rows],
            problem=problem,
        )
