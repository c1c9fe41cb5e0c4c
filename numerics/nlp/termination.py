"""When a loop has converged, and how well."""

from dataclasses import dataclass
from enum import Enum, auto

from coopt.numerics.nlp.measures import MAX_LOOSENING, KktResiduals, Merit

# s_max of Wächter and Biegler (5): larger mean multipliers scale the stationarity error down.
LARGE_MULTIPLIER = 100.0
# The cap on that scaling, s_d, so that diverging multipliers cannot hide the error.
MAX_DUAL_SCALING = 1e3
# The acceptable level over the tolerance, and the iterations that it must hold for, as in Ipopt.
ACCEPTABLE, ACCEPTABLE_RUN = 100.0, 15
# The scaled error that is still acceptable where no step can be taken at all.
ACCEPTABLE_AT_A_STALL = 1e-5
# `optimal` needs derivatives whose uncertainty is within this many tolerances.
MAX_UNCERTAIN = 10.0
# At a stall, accept an error of this many times the gradient's uncertainty, or the square root of
# the noise: a gradient g promises a decrease of about g², which the noise would hide.
NOISE_AT_A_STALL = 30.0
# At a stall, accept a violation of this many times the rows' noise.
NOISY_ROWS = 4.0
# However noisy the outputs, never accept an error above this fraction of the objective's gradient.
MAX_NOISY_ERROR = 0.1
# Except within this many times the differences' uncertainty, where nothing more can be known.
UNRESOLVED = 3.0
# Scaling leaves gradients at most this large at the start.
LARGEST_GRADIENT = 100.0
# A scaled objective below minus this is unbounded as far as doubles tell: its square overflows.
OVERFLOWING = 1e150


class Verdict(Enum):
    """The test of one iterate. `minimise` in master/loop.py decides whether the loop ends."""

    GO_ON = auto()
    CONVERGED = auto()
    ACCEPTABLE = auto()
    NOISE = auto()  # all that is left of the error may be the differences' own
    RUNAWAY = auto()


@dataclass
class Termination:
    tolerance: float
    objective_unit: float = 1.0  # the user's 1, in the scaled objective
    strictness: float = 1.0  # the violation that is allowed, over the tolerance
    acceptable_run: int = 0

    def magnitude(self, objective: float, terms: float) -> float:
        """1, unless the objective has shrunk or grown far from the size that it was scaled by."""
        if terms > LARGEST_GRADIENT:
            return terms / LARGEST_GRADIENT
        return min(1.0, MAX_LOOSENING * max(self.objective_unit, terms, abs(objective)))

    def target(self, merit: Merit, errors: KktResiduals) -> float:
        """The tolerance of optimality."""
        magnitude = self.magnitude(merit.objective, errors.objective_terms)
        size = max(abs(merit.objective), errors.objective_terms)
        unknown = max(errors.products, self.tolerance * magnitude)  # the barrier's duality gap
        if errors.pairs and size > MAX_LOOSENING * unknown:
            magnitude = min(magnitude, MAX_LOOSENING * size)  # it is small, but clear of zero
        return self.tolerance * magnitude

    def feasible(self, errors: KktResiduals, leeway: float = 1.0) -> bool:
        return errors.violation <= leeway * self.strictness * self.tolerance

    def judge(self, merit: Merit, errors: KktResiduals) -> Verdict:
        """Call once for each iterate: it counts the acceptable ones in a row."""
        target, error = self.target(merit, errors), optimality(errors)
        if self.feasible(errors) and error <= target:
            return Verdict.CONVERGED
        if errors.runaway or merit.objective < -OVERFLOWING:
            return Verdict.RUNAWAY
        beyond_noise = max(errors.unexplained / _dual_scaling(errors), complementarity(errors))
        if (
            self.feasible(errors)
            and beyond_noise <= target
            and error <= self._max_noisy_error(merit, errors)
        ):
            return Verdict.NOISE
        near = self.feasible(errors, ACCEPTABLE) and error <= ACCEPTABLE * target
        self.acceptable_run = self.acceptable_run + 1 if near else 0
        return Verdict.ACCEPTABLE if self.acceptable_run >= ACCEPTABLE_RUN else Verdict.GO_ON

    def certain(self, merit: Merit, errors: KktResiduals) -> bool:
        """Whether the finite differences are accurate enough to report `optimal`."""
        return errors.uncertainty / _dual_scaling(errors) <= MAX_UNCERTAIN * self.target(
            merit, errors
        )

    def too_noisy(self, merit: Merit, errors: KktResiduals) -> bool:
        """Whether even central differences, whose error is about noise^(2/3), would not be."""
        return bool(errors.noise > self.target(merit, errors) ** 1.5)

    def acceptable_at_a_stall(self, merit: Merit, errors: KktResiduals) -> bool:
        level = max(ACCEPTABLE, ACCEPTABLE_AT_A_STALL / self.tolerance) * self.target(merit, errors)
        hidden = (errors.noise * self.magnitude(merit.objective, errors.objective_terms)) ** 0.5
        noisy = NOISE_AT_A_STALL * max(errors.uncertainty, hidden)
        level = max(level, min(noisy, self._max_noisy_error(merit, errors)))
        # The uncertainty grows with the multipliers. Beyond the objective's own gradient it would
        # excuse any point, the start included.
        gradient = max(LARGEST_GRADIENT, errors.objective_terms)
        if errors.uncertainty / _dual_scaling(errors) <= gradient:
            level = max(level, UNRESOLVED * errors.uncertainty)
        # At an exact fit the noise vanishes with the objective, and the differences' bias does not.
        exact_fit = 0 < merit.objective < min(self.tolerance, errors.objective_terms) ** 2
        if exact_fit and errors.uncertainty and errors.objective_terms < self.tolerance**0.5:
            level = max(level, MAX_NOISY_ERROR)
        feasible = errors.violation <= max(
            ACCEPTABLE * self.tolerance, NOISY_ROWS * errors.row_noise
        )
        return feasible and optimality(errors) <= level

    def _max_noisy_error(self, merit: Merit, errors: KktResiduals) -> float:
        terms = errors.objective_terms
        return MAX_NOISY_ERROR * max(self.magnitude(merit.objective, terms), terms)


def _dual_scaling(errors: KktResiduals) -> float:
    mean = errors.multipliers / max(errors.rows + errors.pairs, 1.0)
    return min(max(mean / LARGE_MULTIPLIER, 1.0), MAX_DUAL_SCALING)


def complementarity(errors: KktResiduals, barrier: float = 0.0) -> float:
    error = errors.largest_product - barrier
    if errors.pairs:
        error = max(error, barrier - errors.smallest_product)
    return max(error, 0.0)


def optimality(errors: KktResiduals, barrier: float = 0.0) -> float:
    """E_μ of Wächter and Biegler (5), without the violation."""
    return max(errors.stationarity / _dual_scaling(errors), complementarity(errors, barrier))


def overall_error(errors: KktResiduals) -> float:
    """E_0 of (5)."""
    return max(optimality(errors), errors.violation)


def reached(errors: KktResiduals) -> str:
    return f"optimality {optimality(errors):.1e} and infeasibility {errors.violation:.1e}"
