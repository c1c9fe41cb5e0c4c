"""Makes one result of a search: its incumbent, its verdict, and the costs of every relaxation."""

import math
from dataclasses import replace
from typing import Any

from coopt.coordinator.choices.tree import Tree
from coopt.coordinator.result import Result
from coopt.coordinator.results.outline import Row
from coopt.coordinator.results.wording import counted
from coopt.protocol.counts import added


class Account:
    """The relaxations' histories end to end, and the sums of their costs."""

    def __init__(self) -> None:
        self.nodes = self._rounds = self._bytes = 0
        self.history: list[Row] = []
        self.described = Result("", "")  # any relaxation that tells the problem and the versions
        self._lowest, self._highest = math.inf, -math.inf
        self._evaluations: dict[str, Any] = {}
        self._seconds: dict[str, float] = {}
        self._disciplines: dict[str, float] = {}
        self._workers: dict[str, dict[str, float]] = {}

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def travel(self) -> float:
        """The range of the objectives that were met."""
        return max(self._highest - self._lowest, 0.0)

    def numbered(self, row: Row) -> Row:
        """A row of the relaxation in hand, as one of the search."""
        return row | {
            "iteration": len(self.history) + row["iteration"],
            "rounds": self._rounds + row["rounds"],
            "seconds": self._seconds.get("total", 0.0) + row["seconds"],
            "node": self.nodes,
        }

    def add(self, result: Result) -> None:
        self.history += [self.numbered(row) for row in result.history]
        for value in (row["objective"] for row in result.history):
            if value is not None and math.isfinite(value):
                self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        if result.versions and not self.described.versions:
            self.described = result
        self.nodes += 1
        self._rounds, self._bytes = self._rounds + result.rounds, self._bytes + result.bytes
        for name, calls in result.evaluations.items():
            known = self._evaluations.get(name, {})
            self._evaluations[name] = {kind: known.get(kind, 0) + n for kind, n in calls.items()}
        seconds = dict(result.timing)
        self._disciplines = added(self._disciplines, seconds.pop("disciplines", {}))
        for own in map(dict, seconds.pop("workers", ())):
            names = own.pop("disciplines")
            self._workers[names] = added(self._workers.get(names, {}), own)
        self._seconds = added(self._seconds, seconds)

    def costs(self) -> dict[str, Any]:
        workers = [{"disciplines": names, **own} for names, own in self._workers.items()]
        return {
            "iterations": self.iterations,
            "rounds": self._rounds,
            "bytes": self._bytes,
            "history": list(self.history),
            "evaluations": dict(self._evaluations),
            "timing": {**self._seconds, "workers": workers, "disciplines": self._disciplines},
        }


def outcome(tree: Tree | None, account: Account, stop: tuple[str, str] | None) -> Result:
    """`stop` is the status and the message of a search that was cut short."""
    if tree is None or not account.history:
        status, message = stop or ("failed", tree.unsolved[0][1] if tree and tree.unsolved else "")
        return Result(status, message, **account.costs())
    solved = counted(account.nodes, "relaxation")
    warnings: list[str] = []
    if stop:
        found = "This is the best" if tree.incumbent else "There is no feasible"
        status, cause = stop[0], stop[1].removesuffix(", at the last accepted design")
        message = f"{cause}. {found} design from the catalogue so far, after {solved}"
    else:
        status, message = _verdict(tree, solved, warnings)
    if tree.is_multimodal:
        warnings.append(
            "the relaxations have several local minima, so their bound may hide a better design"
        )
    described = account.described
    design = tree.incumbent or (tree.rejected if status == "infeasible" else None)
    if design is None:
        outline = {key: value for key, value in described.problem.items() if key != "binding"}
        design = Result("", "", versions=described.versions, problem=outline, violations=[])
    # The limits are those of the whole search, which a relaxation with no choice left has fixed.
    whole = tree.relaxation.problem if tree.relaxation else {}
    limits = {"shared": whole["shared"]} if "shared" in whole else {}
    result = replace(
        design,
        status=status,
        message=message,
        problem=design.problem | limits,
        feasible=tree.incumbent is not None,
        warnings=[*(design.warnings or ()), *warnings],
        bound=tree.bound if math.isfinite(tree.bound) else None,
        best=None,
        **account.costs(),
    )
    result.best = replace(result, history=[]) if result.feasible else None
    return result


def _verdict(tree: Tree, solved: str, warnings: list[str]) -> tuple[str, str]:
    best = tree.incumbent
    if unsolved := [message for bound, message in tree.unsolved if tree.can_improve(bound)]:
        count = f"{len(unsolved):,} of {solved} could not be solved"
        if not best:
            return "failed", f"no design from the catalogue was found, and {count}: {unsolved[0]}"
        warnings.append(f"a better design may exist, since {count}: {unsolved[0]}")
        status = "acceptable" if best.success else "failed"
        return status, "the best design from the catalogue that was found, but the search has holes"
    if not best:
        cause = f". At this one, {tree.rejected.message}" if tree.rejected else ""
        relaxed = tree.relaxation is not None and tree.relaxation.status == "infeasible"
        but = "nor is one between its values" if relaxed else f"as {solved} show"
        return "infeasible", f"no design from the catalogue is feasible, {but}{cause}"
    proved = f"no design from the catalogue is better, as {solved} show"
    if best.status != "optimal" or tree.doubt:
        return "acceptable", f"{proved}, but {tree.doubt or best.message}"
    return "optimal", f"{proved}, and {best.message}"
