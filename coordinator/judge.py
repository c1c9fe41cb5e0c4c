"""The one judge of the design at which a method ends.

The method has checked the first-order conditions, in its scales. The judge asks whether the scales
hid a gain, whether the design is a saddle, and what the verdict cannot vouch for. A restart
settles a doubt, and must beat the design or leave it standing.
"""

from collections.abc import Callable, Generator
from dataclasses import replace

from coopt.coordinator.incumbent import Incumbent
from coopt.coordinator.methods.catalogue import METHODS
from coopt.coordinator.methods.interface import Outcome
from coopt.coordinator.methods.schur import Schur
from coopt.coordinator.restarts import Restarts
from coopt.coordinator.results.cautions import cautions
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.preparation import Preparation, Suspicion
from coopt.coordinator.setup.saddles import everything, suspicion
from coopt.coordinator.setup.scale_probe import probe_scales
from coopt.coordinator.solver_state import MasterState, Progress
from coopt.numerics import tuning
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.newton_steps import NewtonSteps
from coopt.numerics.master.steps import Ending, Iteration
from coopt.numerics.nlp.termination import overall_error

# The most restarts for scales that hid a gain. Each may reveal one more variable of a chain.
MAX_PROBES = 12
# But at most this many in a row that gain nothing.
MAX_TIES = 4
# The iterations in which a restart beside a suspected saddle must find a better design.
NUDGE_PATIENCE = 30
# It has come back, if its error falls to this share of its first before it does.
RETURNED = 1e-3

SUCCESSES = (Ending.OPTIMAL, Ending.ACCEPTABLE, Ending.NOISY, "optimal", "acceptable")
UNSCALED = "a variable's scale is too far from its magnitude to judge the design: give it a scale"
UNCHALLENGED = "this may be a saddle: a restart beside it did not get far enough to tell"


