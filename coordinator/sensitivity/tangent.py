"""The master's half of the sensitivity equations (numerics/worker/tangent.py).

They are solved by the Schur system, as a Newton step is, and cost no run of any model.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.schur_system import Inertia, SchurSystem
from coopt.numerics.nlp.active_set import ActiveSet
from coopt.numerics.nlp.assembler import check
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.messages import Reduction
from coopt.protocol import sensitivity as s
from coopt.protocol.values import Named
from coopt.records import record

# δ keeps a discipline regular where only a link holds its variables. Refinement takes it out again.
SHIFT = 1e-8
# The regularisations to try in turn, and whether to look carefully for rigid rows.
ATTEMPTS = ((SHIFT, False), (0.0, False), (SHIFT, True))
# Relative residuals: refine down to the first, and distrust a solution above the second.
REFINED, TRUSTED = 1e-12, 1e-6
# The rounding of scaled residuals at the optimum.
ROUNDING = 1e-13
MAX_REFINEMENTS = 12
# Limits that still change sides after this many solutions are going round in a cycle.
MAX_REVISIONS = 10


@record
class Derivative:
    shared: Floats  # of the free entries, scaled
    local: dict[str, Named]
    one_sided: bool


class Tangent:
    """`active` is of the free shared entries, then the links, whose `multipliers` are given."""

    def __init__(self, prepared: Preparation, active: ActiveSet, multipliers: Floats) -> None:
        self._assembler, self._active, self._multipliers = prepared.assembler, active, multipliers
        self._system = SchurSystem(self._assembler)
        self._shared = shared = self._assembler.shared
        self._places = [np.r_[m.shared, m.links + shared] for m in self._assembler.index_maps]
        self._factored: tuple[float, bool] | None = None

    def settle(self) -> None:
        """Sort the doubtful limits by Newton's step to the exact optimum, where μ is 0."""
        active, shared = self._active, self._shared
        for _ in range(MAX_REVISIONS):
            limits = active.closing()[:, 0]
            shed = ~active.held[shared:, 0] * -self._multipliers
            if not self._solved(limits, shed, settling=True):
                break
            moves, repricing = self._outcome()
            repricing[:shared] -= active.first_prices[:shared]
            if not self._revised("settle", active.settle(moves, repricing))[0]:
                return
        active.reset()
        self._revised("reset", True)

    def derivative(self, limits: Floats) -> Derivative | None:
        """For the last `Perturb`, as the master's `limits` rise. None if there is no solution."""
        for _ in range(MAX_REVISIONS):
            solved = self._solved(limits, 0 * self._multipliers, settling=False)
            if self._factored is None:
                break
            moves, repricing = self._outcome()
            switched, weak = self._active.follow(moves - limits[:, None], repricing, self._size)
            changed, replies = self._revised("follow", switched)
            if not changed:
                local = {name: own for reply in replies for name, own in reply.local.items()}
                weak = weak or any(reply.weak for reply in replies)
                return Derivative(moves[: self._shared, 0], local, weak) if solved else None
        return None

    def complement(self) -> tuple[Floats | None, bool]:
        """The sum of the Schur complements, with every shared entry free, and the active links and
        the rigid rows after them. Also whether a weakly active limit was left out."""
        self._active.release_weak()
        weak = self._active.weak.any() | any(r.weak for r in self._revised("release", True)[1])
        unknown = np.r_[np.ones(self._shared, bool), self._active.held[self._shared :, 0]]
        for shift in (0.0, SHIFT):
            reductions = self._reductions(unknown, shift, careful=True)
            if not any(reduction.singular for reduction in reductions):
                self._system.factor(reductions, np.zeros((len(unknown), 1)), 1.0)
                kept = np.r_[unknown, np.ones(self._system.order - len(unknown), bool)]
                return self._system.matrix()[np.ix_(kept, kept)], bool(weak)
        return None, bool(weak)

    def _solved(self, limits: Floats, multipliers: Floats, settling: bool) -> bool:
        held, shared = self._active.held[:, 0], self._shared
        unknown = np.r_[~held[:shared], held[shared:]]
        known = np.r_[(held * limits)[:shared], multipliers]
        target = np.r_[np.zeros(shared), limits[shared:]]
        return any(
            self._refined(known, target, unknown, settling) <= TRUSTED
            for _ in self._factorisations(unknown)
        )

    def _factorisations(self, unknown: Floats) -> Iterator[None]:
        """The one in hand, if any, and then the others."""
        if (first := self._factored) is not None:
            yield
        for shift, careful in (attempt for attempt in ATTEMPTS if attempt != first):
            reductions = self._reductions(unknown, shift, careful)
            rows = np.arange(len(unknown)) >= self._shared
            diagonal = np.where(rows, unknown - 1.0, np.where(unknown, shift, 1.0))
            regular = (
                self._system.factor(reductions, diagonal[:, None], 1.0) is not Inertia.SINGULAR
            )
            self._factored = (shift, careful) if regular else None
            if regular:
                yield

    def _reductions(self, unknown: Floats, shift: float, careful: bool) -> list[Reduction]:
        requests = [s.FactorActive(1.0 * unknown[at], shift, careful) for at in self._places]
        return self._assembler.team.ask(requests, Reduction)

    def _refined(self, known: Floats, target: Floats, unknown: Floats, settling: bool) -> float:
        """Solve by iterative refinement, and return the relative residual."""
        team, system = self._assembler.team, self._system
        replies = team.ask([s.Aim(known[at], settling) for at in self._places], s.Missed)
        self._solution, first, before = known, None, np.inf
        for refinement in range(MAX_REFINEMENTS + 1):
            self._response = np.zeros_like(known)
            for index_map, at, reply in zip(
                self._assembler.index_maps, self._places, replies, strict=True
            ):
                self._response[at] += check(index_map, reply.response, at.shape)
            own = (target - self._response) * unknown
            worst = max(largest(own), *(reply.residual for reply in replies))
            self._size = max(largest(self._solution), *(reply.size for reply in replies))
            first = first or worst
            error = max(worst - settling * ROUNDING, 0.0) / (first or 1.0)
            stalled = refinement > 1 and worst > 0.5 * before
            if error <= REFINED or stalled or refinement == MAX_REFINEMENTS:
                break
            step = system.solve(system.summed(own, [reply.remainder for reply in replies]))
            if not np.isfinite(step).all():
                return np.inf
            self._solution, before = self._solution + step[: len(known)] * unknown, worst
            replies = team.ask([s.Improve(step[at]) for at in system.places], s.Missed)
        return error

    def _outcome(self) -> tuple[Floats, Floats]:
        """The moves of the shared entries and the links, and of their prices."""
        shared, solution, response = self._shared, self._solution, self._response
        moves = np.r_[solution[:shared], response[shared:]]
        return moves[:, None], np.r_[response[:shared], -solution[shared:]][:, None]

    def _revised(
        self, how: Literal["settle", "follow", "reset", "release"], switched: bool
    ) -> tuple[bool, list[s.Revised]]:
        size = self._size if how == "follow" else 0.0
        replies = self._assembler.tell(s.Revise(how, size), s.Revised)
        if changed := switched or any(reply.changed for reply in replies):
            self._factored = None
        return changed, replies
