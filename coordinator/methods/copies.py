"""The master's side of consensus methods, where each discipline copies the shared variables.

The *responses* of all disciplines form one vector, one discipline after another: its copies, its
contributions to the links and, if that has a target too, its objective. A method drives the copies
to consensus, by targets or by prices. `Copies` keeps the *design*, the current point of the
original problem, and computes the original problem's KKT residuals there.
"""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from coopt.coordinator.methods.verification import verified
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.sqp_steps import SqpSteps
from coopt.numerics.master.steps import Iteration, iteration_of
from coopt.numerics.methods import copy_messages as c
from coopt.numerics.nlp.assembler import BadReply, IndexMap, check
from coopt.numerics.nlp.measures import RUNNING, Merit, largest, residual_merit, total
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.qp import design_errors, excess
from coopt.numerics.nlp.start import Start
from coopt.numerics.nlp.termination import optimality, reached
from coopt.records import record

# Verify a design once its error is within this factor of the tolerance, since multipliers fitted to
# the design may lower the error by about that much.
VERIFY_FACTOR = 3.0
UNBOUNDED = "the problem seems unbounded: a bound or a constraint may be missing"

Run = Generator[Iteration, None, tuple[str, str]]
Split = Callable[[Floats], tuple[Floats, ...]]


class Unsolved(Undefined):
    """A subproblem has no solution: `ending` is "infeasible", "unbounded" or "failed"."""

    def __init__(self, who: str, ending: str, failure: str) -> None:
        self.ending = ending
        super().__init__(
            {
                "infeasible": f"{who}: its own constraints cannot be met near this design, "
                "whatever the shared variables are",
                "unbounded": f"{who}: its subproblem is unbounded",
            }.get(ending, f"{who}: its subproblem could not be solved")
            + (f" ({failure})" if failure else "")
        )

    @property
    def outcome(self) -> tuple[str, str]:
        return "infeasible" if self.ending == "infeasible" else "failed", str(self)


@record
class Solved:
    """The solutions of all subproblems. `gradient` and `responses` are indexed by response."""

    values: Floats
    noise: Floats
    gradient: Floats
    hessians: list[Floats]
    responses: Floats
    move: float


@record
class Trial:
    """A point of the original problem."""

    length: float
    shared: Floats
    merit: Merit
    links: Floats
    longest: float  # the greatest length that the local variables' bounds allow


