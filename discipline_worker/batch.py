"""One batch of disciplines, from its starting point to the `BatchState` that a method works on."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from coopt.discipline_worker.checkpoint import BatchSnapshot
from coopt.discipline_worker.converting import in_merged_units
from coopt.discipline_worker.evaluator import Evaluator
from coopt.discipline_worker.examination import (
    Structure,
    examined,
    small_couplings,
    variation_if_tiny,
)
from coopt.discipline_worker.kinks import kinked_lanes
from coopt.discipline_worker.learnt import Learnt
from coopt.discipline_worker.local_start import earlier_multipliers, first_start, fresh_start
from coopt.discipline_worker.scale_probe import InitialDerivatives, ScaleProbe
from coopt.discipline_worker.scaled_model import ScaledModel, stacked
from coopt.discipline_worker.spans import spans
from coopt.discipline_worker.standard_form import StandardForm
from coopt.numerics import tuning
from coopt.numerics.linalg.sparse import Floats, Indices, Mask
from coopt.numerics.nlp import presolve, saddles, scaling
from coopt.numerics.nlp.bounds import pushed_inside
from coopt.numerics.nlp.measures import largest
from coopt.numerics.nlp.model import Region, Undefined
from coopt.numerics.nlp.start import COLD_PUSH, WARM_PUSH, Start
from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.newton import AcceptedIterate
from coopt.numerics.worker.sqp import SqpBlock
from coopt.protocol.conversation import Earlier, Prepare, Review, Scale
from coopt.protocol.declarations import joined, limited
from coopt.protocol.limits import Malformed
from coopt.records import record

logger = logging.getLogger("coopt")


@record
class Sizes:
    """A batch's part of `Placed`, with a lane for each discipline."""

    objective: float
    local_slope: float
    gradient: Floats
    influence: Floats
    produced: Floats
    links: Floats
    link_slopes: Floats


