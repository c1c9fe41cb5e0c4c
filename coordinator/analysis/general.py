"""Has the general solver meet the couplings and the equalities, with all else fixed or dropped.

It takes any number of free variables, needs to see no equality's value, and needs no start at which
the couplings can agree. But it differences each entry of a wide coupling, which `Trim` does not.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from coopt.coordinator.analysis.holding import Held
from coopt.coordinator.judge import SUCCESSES, Judge
from coopt.coordinator.settings import Settings
from coopt.coordinator.setup.merging import Merged
from coopt.coordinator.setup.preparation import Preparation
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.master.interior import NoAnswer
from coopt.numerics.master.steps import Ending
from coopt.protocol import analysis as a
from coopt.protocol.verdicts import Noted

MAX_ITERATIONS = 100


class General:
    """`values` are the shared entries: at first the `start`, and then the last iterate."""

    def __init__(self, held: Held, start: Floats) -> None:
        self._held, self.values = held, start
        self._iterations = 0

    def steps(self) -> Generator[float, None, bool]:
        """Yields each iterate's violation, and returns whether a solution was found."""
        team = self._held.team
        team.ask([a.BeginTrim()] * len(team), Noted)
        try:
            solved = yield from self._solve()
        except NoAnswer:
            solved = False
        team.ask([a.EndTrim()] * len(team), Noted)
        return solved

    def _solve(self) -> Generator[float, None, bool]:
        held = self._held
        settings = Settings(tolerance=held.tolerance)
        prepared = Preparation(held.team, held.members, self._equations(), settings)
        prepared.further = True
        prepared.run(None, None, 0, 1)
        iterations = Judge(prepared, settings, self._room).iterations()
        while self._room() > 0:
            try:
                last = next(iterations)
            except StopIteration as end:
                return (end.value if isinstance(end.value, Ending) else end.value[0]) in SUCCESSES
            self._iterations += 1
            self.values = prepared.unscaled(last.variables)
            if last.errors.violation <= held.tolerance and not last.restoring:
                return True
            yield last.errors.violation
        return False

    def _room(self) -> int:
        return MAX_ITERATIONS - self._iterations

    def _equations(self) -> Merged:
        """A coupling keeps only the bounds of those who read it, and a link only its equalities."""
        held = self._held
        lower, upper = (np.where(held.is_coupling, side, self.values) for side in (-np.inf, np.inf))
        free = held.free_shared
        lower[free], upper[free] = held.lower[free], held.upper[free]
        for declaration in held.declarations.values():
            reads, (least, most) = held.places(declaration.reads), held.domain(declaration)
            lower[reads], upper[reads] = np.fmax(lower[reads], least), np.fmin(upper[reads], most)
        upper = np.maximum(lower, upper)  # bounds in other units may cross by their rounding
        start, shared, links = np.clip(self.values, lower, upper), {}, {}
        for q in held.shared:
            at = held.entries.of([q])
            shared[q.name] = replace(q, lower=lower[at], upper=upper[at], start=start[at])
        balanced = {link.name for link in held.balanced_links}
        for q in held.links:
            kept = (q.lower == q.upper) & (q.name in balanced)
            links[q.name] = replace(
                q, lower=np.where(kept, q.lower, -np.inf), upper=np.where(kept, q.upper, np.inf)
            )
        return replace(held.merged, shared=shared, links=links)
