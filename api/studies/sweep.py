"""Solves or analyses a list of cases, each from its finished neighbours."""

import contextlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from coopt.calls import Call
from coopt.coordinator.cases.case import Blend, Case, digest
from coopt.coordinator.cases.changes import are_limits
from coopt.coordinator.cases.names import spelt
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import counted
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed
from coopt.studies.casebook import Casebook, with_those_not_run
from coopt.studies.prediction import predicted
from coopt.studies.spacing import Spacing
from coopt.studies.study import Study, plain_changes
from coopt.studies.summary import cell, tally
from coopt.studies.table import changed

Changes = Mapping[Any, Any]
Cases = Mapping[Any, Iterable[Any]] | Iterable[Changes]

_TITLED = 3  # the changes that a line of progress names


def run_sweep(call: Call, cases: Cases, common: Case) -> Study:
    """`common` holds the task, the changes to every case, and the start of the first."""
    return _Sweep(call, _listed(cases), common).study()


class _Sweep:
    def __init__(self, call: Call, cases: list[dict[Any, Any]], common: Case) -> None:
        self._call, self._cases, self._common = call, cases, common
        self._changes = [_merged(common.changes, case) for case in cases]
        self._results: dict[int, Result] = {}
        self._book = Casebook(call, self._so_far)

    def study(self) -> Study:
        self._call.check(self._common.changes)
        for row, changes in enumerate(self._changes):
            try:
                self._call.check(changes)
            except ProblemError as error:
                raise ProblemError(f"{error} (in case {row})") from None
        self._call.settings.budget.study = digest(list(map(plain_changes, self._cases)))
        return self._book.conduct(self._work)

    def _work(self) -> None:
        spacing = Spacing(self._cases)
        finished: dict[object, list[int]] = {}  # the latest first
        for done, row in enumerate(spacing.order(), 1):
            peers = finished.setdefault(self._family(row), [])
            case = replace(self._common, changes=self._changes[row])
            shown = itertools.islice(changed(self._cases[row]), _TITLED)
            values = listed(f"{name}={cell(value)}" for name, value in shown) or "no change"
            title, left = f"{done} of {len(self._cases)} ({values})", len(self._cases) - done
            for start in self._starts(spacing, row, peers) if peers else [case.start]:
                result = self._book.run(replace(case, start=start), title, left)
                self._results[row] = result
                has_failed = self._has_failed(row, start, result)
                if result.status != "failed" and not (has_failed and isinstance(start, Blend)):
                    break
            if result.success and not has_failed:
                peers.insert(0, row)

    def _family(self, row: int) -> object:
        """Cases of one family may start from one another.

        An analysis holds the variables where they start. So it may take them only from a case that
        has fixed the same ones, and moved the same bounds.
        """
        if self._common.task == "solve":
            return None
        changes = plain_changes(self._cases[row])
        return frozenset(
            (repr(change["name"]), repr(change["value"]) * are_limits(change["value"]))
            for change in changes
        )

    def _starts(self, spacing: Spacing, row: int, peers: list[int]) -> list[Any]:
        """If a model fails at a predicted design, the nearest real one is tried."""
        nearest = spacing.nearest(row, peers)
        if self._common.task == "analyse":  # a blend's rounding would move what is held
            return [self._results[nearest]]
        line = spacing.line(row, nearest, peers)
        start = predicted([self._results[peer] for peer in line], list(line.values()))
        return [start, self._results[nearest]] if isinstance(start, Blend) else [start]

    def _has_failed(self, row: int, start: object, result: Result) -> bool:
        """Now, or before the study was resumed.

        A case whose model failed is tried again then. Were others to start from it, they would be
        new cases, and be solved again. So a failure is marked in the run folder.
        """
        failed = result.status == "failed" and not self._call.stopped
        if not self._call.folder:
            return failed
        key = [self._common.task, plain_changes(self._changes[row]), isinstance(start, Blend)]
        mark = Path(self._call.folder, "failed", digest(key))
        if failed:
            with contextlib.suppress(OSError):
                mark.parent.mkdir(exist_ok=True)
                mark.touch()
        return failed or mark.exists()

    def _so_far(self) -> Study:
        results = with_those_not_run(self._results, len(self._cases))
        return Study(
            "sweep",
            self._cases,
            results,
            message=f"{counted(len(results), 'case')}: {tally(results)}",
            task=self._common.task,
            changes=dict(self._common.changes),
        )


def _listed(cases: Cases) -> list[dict[Any, Any]]:
    """A dict of lists is their grid, in which the last name changes fastest."""
    if isinstance(cases, Mapping):
        axes = {name: _values(name, values) for name, values in cases.items()}
        grid = itertools.product(*axes.values()) if axes else ()
        found = [dict(zip(axes, values, strict=True)) for values in grid]
    elif isinstance(cases, Iterable) and not isinstance(cases, str | bytes):
        found = []
        for case in cases:
            if not isinstance(case, Mapping):
                raise ProblemError(
                    f"case {len(found)} is {case!r}, not a dict of changes by name. Of a "
                    'DataFrame, give its to_dict("records")'
                )
            found.append(dict(case))
    else:
        raise ProblemError(f"cases takes a dict of lists, or a list of changes, not {cases!r}")
    if not found:
        raise ProblemError("the sweep has no case")
    return found


def _values(name: object, values: Any) -> list[Any]:
    is_one = isinstance(values, str | bytes | Mapping) or getattr(values, "ndim", 1) == 0
    if is_one or not isinstance(values, Iterable):
        raise ProblemError(
            f"a sweep takes a list of values for {spelt(name)}, not {values!r}: what all cases "
            "have in common goes in changes"
        )
    if not (found := list(values)):
        raise ProblemError(f"the sweep has no case, since {spelt(name)} has no value")
    return found


def _merged(common: Changes, own: Changes) -> dict[Any, Any]:
    """A case's own change wins, but for a side of the limits that it leaves out."""
    both = (n for n in own if are_limits(own[n]) and are_limits(common.get(n)))
    return {**common, **own, **{name: {**common[name], **own[name]} for name in both}}