class Batch:
    def __init__(
        self,
        evaluator: Evaluator,
        forms: Sequence[StandardForm],
        request: Prepare,
        earlier: Mapping[str, Earlier],
    ) -> None:
        self.evaluator, self.forms, self.form = in_merged_units(evaluator, forms), forms, forms[0]
        self.source = evaluator  # which takes the functions' own units
        self.names = [form.discipline.name for form in forms]
        self._request, self._warm = request, request.earlier is not None
        self._limits = stacked([f.row_lower for f in forms]), stacked([f.row_upper for f in forms])
        self._earlier = [earlier.get(name) for name in self.names]
        self.state: BatchSnapshot | None = None
        self._local = first_start(forms, self._earlier, request.newton, self._warm)
        self._suspects = np.zeros(self._local.values.shape, bool)
        self._nudged = False
        self.learnt: Learnt | None = None  # for the first start only
        self._origin = np.zeros((len(self.form.lower), len(forms)))
        self._spans = np.full(self._origin.shape, np.inf)
        self._pinned = np.zeros((self.form.free_local, len(forms)), bool)
        self._given_scale = stacked([joined(form.layout.local, "scale") for form in forms])
        self._floor = np.zeros_like(self._given_scale)
        self._initial: InitialDerivatives | None = None
        self.scale_probe: ScaleProbe | None = None

    def sweep(self, known: Mapping[str, Floats]) -> Floats:
        """The outputs at the start. Lanes whose inputs are not all known yet use stand-ins."""
        reads = [
            [
                known[q.name]
                if q.name in known
                else scaling.default_start(np.ones(q.size), q.lower, q.upper)
                for q in form.quantities[len(form.layout.local) :][: len(form.layout.reads)]
            ]
            for form in self.forms
        ]
        shared = stacked([np.concatenate([np.zeros(0), *lane]) for lane in reads])
        return self.evaluator.values(np.concatenate([self._local.values, shared]))

    def place(self, start: Floats, scale: Floats, apart: bool, floor: Floats | None = None) -> None:
        """Build the model. The arrays are by the batch's shared entries."""
        self._first_scale = self.state.first_scale if self.state else self._local.scale
        start = np.concatenate([self._local.values, start])
        scale = np.concatenate([self._first_scale, scale])
        if self.state and self.state.origin is not None:
            self._origin = self.state.origin
        if self.state and self.state.pinned is not None:
            self._pinned = self.state.pinned > 0
        self.model = model = ScaledModel(self.evaluator, self.forms, start, scale, self._origin)
        self._floor = self.state.floor.copy() if self.state else self._floor
        shared = np.zeros_like(scale[len(self._floor) :]) if floor is None else floor
        model.apart, model.floor = apart, np.concatenate([self._floor, shared])
        self._point = model.scaled(start)
        if self.state is None:
            model.confine(self._point)

    def first_inputs(self) -> Floats:
        return self.model.inputs(self._point)

    def output_names(self) -> list[list[str]]:
        """Of all that each lane returns at the start, with a role or not."""
        return [list(lane) for lane in self.evaluator.report(self.first_inputs())]

    def measure(self) -> Sizes:
        """Evaluate at the start, and scale what is this batch's own."""
        model, form = self.model, self.form
        values, derivatives = model.values(self._point), model.derivatives(self._point)
        self._initial = self._initial or InitialDerivatives.of(derivatives, model.scale[form.free])
        norms, influence = derivatives.jacobian.row_norms(), scaling.influence(derivatives, values)
        self._at_start = values, derivatives
        variation = variation_if_tiny(model, self._point, values, derivatives)
        norms = np.maximum(norms, variation[:-1])
        given = stacked([form.row_magnitude for form in self.forms])
        rows, extent = slice(form.rows), scaling.extent(*self._limits)
        least = np.where(variation[rows] > 0, scaling.MIN_MEASURED, scaling.MIN_MAGNITUDE)
        self._row_scale = scaling.row_scale(norms[rows], values[rows], extent, given, least)
        count = form.free_local
        self._local = self._local.raised(form.free[:count], influence[:count])
        produced = np.zeros_like(model.scale)
        outputs = values[len(form.limited) : form.rows] + model.variables(self._point)[form.coupled]
        produced[form.coupled] = np.abs(outputs)
        return Sizes(
            objective=float(values[-1].sum()),
            local_slope=max(largest(derivatives.gradient[:count]), largest(variation[-1])),
            gradient=derivatives.gradient[count:],
            influence=influence[count:],
            produced=produced[form.free[count:]],
            links=values[form.rows : -1],
            link_slopes=norms[form.rows :] ** 2,
        )

    def examine(self, with_spans: bool) -> Structure:
        """After `measure`."""
        if with_spans and len(self.forms) == 1:
            by_input = spans(self.model, self._point, self._warm)
            self._spans[: len(by_input), 0] = by_input
        found = examined(
            self.model, self._point, *self._at_start, self._limits, self._request.newton
        )
        self._pinned = found.pinned[: self.form.free_local]
        if with_spans:
            local, model = slice(self.form.local_size), self.model
            bounds = model.lower[local], model.upper[local]
            arrays = self._local.values, *bounds, self._local.scale, self._given_scale
            self._far = scaling.far_scale(*arrays, self._spans[local])
            sharpness = 1 / self._spans[self.form.free[self.form.free_local :]]
            small = small_couplings(model, self._point, *self._at_start)
            small = small[self.form.free[self.form.free_local :]]
            found = replace(found, sharpness=sharpness, far=bool(self._far[0].any()), small=small)
        return found

    def move_origin(self, shared: Floats) -> None:
        """To where `examine` has found the local variables' origins, and to the `shared` ones."""
        origin, scale = self._far
        ceiling = np.where(origin != 0, scale, self._local.ceiling)
        self._local = replace(self._local, scale=scale, ceiling=ceiling)
        self._origin, self._initial = np.concatenate([origin, shared]), None

    def part(self, scales: Scale, shared: Indices, links: Indices) -> BatchState:
        """Fix the scaling. `shared` and `links` are the batch's places in its worker."""
        model, form, request = self.model, self.form, self._request
        if self.state is not None:
            self._local = replace(self._local, scale=self.state.scale)
            self._row_scale = self.state.row_scale
            self._initial = self.state.initial
            model.recent.clear()
            model.previous = self.state.previous
        self._links, self.scale_probe = links, None
        row_scale, objective = self._row_scale, scales.objective
        whole = model.scale.copy()
        whole[: form.local_size] = self._local.scale
        whole[form.free[form.free_local :]] = scales.shared[shared]
        self._point = self._point * (model.scale / whole)[form.free]
        weight = np.full((1, len(self.forms)), objective)
        model.rescale(whole, np.concatenate([row_scale, scales.links[links], weight]))
        self._restore_differences()
        local = form.free[: form.free_local]
        scale = model.scale[local]
        region = Region(
            *presolve.widened(self._pinned, *(side[: len(local)] for side in model.bounds())),
            *scaling.relaxed(*self._limits, row_scale, scaling.relaxation(request.tolerance)),
            1 / scale,
            scaling.row_unit(*self._limits, row_scale),
        )
        if request.newton and not (self._warm or self.state):
            self._push_inside(region, scale / self._first_scale[local])
        start = Start(self._point)
        if self._warm and self.state is None:
            multipliers, prices = earlier_multipliers(self.forms, self._earlier)
            start = Start(
                self._point, multipliers * objective / row_scale, prices * objective * scale
            )
        elif self._nudged:  # a cold start's barrier would outweigh the nudge
            start = Start(self._point, 0 * row_scale, 0 * scale)
        self._nudged = False
        share = (
            None if request.newton else np.concatenate([np.ones_like(scale), scales.shares[shared]])
        )
        batched, resumed = self.evaluator.batched, self.state.block if self.state else None
        learnt, self.learnt = self.learnt, None
        inherited = learnt.for_model(model) if learnt and len(self.forms) == 1 else None
        return BatchState(model, region, start, shared, links, share, batched, resumed, inherited)

    def _push_inside(self, region: Region, raised: Floats) -> None:
        """Keep a cold start's distance from the bounds in the scales that were `raised` since it
        was placed. A gap that is tiny in its variable's scale jams the first steps."""
        point, own = self._point.copy(), self._point[: len(raised)]
        gaps = np.minimum(own - region.lower, region.upper - own)
        most = np.nan_to_num(gaps, posinf=0) * (np.clip(raised, 1, scaling.ORDINARY) - 1)
        inside = pushed_inside(own, region.lower, region.upper, COLD_PUSH)
        point[: len(raised)] = np.clip(inside, own - most, own + most)
        if tuning.on.second_push and not np.array_equal(point, self._point):
            with suppress(Undefined):
                self.model.values(point)
                self._point = point

    def start_at_the_end(self, part: BatchState, shared: Floats) -> None:
        """Make the last iterate a warm start, for a model whose parameters are about to change."""
        accepted, region, local = part.accepted, part.region, slice(self.form.free_local)
        assert accepted is not None
        prices = self.model.derivatives(accepted.point).lagrangian_gradient(accepted.weights)
        variables = pushed_inside(accepted.point[local], region.lower, region.upper, WARM_PUSH)
        self._point = np.concatenate([variables, shared])
        part.hold(accepted)
        part.start = Start(self._point, accepted.weights[: self.form.rows], prices[local])
        self.state, self.scale_probe, self._warm = None, None, True
        self.model.recent.clear()
        self.model.previous = part.held = None

    def probe_scales(self, accepted: AcceptedIterate, target: float, gain: float) -> bool:
        """Set `scale_probe`. True if a restart would raise the scale of a local variable."""
        links = self._request.links
        sides = (joined(links, side)[limited(links)] for side in ("lower", "upper"))
        extent = np.concatenate(
            [scaling.extent(*self._limits), scaling.extent(*sides)[self._links]]
        )
        adjustable = np.isnan(self._given_scale[self.form.free[: self.form.free_local]])
        scale_probe = ScaleProbe(
            self.model, accepted, self._initial, extent, adjustable, target, self._limits
        )
        self.scale_probe, self._probed = scale_probe, scale_probe.probed(gain)
        return self._probed.found

    def inspect(self, accepted: AcceptedIterate, kinks: bool) -> tuple[Mask, Mask, Floats]:
        """After `probe_scales`: the kinked lanes, the idle local variables, and each free shared
        entry's effect."""
        probe, count = self.scale_probe, self.form.free_local
        idle, kinked = np.zeros_like(self._suspects), np.zeros(len(self.forms), bool)
        if probe is None:
            return kinked, idle, np.ones((len(self.form.free) - count, len(self.forms)))
        idle[self.form.free[:count]] = self._probed.idle & (probe.effect[:count] == 0)
        if kinks:
            kinked = kinked_lanes(self.model, accepted, probe.target)
        return kinked, idle, probe.effect[count:]

    def suspect(self, block: SqpBlock, flat: float) -> tuple[bool, int, Floats]:
        """Whether `nudge` has a variable to move, the local variables' degrees of freedom, and the
        slope by the free shared entries."""
        accepted, count = block.accepted, self.form.free_local
        derivatives = self.model.derivatives(accepted.point)
        slope = derivatives.lagrangian_gradient(accepted.weights)
        loose = np.abs(slope[:count]) <= flat
        self._suspects[self.form.free[:count]] = saddles.suspects(
            accepted.point[:count], block.travel[:count], loose
        )
        prices = (np.abs(accepted.weights[:-1]) * derivatives.jacobian.row_norms())[
            : self.form.rows
        ]
        holding = (prices > flat) | np.equal(*self._limits)
        return bool(self._suspects.any()), int(loose.sum() - holding.sum()), slope[count:]

    def nudge(self, whole: Collection[str]) -> None:
        """Move the next start: the suspects, and every local variable of the `whole` ones."""
        start, model, local = self._local, self.model, slice(self.form.local_size)
        arrays = start.values, model.lower[local], model.upper[local]
        lengths = np.maximum(np.abs(start.values - self._origin[local]), start.scale)
        values, first = start.values.copy(), model.variables(self._point)[local]
        for lane, name in enumerate(self.names):
            moved = self._suspects[:, lane] | (name in whole)
            now, lower, upper, length = (array[:, lane] for array in (*arrays, lengths))
            values[moved, lane] = saddles.nudged(now, lower, upper, length, name, first[:, lane])[
                moved
            ]
        self._local, self._nudged = replace(start, values=values), True

    def review(self, accepted: AcceptedIterate, request: Review) -> tuple[float, float, float]:
        """The fields of `Reviewed`."""
        model, form = self.model, self.form
        local, rows = slice(form.local_size), slice(form.rows)
        values, lower, upper = (
            model.variables(accepted.point)[local],
            model.lower[local],
            model.upper[local],
        )
        origin = self._origin[local]
        shifted = values - origin, lower - origin, upper - origin
        scale = scaling.followed(*shifted, self._local.scale, self._given_scale)
        scale = np.maximum(scale, self._floor)
        old, extent = self._row_scale, scaling.extent(*self._limits)
        derivatives = model.derivatives(accepted.point).jacobian.row_norms()[rows] / old
        given = stacked([own.row_magnitude for own in self.forms])
        least = scaling.MIN_MAGNITUDE / np.maximum(old, 1.0)
        new = scaling.row_scale(derivatives, accepted.values[rows] / old, extent, given, least)
        # A row with the limit 0 may vanish because it is degenerate, whatever its units.
        new = np.where(extent > 0, new, np.minimum(new, np.maximum(old, 1.0)))
        variables = scaling.drift(self._local.scale, scale)
        if request.restart:
            if self.scale_probe is not None:
                free, size = form.free[: form.free_local], request.size
                factors = self.scale_probe.local.narrowed(size) if size else self._probed.factors
                values = values.copy()
                values[free] += self._probed.move * self._local.scale[free]
                scale[free], self._floor[free] = scaling.refitted(
                    scale[free], self._local.scale[free], self._floor[free], factors
                )
            self._local = fresh_start(
                self.forms, values, scale, self._origin[local], self._request.newton
            )
            self._warm = False
        return variables, scaling.drift(old, new), scaling.drift(old, np.maximum(old, new))

    def snapshot(self, part: BatchState) -> BatchSnapshot:
        differences = self.model.differences
        return BatchSnapshot(
            names=tuple(self.names),
            first_scale=self._first_scale,
            scale=self._local.scale,
            floor=self._floor,
            row_scale=self.model.factors[: self.form.rows],
            # A batch's Jacobian is large, and the scale probe learns as much from its Hessian.
            initial=None if self.evaluator.batched else self._initial,
            block=part.snapshot(),
            differences=differences.snapshot() if differences else None,
            origin=self._origin if self._origin.any() else None,
            pinned=1.0 * self._pinned if self._pinned.any() else None,
            previous=self.model.previous,
        )

    def _restore_differences(self) -> None:
        state, differences = self.state, self.model.differences
        if state and state.block and differences:
            self.model.confine(state.block.point)
            try:
                differences.restore(state.differences or {})
            except Malformed as error:
                logger.warning("%s: %s, so its steps are chosen again", self.names[0], error)
