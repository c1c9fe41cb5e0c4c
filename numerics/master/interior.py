"""The master's half of the interior-point iteration, on whichever problem the workers have posed.

One iteration is DeMiguel and Nogales' one-step decomposition, (2.15) to (2.17), inside Wächter and
Biegler's filter line search. It takes three rounds: `Linearise`, `Substitute` and `Try`.

`NewtonSteps`, `RestorationSteps` and `QpSteps` extend it to the original problem, to restoration,
and to the QP of an SQP step.
"""

from collections.abc import Callable

from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.line_search import NEGLIGIBLE_STEP, FilterEntry, LineSearch, SearchStart
from coopt.numerics.master.newton_system import FIRST_REGULARISATION, NewtonSystem
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler, BadReply, IndexMap
from coopt.numerics.nlp.measures import KktResiduals, Merit, total
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.termination import Termination

# λ_max of Wächter and Biegler: discard least-squares multipliers that are larger.
MAX_ESTIMATE = 1e3
# Enter restoration after this many steps in a row that the bounds have cut below this length.
JAMMED, JAMMED_LENGTH = 8, 1e-2
# If the line search cuts a step below this fraction, the Hessian is nearly singular: damp the next.
OVERSHOT = 0.1
# The damping rises by at most this factor in a step, and falls to this fraction after a full one.
MAX_DAMPING_RISE, DAMPING_DECAY = 100.0, 0.1


