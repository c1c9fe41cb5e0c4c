"""The method `variable-metric`: Wierzbicki's coordination, with one local step an iteration.

"A primal-dual large scale optimization method based on augmented Lagrange functions and
interaction shift prediction", sections 4 to 7. No subproblem is ever solved. Each subsystem
predicts where one variable-metric step would take it, the coordinator compensates the predicted
violation of the interactions, and the subsystems take their step.

Case A prices every constraint. Case B also penalises the local ones by ρ1, and case C the
interactions too, by ρ2, around targets w that the coordinator minimises over.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

import numpy as np

from coopt.coordinator.methods.coordination import Coordination
from coopt.coordinator.methods.copies import UNBOUNDED, Copies, Run
from coopt.coordinator.methods.options import refuse_unless_positive
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.master.steps import Iteration
from coopt.numerics.methods import variable_metric_messages as w
from coopt.numerics.methods.saddle_point import ALGORITHMS
from coopt.numerics.nlp import messages as m
from coopt.numerics.nlp.assembler import BadReply, check
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.termination import overall_error
from coopt.protocol.errors import ProblemError
from coopt.protocol.text import listed

# The initial ρ1 and ρ2 on the scaled problem, and the factor by which each reset raises them.
FIRST_PENALTY, PENALTY_RISE = 100.0, 4.0
# The most coordinator steps per local step. A quasi-Newton matrix gains from using its update at
# once. A computed one is valid only until a subsystem's active set changes, and is then recomputed.
LEARNT_PASSES, COMPUTED_PASSES = 2, 12
# Progress means that the KKT error falls by the factor PROGRESS, or a feasible objective by that
# fraction. Reset the metrics after PATIENCE iterations without any, beyond those needed to learn
# them. Stop after MAX_RESETS resets.
PROGRESS, PATIENCE, MAX_RESETS = 0.5, 15, 5
# Verification computes its own multipliers, which are poor if a constraint is weakly active. If it
# rejects a design that the method's multipliers pass this many times in a row, end as `acceptable`.
MAX_FAILED_CHECKS = 3
# The largest order of a metric. Each is dense and is factorised at every step, which takes seconds
# at this size.
MAX_DENSE = 2000
# Multipliers above this have diverged, as they do when the constraints are infeasible.
LARGEST_MULTIPLIER = 1e12


class VariableMetric:
    @dataclass(frozen=True)
    class Options:
        algorithm: Literal["A1", "A2", "A3", "A4", "A5", "A6"] = "A5"
        case: Literal["A", "B", "C"] = "C"
        local_penalty: float | None = None  # ρ1 on the scaled problem; None adapts it
        global_penalty: float | None = None  # ρ2, likewise
        passes: int | None = None  # coordinator steps per local step; the paper takes 1

        def __post_init__(self) -> None:
            penalties = {"local_penalty": self.local_penalty, "global_penalty": self.global_penalty}
            refuse_unless_positive("variable-metric", passes=self.passes, **penalties)
            for name, cases in (("local_penalty", "BC"), ("global_penalty", "C")):
                if penalties[name] is not None and self.case not in cases:
                    raise ProblemError(
                        f'case {self.case} of "variable-metric" has no "{name}": '
                        f"choose case {' or '.join(cases)}"
                    )

    def __init__(self, prepared: Preparation, options: Options) -> None:
        self._options, self._algorithm = options, ALGORITHMS[options.algorithm]
        lacking = prepared.without_hessian
        if lacking and not self._algorithm.learns_y:
            raise ProblemError(
                f'the algorithm {options.algorithm} of "variable-metric" needs every Hessian, and '
                f'{listed(lacking)} gives none: use derivatives="casadi" or "jax", or A3 to A6'
            )
        self._copies = copies = Copies(prepared)
        _refuse_if_large(len(copies.entry), "copies of shared variables and parts of links")
        replies = copies.assembler.tell(w.SizeUp(), w.SizedUp)
        counts = [reply.subsystems for reply in replies]
        for index_map, reply in zip(copies.assembler.index_maps, replies, strict=True):
            if min(vars(reply).values()) < 0 or sum(counts) != len(copies.places):
                raise BadReply(index_map.name, "sizes that do not fit its disciplines")
            size = max(reply.variables, reply.rows)
            _refuse_if_large(
                size, f"variables or constraints in a discipline (of {index_map.name})"
            )
        learnt, primal = self._algorithm.learns_v, options.case == "C"
        self._coordination = Coordination(copies, counts, learnt=learnt, primal=primal)
        # The iterations needed to learn each metric: those of y, η, w and the interactions.
        self._learning_iterations = (
            max(reply.variables for reply in replies),
            max(reply.rows for reply in replies) * learnt,
            len(self._coordination.w) * learnt,
            len(self._coordination.v) * learnt,
        )
        self._passes = options.passes or (LEARNT_PASSES if learnt else COMPUTED_PASSES)
        self._skipped = self._failed_checks = 0

    def run(self) -> Run:
        copies = self._copies
        yield copies.design
        for resets in range(MAX_RESETS + 1):
            yield from self._search(FIRST_PENALTY * PENALTY_RISE**resets)
            if copies.has_run_away():
                return "failed", UNBOUNDED
            if self._failed_checks == MAX_FAILED_CHECKS and not copies.design.final:
                return "acceptable", (
                    f"the optimality conditions hold to {copies.termination.tolerance:g} with the "
                    f"method's multipliers, and to {self._error():.1e} with those of the check"
                )
            if copies.design.final or largest(self._coordination.v) > LARGEST_MULTIPLIER:
                break
            refined = any(
                r.changed
                for r in copies.assembler.tell(m.RefineDifferences(False), m.DifferencesRefined)
            )
            design = copies.design
            if not refined and copies.termination.acceptable_at_a_stall(
                design.merit, design.errors
            ):
                break
        return (yield from copies.conclude(self._why_stalled()))

    def snapshot(self) -> None:
        return None

    def _search(self, penalty: float) -> Generator[Iteration, None, None]:
        """Iterate from fresh metrics to the saddle point, or until the reset (11f) is due."""
        copies, coordination, options = self._copies, self._coordination, self._options
        local_penalty = (options.local_penalty or penalty) * (options.case != "A")
        global_penalty = (options.global_penalty or penalty) * (options.case == "C")
        copies.assembler.tell(w.ResetMetrics(local_penalty, global_penalty), m.Done)
        coordination.reset(global_penalty)
        # A4 and A6 keep η, w and the interactions' multipliers fixed at first, and release each in
        # that order once the metrics before it are learnt (section 4, and the end of section 6).
        eta_held, w_held, v_held = (
            np.cumsum(self._learning_iterations[:3]) * self._algorithm.warms_up
        )
        best, lowest, due, earlier = math.inf, copies.design.merit.objective, 0, self._skipped
        for number in count(1):
            if number > w_held:
                coordination.step(self._passes, compensating=number > v_held)
            length, skipped = self._step_locally(compensating=bool(number > eta_held))
            self._skipped = earlier + skipped + coordination.skipped
            notes = {"penalty": global_penalty or local_penalty, "skipped": self._skipped}
            self._failed_checks = (self._failed_checks + 1) * (self._error() <= self._target())
            yield replace(copies.verified_if_near(), length=length, notes=notes)
            design = copies.design
            fallen = design.merit.objective < lowest - PROGRESS * max(1.0, abs(lowest))
            if self._error() < PROGRESS * best or (
                fallen and copies.termination.feasible(design.errors)
            ):
                best, lowest = min(best, self._error()), design.merit.objective
                due = number + sum(self._learning_iterations) + PATIENCE
            diverged = copies.has_run_away() or largest(coordination.v) > LARGEST_MULTIPLIER
            if (
                copies.design.final
                or number >= due
                or diverged
                or self._failed_checks == MAX_FAILED_CHECKS
            ):
                return

    def _step_locally(self, *, compensating: bool) -> tuple[float, int]:
        """Step every subsystem. The new design has their local variables and their copies' mean."""
        copies, coordination, assembler, error = (
            self._copies,
            self._coordination,
            self._copies.assembler,
            self._error(),
        )
        replies = assembler.ask(
            lambda index_map: w.StepLocally(
                coordination.request(index_map, coordination.w, coordination.v, compensating), error
            ),
            w.SteppedLocally,
        )
        for index_map, reply in zip(assembler.index_maps, replies, strict=True):
            check(index_map, np.array([reply.length]), (1,))
        assembler.failed([reply.failure for reply in replies])
        mean = copies.mean(coordination.joined([reply.responses for reply in replies]))
        if trial := copies.attempt(1.0, mean[: assembler.shared]):
            copies.hold(trial, coordination.link_multipliers)
        return min(reply.length for reply in replies), sum(reply.skipped for reply in replies)

    def _error(self) -> float:
        errors = self._copies.design.errors
        return overall_error(errors)

    def _target(self) -> float:
        termination, design = self._copies.termination, self._copies.design
        return min(termination.tolerance, termination.target(design.merit, design.errors))

    def _why_stalled(self) -> str:
        hints = []
        if self._options.case != "C" or self._algorithm.learns_v:
            hints.append("A5 in case C asks least of a problem")
        if not self._copies.termination.feasible(self._copies.design.errors):
            hints.append("the constraints may conflict")
        if failure := self._copies.assembler.last_failure:
            hints.append(f"the last failed evaluation was {failure}")
        why = "the steps come no nearer to a saddle point"
        return f"{why} ({'; '.join(hints)})" if hints else why


def _refuse_if_large(size: int, what: str) -> None:
    if size > MAX_DENSE:
        raise ProblemError(
            f'the matrices of "variable-metric" are dense, so it takes at most {MAX_DENSE:,} '
            f'{what}, and there are {size:,}: use "schur"'
        )
