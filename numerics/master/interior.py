"""The master's half of the interior-point iteration, on whichever model the workers have posed.

One iteration is DeMiguel and Nogales' one-step decomposition, (2.15) to (2.17), inside Wächter and
Biegler's filter line search. It takes three rounds: `Linearise`, `Substitute` and `Try`.
"""

from collections.abc import Callable

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.line_search import NEGLIGIBLE_STEP, FilterEntry, LineSearch, SearchStart
from coopt.numerics.master.newton_system import FIRST_SHIFT, NewtonSystem
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import Assembler, BadReply, IndexMap
from coopt.numerics.nlp.measures import Merit, total
from coopt.numerics.nlp.primal_dual import PrimalDual
from coopt.numerics.nlp.termination import Termination

# λ_max of Wächter and Biegler: larger least-squares multipliers are not believed.
MAX_ESTIMATE = 1e3
# No step moves a variable by more than this many times its size, however flat the model is.
MAX_MOVE = 1e3
# A scaled curvature that is no rounding.
CLEARLY = 1.0
# This many steps in a row, each this short, are jammed against bounds, and restoration does better.
JAMMED, JAMMED_LENGTH = 8, 1e-3
# A step that is cut to this share has overshot, as one from a nearly singular Hessian does, so the
# next is damped. The damping rises by at most this factor, and decays after each full step.
OVERSHOT, MAX_DAMPING_RISE, DECAY, RESTORING_DECAY = 0.1, 100.0, 0.1, 0.25


class InteriorSteps:
    """`unknowns` have been started, at a point where the workers report `merit`."""

    def __init__(
        self,
        assembler: Assembler,
        unknowns: PrimalDual,
        merit: Merit,
        barrier: Barrier,
        termination: Termination,
    ) -> None:
        self.assembler, self.unknowns, self.barrier, self.termination = (
            assembler,
            unknowns,
            barrier,
            termination,
        )
        self.merit = self._trial = total([merit, unknowns.merit(0.0)])
        self.system = NewtonSystem(assembler, unknowns)
        self.search = LineSearch(self.merit.infeasibility, restoring=bool(unknowns.penalty))
        self.least_shift = 0.0
        self.length = 0.0  # of the last step
        self.least_length = 0.0  # of that and of its bounds' multipliers' step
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

    @property
    def bends_down(self) -> bool:
        """Whether the model has clearly negative curvature here, so that this is no minimum."""
        return self.system.is_nonconvex(self.barrier.value, max(self.least_shift, CLEARLY))

    def level(self, merit: Merit) -> FilterEntry:
        barrier = self.barrier.value * merit.barrier
        if self.unknowns.penalty:
            return FilterEntry(0.0, 0.5 * self.unknowns.penalty * merit.squares + barrier)
        return FilterEntry(merit.infeasibility, merit.objective + barrier)

    def linearise(self, move: m.Move | None = None, factor: m.Factor | None = None) -> bool:
        """Take derivatives, after the `move` if any. False if a discipline has none there."""
        assembler, unknowns = self.assembler, self.unknowns
        if move is not None:
            unknowns.move(move)
        factor = factor or m.Factor(self.least_shift)
        multipliers = unknowns.iterate.multipliers[:, 0]
        replies = assembler.ask(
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
        step_info = self.system.estimate() if self.errors.rows else None
        believed = step_info is not None and step_info.multiplier <= MAX_ESTIMATE
        return self.linearise(m.Move(0.0, 1.0, 0.0, self.barrier.value) if believed else None)

    def advance(self) -> bool:
        """Take one step. False if none is acceptable."""
        merit = self.merit
        if self.short_steps >= JAMMED:
            self.short_steps = 0
            if not (
                self.unknowns.penalty
                or self.unknowns.price
                or self.termination.feasible(self.errors)
            ):
                return False
        violation = 0.0 if self.unknowns.penalty else merit.worst
        target = self.termination.target(self.merit, self.errors)
        if self.barrier.update(self.errors, violation, self.least_length, target, self.stuck):
            self.search.filter = []
        elif self.stuck:
            self.stuck = False
            return False
        step_info = self.system.step(self.barrier.value)
        if step_info is None:
            return False
        self._step_info = self._marked = step_info
        if step_info.size <= NEGLIGIBLE_STEP:  # section 3.9: it may still mend the multipliers
            before = self.errors
            moved = self.attempt(step_info.primal) is not None and self.accept(step_info.primal)
            if not moved:
                self.revert()
            self.stuck = self.errors.stationarity > 0.5 * before.stationarity
            return moved
        self.stuck = False
        noise = 2 * self.errors.noise
        length = longest(step_info.primal, step_info.size)
        return self._walk(
            SearchStart(self.level(self.merit), step_info.slope, length, step_info.size, noise)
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
        return longest(step_info.primal, step_info.size)

    def accept(self, length: float) -> bool:
        self._damp(length / longest(self._step_info.primal, self._step_info.size))
        move = self._move(length)
        if not self.linearise(move):
            return False
        self.merit, self.length = self._trial, length
        self.least_length = min(length, move.bounds)
        self.short_steps = self.short_steps + 1 if length < JAMMED_LENGTH else 0
        return True

    def _walk(self, start: SearchStart) -> bool:
        return self.search.search(self, start) is not None

    def _move(self, length: float) -> m.Move:
        return m.Move(length, length, self._step_info.dual, self.barrier.value)

    def _damp(self, share: float) -> None:
        """Levenberg and Marquardt's damping follows the `share` of a step that could be taken."""
        if self.unknowns.penalty:
            self.least_shift *= RESTORING_DECAY if share >= 1 else 1 / share
        elif share < OVERSHOT and not self.unknowns.price:
            shift = max(self.system.factor.shift, FIRST_SHIFT)
            self.least_shift = shift * min(0.5 / share, MAX_DAMPING_RISE)
        elif share >= 1:
            self.least_shift *= DECAY if self.least_shift > FIRST_SHIFT else 0.0

    def revert(self) -> None:
        self.assembler.tell(m.Revert(), m.Done)
        self.unknowns.revert()
        self._step_info = self._marked


def longest(length: float, size: float) -> float:
    """What may be taken of that `length` of a step of this relative `size`."""
    return min(length, MAX_MOVE / max(size, 1.0))


def posed(assembler: Assembler, request: Callable[[IndexMap], object]) -> tuple[Merit, Floats]:
    """Pose a model at a point where the disciplines are known to have answers."""
    answer = assembler.evaluate(request)
    if answer is None:
        raise NoAnswer(assembler.last_failure)
    return answer


class NoAnswer(Exception):
    """A discipline has no answer at a point that the run cannot do without."""
