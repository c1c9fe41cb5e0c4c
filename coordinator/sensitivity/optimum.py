"""Asks the workers, who stand at an optimum, how it changes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from coopt.coordinator.cases.names import Target
from coopt.coordinator.run import Standing
from coopt.coordinator.sensitivity.bounds import declared_bounds
from coopt.coordinator.sensitivity.reduction import reduced
from coopt.coordinator.sensitivity.tangent import Tangent
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.active_set import ActiveSet, lever_length, row_length
from coopt.protocol import sensitivity as s
from coopt.protocol.declarations import Numbering, joined
from coopt.protocol.errors import ProblemError
from coopt.protocol.values import Named
from coopt.records import record

logger = logging.getLogger("coopt")


@record
class Design:
    """Values or derivatives of the variables, in the user's units."""

    shared: Named
    local: dict[str, Named]
    one_sided: bool = False  # whether they hold only for a change in one direction


@record
class Slope:
    """By one number. The `levers` move it for further solves, if the `design` is not known."""

    objective: float
    design: Design | None
    levers: tuple[tuple[Target, s.Lever], ...]


class Optimum:
    """With `hessians` it takes the missing ones by differences."""

    def __init__(self, standing: Standing, *, hessians: bool = False) -> None:
        prepared = self._prepared = standing.prepared
        assembler, last = prepared.assembler, standing.last
        if len({priority for d in prepared.declarations for priority in d.priorities}) > 1:
            raise ProblemError("objectives of different priorities have no one optimum to vary")
        self.exact = not prepared.without_hessian
        hessians |= self.exact
        requests = [s.OpenOptimum(*bounds, hessians) for bounds in declared_bounds(prepared)]
        replies = assembler.team.ask(requests, s.OptimumOpened)
        _refuse([reply.failure for reply in replies])
        self.noise = max(reply.noise for reply in replies)
        link_limits = (
            (joined(prepared.links, side)[prepared.limited] * prepared.link_scale)[:, None]
            for side in ("lower", "upper")
        )
        self._active = ActiveSet(
            np.concatenate([last.variables, last.links]),
            np.concatenate([prepared.region.lower, next(link_limits)]),
            np.concatenate([prepared.region.upper, next(link_limits)]),
            np.concatenate(
                [assembler.sum_shared([r.gradient for r in replies]), -last.link_multipliers]
            ),
            assembler.shared,
        )
        self._tangent = Tangent(prepared, self._active, last.link_multipliers[:, 0])
        if hessians and (self._active.doubtful.any() or any(r.doubtful for r in replies)):
            self._tangent.settle()

    def slope(self, targets: Sequence[Target]) -> Slope:
        """By raising one entry of each target, all at the same rate."""
        prepared, limits = self._prepared, np.zeros(len(self._active.held))
        ours = [t for t in targets if t.discipline is None]
        levers = [(t, lever) for t in ours if (lever := self._lever(t, limits))]
        shared = next(((t.name, t.entry or 0) for t in ours if t.role != "link"), None)
        theirs = {str(t.discipline): t for t in targets if t.discipline is not None}
        shifts = [
            s.Shift(who, cast(Any, t.role), t.name, t.entry or 0) for who, t in theirs.items()
        ]
        replies = self._perturb(shifts, shared)
        for lever in (lever for reply in replies for lever in reply.levers):
            if lever.shift and lever.shift.discipline in theirs:
                levers.append((theirs[lever.shift.discipline], lever))
            elif ours and levers and lever.resolution > levers[0][1].resolution:
                levers[0] = ours[0], replace(levers[0][1], resolution=lever.resolution)
        slope = sum(reply.objective for reply in replies) + self._active.prices[:, 0] @ limits
        design = None
        if levers and np.isfinite(slope) and all(reply.exact for reply in replies):
            design = self._design(limits, shared)
        return Slope(float(slope / prepared.objective_scale), design, tuple(levers))

    def reduced_hessian(self) -> tuple[list[str], Floats]:
        prepared = self._prepared
        matrix, weak = self._tangent.complement()
        if matrix is None:
            raise ProblemError("a discipline's local variables have no isolated optimum here")
        if weak:
            logger.warning("the reduced Hessian leaves out a limit that is active with no price")
        entries = [(q, k) for q in prepared.shared for k in range(q.size)]
        entries = [entry for entry, free in zip(entries, prepared.free, strict=True) if free]
        computed = np.array([q.name in prepared.merged.producers for q, _ in entries], bool)
        kept, hessian = reduced(matrix, computed, self._active.held[: len(entries), 0])
        scale = prepared.scale[prepared.free][kept]
        names = [_label(q.name, q.shape, k) for q, k in (entries[place] for place in kept)]
        return names, hessian / scale / scale[:, None] / prepared.objective_scale

    def _perturb(self, shifts: list[s.Shift], shared: tuple[str, int] | None) -> list[s.Perturbed]:
        requests, (name, entry) = [], shared or (None, 0)
        for member in self._prepared.members:
            own = {declaration.name for declaration in member}
            mine = tuple(shift for shift in shifts if shift.discipline in own)
            requests.append(s.Perturb(mine, name, entry, self.exact))
        replies = self._prepared.assembler.team.ask(requests, s.Perturbed)
        _refuse([reply.failure for reply in replies])
        return replies

    def _lever(self, target: Target, limits: Floats) -> s.Lever | None:
        """Of a shared variable or a link, if it holds the design. Sets its entry of `limits`."""
        prepared, link, entry = self._prepared, target.role == "link", target.entry or 0
        merged = prepared.merged
        own = (merged.links if link else merged.shared)[target.name]
        at = Numbering(prepared.links if link else prepared.shared, None).of([own])[entry]
        lower, upper = float(own.lower[entry]), float(own.upper[entry])
        counted = prepared.limited if link else prepared.free
        moved: s.Moved = "equals"
        if link and not counted[at]:
            return None
        place = int(counted[:at].sum())
        scale = float(1 / prepared.link_scale[place] if link else prepared.scale[at])
        if counted[at]:
            place += link * prepared.assembler.shared
            limits[place] = 1 / scale
            if not (self._active.held | self._active.weak)[place, 0]:
                return None
            if lower < upper:
                moved = "lower" if self._active.at_lower[place, 0] else "upper"
        declared = merged.declared.get(target.name, own)
        least, most = (-np.inf, np.inf) if link else (declared.lower[entry], declared.upper[entry])
        value = upper if moved == "upper" else lower
        lowest = lower if moved == "upper" else min(lower, float(least))
        highest = upper if moved == "lower" else max(upper, float(most))
        if link:
            length = row_length(value, max(abs(value), scale), highest - lowest)
        else:
            length = lever_length(value - prepared.origin[at], scale, highest - lowest)
        return s.Lever(None, moved, value, float(length), lowest, highest, 0.0)

    def _design(self, limits: Floats, shared: tuple[str, int] | None) -> Design | None:
        prepared = self._prepared
        if (found := self._tangent.derivative(limits)) is None:
            return None
        moves = np.zeros(len(prepared.free))
        if shared:  # which stands, if it is fixed
            moves[prepared.entries.of([prepared.merged.shared[shared[0]]])[shared[1]]] = 1.0
        moves[prepared.free] = found.shared * prepared.scale[prepared.free]
        return Design(prepared.by_name(moves), found.local, found.one_sided)


def _refuse(failures: Sequence[str]) -> None:
    for failure in filter(None, failures):
        raise ProblemError(failure)


def _label(name: str, shape: tuple[int, ...], entry: int) -> str:
    """As `changes` spells one entry."""
    return f"{name}{[int(k) for k in np.unravel_index(entry, shape)]}" if shape else name