class Judge:
    """`room` gives the iterations that are left. `warnings` are of the final design."""

    def __init__(self, prepared: Preparation, settings: Settings, room: Callable[[], int]) -> None:
        self._prepared, self._room = prepared, room
        self._keeps_scales = METHODS[settings.method].priorities
        self.warnings: list[str] = []
        earlier = settings.start
        judged = (
            earlier is not None
            and earlier.status in SUCCESSES
            and UNCHALLENGED not in (earlier.warnings or ())
        )
        progress = Progress(nudged=judged)
        self._restarts = Restarts(
            prepared, settings, prepared.resumed.progress if prepared.resumed else progress
        )

    def snapshot(self) -> MasterState | None:
        return self._restarts.snapshot()

    def iterations(self) -> Generator[Iteration, None, Outcome]:
        prepared, restarts = self._prepared, self._restarts
        ranked = len({priority for d in prepared.declarations for priority in d.priorities}) > 1
        outcome, last = yield from restarts.to_an_end()
        ties = 0  # restarts in a row that ended no better
        for _ in range(MAX_PROBES):
            rescaling, nudge, warnings = None, None, []
            if _has_succeeded(outcome) and not ranked and tuning.on.scale_probe:
                rescaling, idle = probe_scales(prepared, last, self._has_settled())
                if rescaling and self._keeps_scales:
                    return "failed", UNSCALED
                if rescaling and self._room() <= 0:
                    return "iteration_limit", "stopped before a restart that promises a gain"
                if rescaling and ties == MAX_TIES:
                    rescaling, warnings = None, [UNSCALED]
                warnings += cautions(prepared, last, idle, outcome, kinks=not rescaling)
            if not (rescaling or restarts.progress.nudged) and tuning.on.nudges:
                nudge = self._suspicion(outcome, last)
            if not (rescaling or (nudge and self._room() > 1)):
                self.warnings = warnings + [UNCHALLENGED] * bool(nudge)
                return outcome
            incumbent = self._incumbent(outcome, last)
            ended: tuple[Outcome, Iteration] | list[str] = [UNSCALED if rescaling else UNCHALLENGED]
            try:
                prepared.restart(last, rescaling, nudge)
                restarts.begin(Progress(nudged=restarts.progress.nudged or bool(nudge)))
                if incumbent is None:
                    outcome, last = yield from restarts.to_an_end()
                    continue
                ended = yield from self._challenge(incumbent, rescaled=bool(rescaling))
            except NoAnswer:
                if incumbent is None:
                    raise
            if isinstance(ended, tuple):
                outcome, last = ended
                if prepared.newton and _has_succeeded(outcome):  # the inertia is free to ask again
                    restarts.progress = replace(restarts.progress, nudged=False)
                ties = 0 if incumbent.gain(prepared, last) > 1 else ties + 1
                continue
            incumbent.recall(prepared)
            restarts.begin(replace(incumbent.state.progress, nudged=UNCHALLENGED not in ended))
            # The kept state of a restoration is that of its beginning, so it is run again.
            if incumbent.last.restoring or not prepared.resumed:
                return (yield from restarts.to_an_end())[0]
            yield replace(next(restarts.method.run()), final=True)
            self.warnings = warnings + ended
            return incumbent.outcome
        return "failed", UNSCALED

    def _has_settled(self) -> bool:
        method = self._restarts.method
        steps = method.steps if isinstance(method, Schur) else None
        return isinstance(steps, NewtonSteps) and steps.has_settled()

    def _incumbent(self, outcome: Outcome, last: Iteration) -> Incumbent | None:
        keeps = self._prepared.further and isinstance(self._restarts.method, Schur)
        state = self.snapshot() if keeps else None
        return Incumbent.kept(self._prepared, outcome, last, state) if state else None

    def _suspicion(self, outcome: Outcome, last: Iteration) -> Suspicion | None:
        """What to nudge, if the method may have ended at a saddle or at the greatest violation."""
        prepared, method = self._prepared, self._restarts.method
        if not (prepared.further and isinstance(method, Schur)) or prepared.linear:
            return None
        if isinstance(method.steps, NewtonSteps):
            saddle = _has_succeeded(outcome) and method.steps.may_be_at_a_saddle()
            saddle = saddle or outcome is Ending.INFEASIBLE
            return everything(prepared) if saddle else None
        if _has_succeeded(outcome) or (last.restoring and outcome is not Ending.RUNAWAY):
            return suspicion(prepared, last, self._restarts.progress.steps - 1)
        return None

    def _challenge(
        self, incumbent: Incumbent, rescaled: bool
    ) -> Generator[Iteration, None, tuple[Outcome, Iteration] | list[str]]:
        """The end of a restart, or if the incumbent stands, what is left to warn of.

        A restart in new scales may tie. One beside a saddle is given up in time to return.
        """
        prepared, iterations = self._prepared, self._restarts.to_an_end()
        until = max(self._room() - NUDGE_PATIENCE, 1)
        ahead, first = False, None
        while True:
            try:
                last = next(iterations)
            except StopIteration as end:
                outcome, last = end.value
                gain = incumbent.gain(prepared, last)
                tie = (
                    outcome is Ending.INFEASIBLE
                    if incumbent.last.restoring
                    else rescaled and _has_succeeded(outcome)
                )
                if gain > 1 or (tie and gain >= -1):
                    return outcome, last
                return [UNSCALED] * (rescaled and not _has_succeeded(outcome))
            yield last
            error, ahead = overall_error(last.errors), ahead or incumbent.gain(prepared, last) > 1
            first = error if first is None else first
            if ahead or rescaled or last.final:
                continue
            if error <= RETURNED * first and not last.restoring:
                return []
            if self._room() <= until:
                return [UNCHALLENGED]


def _has_succeeded(outcome: Outcome) -> bool:
    return (outcome if isinstance(outcome, Ending) else outcome[0]) in SUCCESSES
