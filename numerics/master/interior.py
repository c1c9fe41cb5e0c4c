"""The master's half of the interior-point iteration, on whichever model the workers have posed.

One iteration is DeMiguel and Nogales' one-step decomposition, (2.15) to (2.17), inside Wächter and
Biegler's filter line search. It takes three rounds: `Linearise`, `Substitute` and `Try`.
"""

from collections.abc import Callable

from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.barrier import Barrier
from coopt.numerics.master.line_search import NEGLIGIBLE_STEP, Level, LineSearch, Outlook
from coopt.numerics.master.newton_system import FIRST_SHIFT, NewtonSystem
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import BadReply, Crew, Seat
from coopt.numerics.nlp.measures import Merit, total
from coopt.numerics.nlp.primal_dual import Unknowns
from coopt.numerics.nlp.termination import Stop

# λ_max of Wächter and Biegler: larger least-squares multipliers are not believed.
MOST_ESTIMATE = 1e3
# No step moves a variable by more than this many times its size, however flat the model is.
MOST_MOVE = 1e3
# A scaled curvature that is no rounding.
CLEARLY = 1.0
# This many steps in a row, each this short, are jammed against bounds, and restoration does better.
JAMMED, JAMMED_LENGTH = 8, 1e-3
# A step that is cut to this share has overshot, as one from a nearly singular Hessian does, so the
# next is damped. The damping rises by at most this factor, and decays after each full step.
OVERSHOT, MOST_DAMPING_RISE, DECAY, RESTORING_DECAY = 0.1, 100.0, 0.1, 0.25


class InteriorSteps:
    """`unknowns` have been started, at a point where the workers report `merit`."""

    def __init__(
        self, crew: Crew, unknowns: Unknowns, merit: Merit, barrier: Barrier, stop: Stop
    ) -> None:
        self.crew, self.unknowns, self.barrier, self.stop = crew, unknowns, barrier, stop
        self.merit = self._trial = total([merit, unknowns.merit(0.0)])
        self.system = NewtonSystem(crew, unknowns)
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

    def level(self, merit: Merit) -> Level:
        barrier = self.barrier.value * merit.barrier
        if self.unknowns.penalty:
            return Level(0.0, 0.5 * self.unknowns.penalty * merit.squares + barrier)
        return Level(merit.infeasibility, merit.objective + barrier)

    def linearise(self, move: m.Move | None = None, factor: m.Factor | None = None) -> bool:
        """Take derivatives, after the `move` if any. False if a discipline has none there."""
        crew, unknowns = self.crew, self.unknowns
        if move is not None:
            unknowns.move(move)
        factor = factor or m.Factor(self.least_shift)
        multipliers = unknowns.iterate.multipliers[:, 0]
        replies = crew.ask(lambda s: m.Linearise(move, multipliers[s.links], factor), m.Linearised)
        if crew.failed([reply.failure for reply in replies]):
            return False
        gradient = crew.sum_shared([reply.gradient for reply in replies])
        doubt = crew.sum_uncertainty([reply.uncertainty for reply in replies])
        own = unknowns.linearise(gradient, None, doubt)
        self.errors = total([own, crew.total([reply.errors for reply in replies])])
        reductions = []
        for seat, reply in zip(crew.seats, replies, strict=True):
            if reply.reduction is None:
                raise BadReply(seat.name, "no Schur complement")
            reductions.append(reply.reduction)
        self.system.take(factor, reductions)
        return True

    def linearise_with_estimate(self) -> bool:
        """Begin with the least-squares multipliers, where they are moderate (section 3.6)."""
        if not self.linearise(factor=m.Factor(estimating=True)):
            return False
        reach = self.system.estimate() if self.errors.rows else None
        believed = reach is not None and reach.multiplier <= MOST_ESTIMATE
        return self.linearise(m.Move(0.0, 1.0, 0.0, self.barrier.value) if believed else None)

    def advance(self) -> bool:
        """Take one step. False if none is acceptable."""
        merit = self.merit
        if self.short_steps >= JAMMED:
            self.short_steps = 0
            if not (
                self.unknowns.penalty or self.unknowns.price or self.stop.feasible(self.errors)
            ):
                return False
        violation = 0.0 if self.unknowns.penalty else merit.worst
        target = self.stop.target(self.merit, self.errors)
        if self.barrier.update(self.errors, violation, self.least_length, target, self.stuck):
            self.search.filter = []
        elif self.stuck:
            self.stuck = False
            return False
        reach = self.system.step(self.barrier.value)
        if reach is None:
            return False
        self._reach = self._marked = reach
        if reach.size <= NEGLIGIBLE_STEP:  # section 3.9: it may still mend the multipliers
            before = self.errors
            moved = self.attempt(reach.primal) is not None and self.accept(reach.primal)
            if not moved:
                self.revert()
            self.stuck = self.errors.stationarity > 0.5 * before.stationarity
            return moved
        self.stuck = False
        noise = 2 * self.errors.noise
        length = longest(reach.primal, reach.size)
        return self._walk(Outlook(self.level(self.merit), reach.slope, length, reach.size, noise))

    def attempt(self, length: float, kept: float = 0.0) -> Level | None:
        unknowns = self.unknowns
        primal = unknowns.ahead(length, kept)
        shared = primal[: unknowns.size, 0]
        answer = self.crew.evaluate(lambda seat: m.Try(length, shared[seat.shared], kept))
        if answer is None:
            return None
        unknowns.measure(primal, answer[1])
        self._trial = total([answer[0], unknowns.merit(0.0)])
        return self.level(self._trial)

    def correct(self, length: float) -> float | None:
        reach = self.system.correct(length, self.barrier.value)
        if reach is None:
            return None
        self._reach = reach
        return longest(reach.primal, reach.size)

    def accept(self, length: float) -> bool:
        self._damp(length / longest(self._reach.primal, self._reach.size))
        move = self._move(length)
        if not self.linearise(move):
            return False
        self.merit, self.length = self._trial, length
        self.least_length = min(length, move.bounds)
        self.short_steps = self.short_steps + 1 if length < JAMMED_LENGTH else 0
        return True

    def _walk(self, outlook: Outlook) -> bool:
        return self.search.search(self, outlook) is not None

    def _move(self, length: float) -> m.Move:
        return m.Move(length, length, self._reach.dual, self.barrier.value)

    def _damp(self, share: float) -> None:
        """Levenberg and Marquardt's damping follows the `share` of a step that could be taken."""
        if self.unknowns.penalty:
            self.least_shift *= RESTORING_DECAY if share >= 1 else 1 / share
        elif share < OVERSHOT and not self.unknowns.price:
            shift = max(self.system.factor.shift, FIRST_SHIFT)
            self.least_shift = shift * min(0.5 / share, MOST_DAMPING_RISE)
        elif share >= 1:
            self.least_shift *= DECAY if self.least_shift > FIRST_SHIFT else 0.0

    def revert(self) -> None:
        self.crew.tell(m.Revert(), m.Done)
        self.unknowns.revert()
        self._reach = self._marked


def longest(length: float, size: float) -> float:
    """What may be taken of that `length` of a step of this relative `size`."""
    return min(length, MOST_MOVE / max(size, 1.0))


def posed(crew: Crew, request: Callable[[Seat], object]) -> tuple[Merit, Floats]:
    """Pose a model at a point where the disciplines are known to have answers."""
    answer = crew.evaluate(request)
    if answer is None:
        raise NoAnswer(crew.last_failure)
    return answer


class NoAnswer(Exception):
    """A discipline has no answer at a point that the run cannot do without."""