class Copies:
    """Asks the workers to solve subproblems, and keeps and verifies the design.

    For each response, `entry` is its index among the shared entries, then the link rows, then the
    disciplines' objectives. `owner` is its discipline, and `start` its initial value.
    """

    def __init__(self, prepared: Preparation, *, objectives: bool = False) -> None:
        self.prepared, self.assembler, region = prepared, prepared.assembler, prepared.region
        self.termination = prepared.new_termination()
        self._dropped = 0 if objectives else 1
        vectors = region.lower, region.upper, region.unit, prepared.shares[:, None]
        replies = self.assembler.ask(
            lambda index_map: c.ListCopies(*(v[index_map.shared, 0] for v in vectors)),
            c.CopiesListed,
        )
        self._owned: dict[IndexMap, range] = {}
        entries: list[Indices] = []
        starts = []
        for index_map, reply in zip(self.assembler.index_maps, replies, strict=True):
            self._owned[index_map] = range(len(entries), len(entries) + len(reply.copies))
            for copy in reply.copies:
                links = self.assembler.shared + _taken(index_map, index_map.links, copy.links)
                objective = [self.assembler.shared + self.assembler.links + len(entries)]
                own = np.concatenate(
                    [_taken(index_map, index_map.shared, copy.shared), links, objective]
                )
                entries.append(own[: len(own) - self._dropped])
                starts.append(check(index_map, copy.responses, own.shape)[: len(entries[-1])])
        if len(entries) != len(prepared.declarations):
            raise BadReply(
                self.assembler.index_maps[-1].name, "copies that are not one for each discipline"
            )
        sizes = [len(own) for own in entries]
        self.places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.entry, self.start = np.concatenate(entries), np.concatenate(starts)
        self.is_copy = self.entry < self.assembler.shared
        self.is_link = ~self.is_copy & (self.entry < self.assembler.shared + self.assembler.links)
        self.link = self.entry[self.is_link] - self.assembler.shared
        first = self.attempt(1.0, prepared.start.point)
        if first is None or self.hold(first, np.zeros((self.assembler.links, 1))) is None:
            raise NoAnswer(self.assembler.last_failure)

    def solve(self, request: Callable[[Split], object], *, hessians: bool) -> Solved:
        """Have every worker solve its subproblems. Raises `Unsolved`.

        `request` builds one worker's request. Its argument is a function that splits a vector of
        all responses into one array for each of that worker's disciplines.
        """

        def split(index_map: IndexMap) -> Split:
            return lambda vector: tuple(vector[self.places[k]] for k in self._owned[index_map])

        found: list[c.CopySolution] = []
        replies = self.assembler.ask(lambda index_map: request(split(index_map)), c.CopiesSolved)
        for index_map, reply in zip(self.assembler.index_maps, replies, strict=True):
            if reply.ending != "solved":
                raise Unsolved(reply.discipline or index_map.name, reply.ending, reply.failure)
            if len(reply.solutions) != len(self._owned[index_map]):
                raise BadReply(index_map.name, "solutions that are not one for each discipline")
            for k, solution in zip(self._owned[index_map], reply.solutions, strict=True):
                size = len(self.places[k])
                check(index_map, np.array([solution.value, solution.noise, solution.move]), (3,))
                check(index_map, solution.gradient, (size,))
                check(index_map, solution.hessian, (size, size) if hessians else (0,))
                responses = check(index_map, solution.responses, (size + self._dropped,))
                found.append(replace(solution, responses=responses[:size]))
        return Solved(
            np.array([one.value for one in found]),
            np.array([one.noise for one in found]),
            np.concatenate([one.gradient for one in found]),
            [one.hessian for one in found],
            np.concatenate([one.responses for one in found]),
            sum(one.move for one in found),
        )

    def mean(self, by_response: Floats) -> Floats:
        """Average over the disciplines: a column indexed by shared entry, then by link row."""
        size = self.assembler.shared + self.assembler.links
        sums, counts = (np.bincount(self.entry, w, size)[:size] for w in (by_response, None))
        return np.asarray(sums / np.maximum(counts, 1))[:, None]

    def attempt(self, length: float, shared: Floats) -> Trial | None:
        """Evaluate a trial point, or return None if that fails.

        Its local variables are the fraction `length` of the way from the design to the latest
        solutions.
        """
        assembler, region = self.assembler, self.prepared.region
        shared = np.clip(shared, region.lower, region.upper)
        replies = assembler.ask(
            lambda index_map: c.TryCopies(length, shared[index_map.shared, 0]), c.CopiesTried
        )
        if assembler.failed([reply.tried.failure for reply in replies]):
            return None
        links = assembler.sum_links([reply.tried.links for reply in replies])
        own = residual_merit(excess(links, region), 0.0)
        merit = total([own, assembler.total([reply.tried.merit for reply in replies])])
        return Trial(length, shared, merit, links, min(reply.longest for reply in replies))

    def hold(
        self, trial: Trial, link_multipliers: Floats, barrier: float = 0.0
    ) -> Iteration | None:
        """Accept the last trial point as the design, or return None if its derivatives fail.

        Its KKT residuals use the subproblems' multipliers.
        """
        assembler, region = self.assembler, self.prepared.region
        replies = assembler.ask(
            lambda index_map: c.HoldCopies(link_multipliers[index_map.links, 0]), c.CopiesHeld
        )
        held = [reply.linearised for reply in replies]
        if assembler.failed([one.failure for one in held]):
            return None
        gradient = assembler.sum_shared([one.gradient for one in held])
        uncertainty = assembler.sum_uncertainty([one.uncertainty for one in held])
        own = design_errors(
            region, trial.shared, trial.links, link_multipliers, gradient, uncertainty=uncertainty
        )
        errors = total([own, assembler.total([one.errors for one in held])])
        self.design = Iteration(
            trial.shared, trial.links, link_multipliers, trial.merit, errors, barrier, trial.length
        )
        self._verified = False
        return self.design

    def newton_step(self) -> None:
        """Move the design by an SQP step on the original problem, if one is acceptable."""
        steps = SqpSteps(
            self.assembler, self.prepared.region, Start(self.design.variables), self.termination
        )
        if steps.refresh():  # now with the links' curvature too
            steps.advance()
        self.design, self._verified = iteration_of(steps), False

    def verify(self) -> Iteration:
        """The design with multipliers estimated afresh, marked `final` if it is optimal."""
        if not self._verified:
            found = verified(self.prepared, self.design.variables)
            self.design = replace(found, barrier=self.design.barrier, length=self.design.length)
            self._verified = True
        return self.design

    def verified_if_near(self, *, suspected: bool = False) -> Iteration:
        """The design, verified first if it is feasible and `suspected` or nearly optimal."""
        errors = self.design.errors
        level = (
            VERIFY_FACTOR * self.termination.target(self.design.merit, errors) + errors.uncertainty
        )
        if self.termination.feasible(errors) and (suspected or optimality(errors) <= level):
            return self.verify()
        return self.design

    def has_run_away(self) -> bool:
        return bool(self.design.errors.runaway) or largest(self.design.variables) > RUNNING

    def conclude(self, why: str, note: str = "", leeway: float = 0.0) -> Run:
        """End at the design: as optimal if it is verified, and otherwise for the reason `why`.

        A feasible design is acceptable if its optimality error is within the user's `leeway`.
        """
        if not self._verified:
            yield self.verify()
        design = self.design
        if design.final:
            return (
                "optimal",
                f"the optimality conditions hold to {self.termination.tolerance:g}{note}",
            )
        errors = design.errors
        near = self.termination.acceptable_at_a_stall(design.merit, errors)
        near |= self.termination.feasible(errors) and optimality(errors) <= leeway
        return "acceptable" if near else "failed", f"{why}, at {reached(errors)}{note}"


def _taken(index_map: IndexMap, own: Indices, places: Indices) -> Indices:
    if places.ndim != 1 or not ((places >= 0) & (places < len(own))).all():
        raise BadReply(index_map.name, "copies of entries that it does not have")
    return own[places]
