"""A solver-blind judge of a returned point, from the programme's exact derivatives.

It imports nothing of coopt. It works in scaled variables, each divided by its *length*, and it
rejects a stationary point only when it has found a better one nearby.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import least_squares, nnls
from scipy.sparse.linalg import splu

FEASIBLE = 1e-5  # a row's violation, relative to its largest term or to 1
STATIONARY = 1e-5  # the Lagrangian's gradient, relative to the objective's
# A gain in the objective matters if it exceeds this share of the objective, plus that of its
# variation (taken as 1 at most). The second decides where the least objective is zero.
RELATIVE_GAIN, ABSOLUTE_GAIN = 1e-4, 1e-6
ROUNDING = 1e-12  # relative
NEAR = 1e-2  # an inequality within this many lengths may have a multiplier
STEPS = 4.0 ** np.arange(-7, 1)  # of a walk, in lengths
DENSE = 800  # variables, beyond which the active rows are factored sparsely
SHRUNK = 0.99  # a violation that falls to this share has fallen


@dataclass(frozen=True)
class Verdict:
    """`flaw` is empty at a local minimum. `gain` is by how much a nearby point was better."""

    flaw: str
    objective: float = np.nan
    violation: float = np.inf
    stationarity: float = np.inf
    gain: float = 0.0
    negligible: float = 0.0  # the largest gain that does not matter

    @property
    def solved(self):
        return not self.flaw


class _Local:
    """The programme around a point. Its limits are its rows and then its bounds."""

    def __init__(self, programme, point):
        p = self.programme = programme
        self.point = point.clip(p.lower, p.upper)
        self.start = p.start.clip(p.lower, p.upper)
        typical = np.where(self.start == 0, 1, abs(self.start).clip(max=1))
        width = np.where(p.upper > p.lower, p.upper - p.lower, 1)
        self.length = np.minimum(np.maximum(abs(self.point), typical), width)
        self.values, jacobian = p.values(self.point), self.jacobian(self.point)
        self.finite = np.isfinite(self.values).all() and np.isfinite(jacobian.data).all()
        self.gradient = jacobian[[0]].toarray().ravel()
        normals = sparse.vstack([jacobian[1:], sparse.diags_array(self.length)], format="csr")
        steepness = abs(normals).max(axis=1).toarray().ravel()
        self.size = steepness.clip(1)
        self.steepness = np.where(steepness > 0, steepness, 1)
        self.normals = sparse.csr_array(sparse.diags_array(1 / self.steepness) @ normals)
        self.lower = np.concatenate([p.row_lower, p.lower])
        self.upper = np.concatenate([p.row_upper, p.upper])
        self.limited = np.concatenate([self.values[1:], self.point])
        given = np.concatenate([self.values[1:], point])
        self.violation = float(abs(self.excess(given) / self.size).max())

    def jacobian(self, point):
        return sparse.csr_array(self.programme.jacobian(point)) @ sparse.diags_array(self.length)

    def excess(self, limited):
        return limited - limited.clip(self.lower, self.upper)

    def moved(self, step):
        p = self.programme
        point = (self.point + self.length * step).clip(p.lower, p.upper)
        values = p.values(point)
        return values[0], np.concatenate([values[1:], point])

    def curvature(self, weights, basis):
        """The Hessian of the outputs' weighted sum, reduced to the columns of `basis`."""
        p, steps = self.programme, self.length[:, None] * basis
        if p.hessian:
            products = p.hessian(self.point, weights) @ steps
        else:
            here, h = weights @ p.jacobian(self.point), 1e-6
            changes = [weights @ p.jacobian(self.point + h * step) - here for step in steps.T]
            products = np.reshape(changes, steps.T.shape).T / h
        reduced = np.nan_to_num(steps.T @ products, posinf=0, neginf=0)
        return (reduced + reduced.T) / 2

    def variation(self):
        """How much the objective varies: since the start, and by its slope there and here."""
        slope = self.jacobian(self.start)[[0]].data
        change = self.programme.values(self.start)[0] - self.values[0]
        sizes = abs(np.concatenate([slope, self.gradient, [change]]))
        return sizes[np.isfinite(sizes)].max()


