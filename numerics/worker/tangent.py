"""One batch's part of the sensitivity equations: the Newton system on the active set.

With x the variables, λ the multipliers and p what is changed,

    H·dx + Jᵀ·dλ = -∂(∇L)/∂p    for the variables that no bound holds
    J·dx         = -∂c/∂p       for the rows that hold, plus their limits' own move

The other variables follow their bounds, and the other multipliers stay 0. The solution is built up
by iterative refinement, so the factors may be those of a regularised system.
"""

from dataclasses import replace

import numpy as np

from coopt.numerics.linalg.sparse import Floats, Indices, Sparse
from coopt.numerics.nlp.active_set import ActiveSet
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Hessian, Region
from coopt.numerics.worker.kkt import Eliminated, Kkt
from coopt.records import record


@record
class Forcing:
    """What a change does while the design stands still."""

    gradient: Floats  # of the Lagrangian, by the point
    values: Floats  # the rows, the links and the objective
    limits: Floats  # by the local variables, then the rows


class Tangent:
    solution: Floats  # as in `Kkt`: local variables, rows, shared variables, links

    def __init__(self, jacobian: Sparse, hessian: Sparse, active: ActiveSet, local: int) -> None:
        self._jacobian, self._hessian, self.active = jacobian, hessian, active
        self._own, self._local = len(active.held), local
        height, width = jacobian.pattern.shape
        self._shared = width - local
        order = np.arange(height + width)
        self._of_point: Indices = np.r_[order[:local], order[self._own :][: self._shared]]
        self._of_rows: Indices = np.setdiff1d(order, self._of_point)

    @property
    def point(self) -> Floats:
        """The solution's variables."""
        return self.solution[self._of_point]

    @property
    def multipliers(self) -> Floats:
        return self.solution[self._of_rows]

    def factor(self, border: Floats, shift: float, careful: bool) -> list[Eliminated] | None:
        """`border` is 1 for the master's unknowns. Each lane has its own active set, so its own
        pivots. None if a lane's matrix is singular."""
        held, local, own = self.active.held, self._local, self._own
        unknown = np.concatenate([~held[:local], held[local:], border]).astype(np.float64)
        self._unknown, point, rows = unknown, unknown[self._of_point], unknown[self._of_rows]
        jacobian, hessian = _kept(self._jacobian, rows, point), _kept(self._hessian, point, point)
        diagonal = np.concatenate([np.where(held[:local], 1.0, shift), unknown[local:own] - 1.0])
        self._groups = []
        for lane in (slice(k, k + 1) for k in range(held.shape[1])):
            room, none = 1.0 - unknown[local:own, lane], np.zeros((local, 1))
            region = Region(none, none, -room, room, none, room)
            kkt = Kkt(region, self._shared, len(border) - self._shared, batched=False)
            matrices = Hessian(_lane(hessian, lane)), _lane(jacobian, lane)
            if (groups := kkt.eliminate(*matrices, diagonal[:, lane], careful)) is None:
                return None
            self._groups.append(replace(groups[0], lanes=lane))
        return self._groups

    def aim(self, forcing: Forcing, border: Floats, multipliers: Floats | None = None) -> None:
        """Begin at what is prescribed. The inactive rows shed their `multipliers`, if given."""
        held, local = self.active.held, self._local
        self._forcing = forcing
        shed = 0.0 if multipliers is None else -multipliers
        self.solution = np.concatenate(
            [held[:local] * forcing.limits[:local], ~held[local:] * shed, border]
        )

    def improve(self, border_steps: list[Floats]) -> None:
        for group, work, step in zip(self._groups, self._forward, border_steps, strict=True):
            change = group.factors.backward(work, step)
            self.solution[:, group.lanes] += change * self._unknown[:, group.lanes]

    def missed(self) -> tuple[Floats, list[Floats], float]:
        """The response on the border, the reduced local residual by group, and its size."""
        forcing, local, own = self._forcing, self._local, self._own
        response = self._response = np.empty_like(self.solution)
        response[self._of_point] = forcing.gradient + self._hessian.symmetric_times(self.point)
        response[self._of_point] += self._jacobian.transposed_times(self.multipliers)
        response[self._of_rows] = forcing.values[:-1] + self._jacobian.times(self.point)
        rhs = -response * self._unknown
        rhs[local:own] += forcing.limits[local:] * self._unknown[local:own]
        rhs[own:] = 0.0
        self._forward = [g.factors.forward(rhs[:, g.lanes].copy()) for g in self._groups]
        reduced = [work[g.border] for g, work in zip(self._groups, self._forward, strict=True)]
        return response[own:], reduced, largest(rhs)

    def outcome(self) -> tuple[Floats, Floats]:
        """After `missed`: the moves of the local variables and the rows, and of their prices."""
        local, own, solution, response = self._local, self._own, self.solution, self._response
        return (
            np.concatenate([solution[:local], response[local:own]]),
            np.concatenate([response[:local], -solution[local:own]]),
        )


def _kept(matrix: Sparse, rows: Floats, columns: Floats) -> Sparse:
    pattern = matrix.pattern
    return Sparse(pattern, matrix.values * rows[pattern.rows] * columns[pattern.columns])


def _lane(matrix: Sparse, lane: slice) -> Sparse:
    return Sparse(matrix.pattern, np.ascontiguousarray(matrix.values[:, lane]))
