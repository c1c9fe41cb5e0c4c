"""Solves from a space-filling sample of starts, and groups those that reach the same optimum."""

from dataclasses import replace

from coopt.calls import Call
from coopt.coordinator.cases.case import Case, Sample
from coopt.coordinator.cases.likeness import same_as
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import counted
from coopt.studies.casebook import Casebook, whole_number, with_those_not_run
from coopt.studies.study import Study
from coopt.studies.summary import tally


def run_multistart(call: Call, starts: object, seed: object, common: Case) -> Study:
    count, seed = whole_number(starts, "starts", 1), whole_number(seed, "seed", 0)
    results: dict[int, Result] = {}
    groups: list[list[int]] = []

    def work() -> None:
        for row in range(count):
            case = replace(common, start=Sample(seed, row, count))
            result = results[row] = book.run(case, f"start {row + 1} of {count}", count - row - 1)
            if result.success:
                found = [results[rows[0]] for rows in groups]
                same = call.gathered(lambda s: same_as(result, found, s.team, s.names()))  # noqa: B023
                if same is None:
                    groups.append([])
                groups[-1 if same is None else same].append(row)

    def so_far() -> Study:
        rows = with_those_not_run(results, count)
        ranked = [sorted(group, key=lambda row: rows[row].objective) for group in groups]
        optima = counted(len(groups), "optimum", "optima")
        return Study(
            "multistart",
            [{} for _ in rows],
            rows,
            message=f"{optima} from {counted(count, 'start')}: {tally(rows)}",
            changes=dict(common.changes),
            groups=sorted(ranked, key=lambda group: rows[group[0]].objective),
        )

    call.check(common.changes)
    book = Casebook(call, so_far)
    return book.conduct(work)