class _Tangent:
    """The null space of some normals, and least-squares solves with them."""

    def __init__(self, normals):
        m, n = normals.shape
        if n <= DENSE or not m:
            left, sizes, right = np.linalg.svd(normals.toarray(), full_matrices=m < n)
            rank = int((sizes > 1e-11).sum())
            inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
            self.basis = right[rank:].T
            self.step, self.multipliers = inverse.__matmul__, inverse.T.__matmul__
            return
        blocks = [[sparse.eye_array(n), normals.T], [normals, -1e-18 * sparse.eye_array(m)]]
        solve = splu(sparse.block_array(blocks, format="csc")).solve
        self.step = lambda change: solve(np.concatenate([np.zeros(n), change]))[:n]
        self.multipliers = lambda gradient: solve(np.concatenate([gradient, np.zeros(m)]))[n:]
        random = np.random.default_rng(0).normal(size=(n + m, max(n - m, 0) + 20))
        random[n:] = 0
        left, sizes, _ = linalg.svd(solve(random)[:n], full_matrices=False)
        self.basis = left[:, sizes > 1e-2]


def judge(programme, point):
    """Whether the point is a local minimum: feasible, stationary, and with no way down."""
    if point is None or not np.isfinite(point).all():
        return Verdict("no point")
    with np.errstate(all="ignore"):
        return _judged(_Local(programme, np.asarray(point, dtype=float)))


def _judged(local):
    if not local.finite:
        return Verdict("not finite")
    objective = float(local.values[0])
    if local.violation > FEASIBLE:
        return Verdict("violated", objective, local.violation)
    active, tangent, multipliers, residual, slackness = _multipliers(local)
    weights = np.concatenate([[1], -(multipliers / local.steepness)[: len(local.values) - 1]])
    curvatures, axes = np.linalg.eigh(local.curvature(weights, tangent.basis))
    axes = tangent.basis @ axes
    slopes = axes.T @ local.gradient
    variation = max(local.variation(), abs(curvatures).max(initial=0))
    negligible = (
        RELATIVE_GAIN * min(abs(objective), variation)
        + ABSOLUTE_GAIN * min(1, variation)
        + ROUNDING * abs(objective)
    )
    stationarity = residual / (max(abs(local.gradient).max(), min(1, variation)) or 1)

    # Newton's step along each axis, at most one length. Its gain excuses an ill-conditioned point.
    newton = np.nan_to_num(-slopes / np.maximum(curvatures, abs(slopes)))
    foreseen = slackness - newton @ (slopes + curvatures.clip(0) * newton / 2)
    convex = np.where(curvatures > abs(slopes), newton, 0)
    downhill = [axes @ newton, axes @ convex, -axes @ slopes / (np.linalg.norm(slopes) or 1)]
    concave = [sign * axes[:, k] for k in np.flatnonzero(curvatures < 0)[:3] for sign in (1, -1)]
    slid, fell = (
        max((_walk(local, active, tangent, multipliers, way) for way in ways), default=0.0)
        for ways in (downhill, concave)
    )
    flaw = ""
    if stationarity > STATIONARY and max(foreseen, slid) > negligible:
        flaw = "not stationary"
    elif max(slid, fell) > negligible:
        flaw = "saddle" if fell > negligible else "slope"
    gain = max(slid, fell)
    return Verdict(flaw, objective, *map(float, (local.violation, stationarity, gain, negligible)))


def _multipliers(local):
    """Those that fit stationarity and complementarity best, by non-negative least squares.

    Returns the limits that have one, their tangent space, the multipliers of the unit normals, the
    largest residual, and the sum of each multiplier times its slack.
    """
    equal = np.flatnonzero(local.lower == local.upper)
    tangent = _Tangent(local.normals[equal])
    sides = np.concatenate([local.limited - local.lower, local.upper - local.limited])
    slack = (sides / np.tile(local.steepness, 2)).clip(0)
    near = np.flatnonzero((slack < NEAR) & np.tile(local.lower < local.upper, 2))
    near = near[np.argsort(slack[near])][: 2 * len(local.point) + 100]
    side, rows = np.divmod(near, len(local.limited))
    sign, slack = 1 - 2 * side, slack[near]
    matrix = np.vstack([(local.normals[rows] @ tangent.basis).T * sign, np.diag(slack)])
    target = np.concatenate([tangent.basis.T @ local.gradient, np.zeros(len(near))])
    size, prices = abs(target).max(initial=0), np.zeros(len(near))
    if len(near) and size:
        norms = np.linalg.norm(matrix, axis=0)
        norms[norms < ROUNDING] = np.inf  # the equalities already hold this limit
        prices = size * nnls(matrix / norms, target / size, maxiter=100 * len(near))[0] / norms
    multipliers = np.zeros(len(local.limited))
    np.add.at(multipliers, rows, sign * prices)
    rest = local.gradient - local.normals.T @ multipliers
    multipliers[equal] = tangent.multipliers(rest)
    residual = np.concatenate([tangent.basis @ (tangent.basis.T @ rest), slack * prices])
    # A limit is held if its price outweighs its slack. The others stay free to leave.
    held = rows[prices > np.maximum(slack, 1e-8) * min(1, abs(local.gradient).max())]
    active = np.union1d(equal, held)
    if len(held):
        tangent = _Tangent(local.normals[active])
    return active, tangent, multipliers, abs(residual).max(), slack @ prices