class InteriorSteps:
    """`unknowns` have been started, at a point where the workers report `merit`.

    `advance` computes a step and runs the line search, which calls back `attempt`, `correct`,
    `accept` and `revert`: this class is a `line_search.Path`.
    """

    constrained = True  # whether the rows are constraints, and not part of the objective
    errors: KktResiduals  # of the iterate, once it is linearised

    def __init__(
        self,
        assembler: Assembler,
        unknowns: PrimalDual,
        merit: Merit,
        barrier: Barrier,
        termination: Termination,
    ) -> None:
        self.assembler, self.unknowns = assembler, unknowns
        self.barrier, self.termination = barrier, termination
        self.merit = self._trial = total([merit, unknowns.merit(0.0)])
        self.system = NewtonSystem(assembler, unknowns)
        self.search = LineSearch(self.merit.infeasibility)
        self.damping = 0.0  # Levenberg and Marquardt's: the least regularisation of the next step
        self.length = 0.0  # of the last step
        self.least_length = 0.0  # the shorter of that and the dual step's length
        self.short_steps = 0
        self.stuck = False  # whether the last step was lost in rounding

    @property
    def variables(self) -> Floats:
        return self.unknowns.variables

    @property
    def multipliers(self) -> Floats:
        return self.unknowns.iterate.multipliers

    @property
    def barrier_value(self) -> float:
        return self.barrier.value

    @property
    def links(self) -> Floats:
        return self.unknowns.at.values

    def level(self, merit: Merit) -> FilterEntry:
        """The filter's pair: the violation θ, and the barrier objective φ."""
        barrier = self.barrier.value * merit.barrier
        return FilterEntry(merit.infeasibility, merit.objective + barrier)

    def linearise(self, move: m.Move | None = None, factor: m.Factor | None = None) -> bool:
        """Take derivatives, after the `move` if any. False if a discipline has none there."""
        assembler, unknowns = self.assembler, self.unknowns
        if move is not None:
            unknowns.move(move)
        factor = factor or m.Factor(self.damping)
        multipliers = unknowns.iterate.multipliers[:, 0]
        replies = assembler.ask_by_places(
            lambda s: m.Linearise(move, multipliers[s.links], factor), m.Linearised
        )
        if assembler.failed([reply.failure for reply in replies]):
            return False
        gradient = assembler.sum_shared([reply.gradient for reply in replies])
        uncertainty = assembler.sum_uncertainty([reply.uncertainty for reply in replies])
        own = unknowns.linearise(gradient, None, uncertainty)
        self.errors = total([own, assembler.total([reply.errors for reply in replies])])
        reductions = []
        for index_map, reply in zip(assembler.index_maps, replies, strict=True):
            if reply.reduction is None:
                raise BadReply(index_map.name, "no Schur complement")
            reductions.append(reply.reduction)
        self.system.take(factor, reductions)
        return True

    def linearise_with_estimate(self) -> bool:
        """Begin with the least-squares multipliers, where they are moderate (section 3.6)."""
        if not self.linearise(factor=m.Factor(estimating=True)):
            return False
        step_info = (
            self.system.estimate() if self.errors.rows and tuning.on.multiplier_estimate else None
        )
        moderate = step_info is not None and step_info.multiplier <= MAX_ESTIMATE
        return self.linearise(m.Move(0.0, 1.0, 0.0, self.barrier.value) if moderate else None)

    def advance(self) -> bool:
        """Update μ, compute the Newton step, and search along it. False if no step is taken."""
        if self.short_steps >= JAMMED:
            self.short_steps = 0
            if self._needs_restoration():
                return False
        violation = self.merit.worst if self.constrained else 0.0
        target = self.termination.target(self.merit, self.errors)
        if self.barrier.update(self.errors, violation, self.least_length, target, self.stuck):
            self.search.reset()
        elif self.stuck:
            self.stuck = False
            return False
        step_info = self.system.step(self.barrier.value)
        if step_info is None:
            return False
        self._step_info = self._marked = step_info  # `revert` returns to the marked step
        if step_info.size <= NEGLIGIBLE_STEP:  # section 3.9: take a tiny step with no line search
            before = self.errors
            moved = self.attempt(step_info.primal) is not None and self.accept(step_info.primal)
            if not moved:
                self.revert()
            self.stuck = self.errors.stationarity > 0.5 * before.stationarity
            return moved
        self.stuck = False
        noise = 2 * self.errors.noise
        return self._walk(
            SearchStart(
                self.level(self.merit), step_info.slope, step_info.primal, step_info.size, noise
            )
        )

    def attempt(self, length: float, kept: float = 0.0) -> FilterEntry | None:
        unknowns = self.unknowns
        primal = unknowns.ahead(length, kept)
        shared = primal[: unknowns.size, 0]
        answer = self.assembler.evaluate(
            lambda index_map: m.Try(length, shared[index_map.shared], kept)
        )
        if answer is None:
            return None
        unknowns.measure(primal, answer[1])
        self._trial = total([answer[0], unknowns.merit(0.0)])
        return self.level(self._trial)

    def correct(self, length: float) -> float | None:
        step_info = self.system.correct(length, self.barrier.value)
        if step_info is None:
            return None
        self._step_info = step_info
        return step_info.primal

    def accept(self, length: float) -> bool:
        """Move to the trial point that the line search has accepted, and linearise there."""
        self._damp(length / self._step_info.primal)
        move = self._move(length)
        if not self.linearise(move):
            return False
        self.merit, self.length = self._trial, length
        self.least_length = min(length, move.bounds)
        self.short_steps = self.short_steps + 1 if length < JAMMED_LENGTH else 0
        return True

    def revert(self) -> None:
        self.assembler.tell(m.Revert(), m.Done)
        self.unknowns.revert()
        self._step_info = self._marked

    def _walk(self, start: SearchStart) -> bool:
        """Run the line search. `ProjectedSteps`, which `schur` uses, tries a longer step first."""
        return self.search.search(self, start) is not None

    def _move(self, length: float) -> m.Move:
        return m.Move(length, length, self._step_info.dual, self.barrier.value)

    def _needs_restoration(self) -> bool:
        """Asked when the steps have jammed against the bounds."""
        return tuning.on.jam_restoration and not self.termination.feasible(self.errors)

    def _damp(self, taken: float) -> None:
        """Adjust the damping to the fraction of the longest step that could be `taken`."""
        if taken < OVERSHOT and tuning.on.damping:
            used = max(self.system.factor.regularisation, FIRST_REGULARISATION)
            self.damping = used * min(0.5 / taken, MAX_DAMPING_RISE)
        elif taken >= 1:
            self.damping *= DAMPING_DECAY if self.damping > FIRST_REGULARISATION else 0.0


def posed(assembler: Assembler, request: Callable[[IndexMap], object]) -> tuple[Merit, Floats]:
    """Pose a problem at a point where the disciplines are known to have answers."""
    answer = assembler.evaluate(request)
    if answer is None:
        raise NoAnswer(assembler.last_failure)
    return answer


class NoAnswer(Exception):
    """A discipline has no answer at a point that the run cannot do without."""