def _walk(local, active, tangent, multipliers, direction):
    """The gain of going downhill this way, with the active limits held and none broken."""
    allowed = abs(local.excess(local.limited)) + 1e-8 * local.steepness
    noise, best = ROUNDING * abs(local.values[0]), 0.0
    for share in STEPS:
        step = share * direction
        for _ in range(20):  # the chord method, back to the active limits
            objective, limited = local.moved(step)
            drift = ((limited - local.limited) / local.steepness)[active]
            if not abs(drift).max(initial=0) > ROUNDING:
                break
            step = step - tangent.step(drift)
        gain = local.values[0] - objective - abs(multipliers[active]) @ abs(drift)
        if not ((abs(local.excess(limited)) <= allowed).all() and gain >= best - noise):
            break
        best = max(best, gain)
    return best


def judge_infeasible(programme, point):
    """Why the point is no local minimum of the violation, or "" if it is one.

    Solvers weigh the rows in their own ways. So the verdict is rejected only if a descent within
    one length of the point meets every limit, or shrinks every violation.
    """
    if point is None or not np.isfinite(point).all():
        return "no point"
    with np.errstate(all="ignore"):
        local = _Local(programme, np.asarray(point, dtype=float))
        if not local.finite:
            return "not finite"
        if local.violation <= FEASIBLE / 1000:
            return "feasible here"
        here = abs(local.excess(local.limited))
        met = local.size * FEASIBLE / 1000
        for sizes in (local.size, np.maximum(here, 1e-3 * local.violation * local.size)):
            there = abs(local.excess(_least_violation(local, sizes)))
            if (there <= met).all():
                return "feasible nearby"
            if (there <= np.maximum(SHRUNK * here, met)).all():
                return "violation falls"
    return ""


def _least_violation(local, sizes):
    p, rows = local.programme, len(local.values) - 1
    free = np.flatnonzero(p.lower < p.upper)
    lower, upper = (
        ((b - local.point) / local.length)[free].clip(-1, 1) for b in (p.lower, p.upper)
    )
    # A nudge, since a descent from a maximum or a saddle would stay there.
    nudged = 1e-3 * np.random.default_rng(0).uniform(lower, upper)

    def whole(step):
        return np.bincount(free, step, len(local.point))

    def residuals(step):
        return (local.excess(local.moved(whole(step))[1]) / sizes)[:rows]

    def jacobian(step):
        point = (local.point + local.length * whole(step)).clip(p.lower, p.upper)
        counted = (residuals(step) != 0) | (p.row_lower == p.row_upper)
        matrix = sparse.diags_array(counted / sizes[:rows]) @ local.jacobian(point)[1:][:, free]
        return np.nan_to_num(matrix.toarray()) if len(free) <= DENSE else matrix

    if not (len(free) and np.isfinite(residuals(nudged)).all()):
        return local.limited
    found = least_squares(residuals, nudged, jacobian, (lower, upper), gtol=None, max_nfev=60)
    return local.moved(whole(found.x))[1]


def judge_claim(verdict, optimality=None, violation=None, objective=None):
    """Which claimed accuracy is more than ten times too good, or "" if none is.

    A solver scales its errors in its own way, so those two claims are questioned only at a point
    that is no minimum. An accuracy in the objective is in the user's units.
    """
    if objective is not None and verdict.gain > max(10 * objective, verdict.negligible / 100):
        return "objective"
    if verdict.flaw == "violated":
        return "violation" if violation is not None and verdict.violation > 10 * violation else ""
    if verdict.flaw and optimality is not None:
        return "optimality" if max(verdict.stationarity, STATIONARY) > 10 * optimality else ""
    return ""
