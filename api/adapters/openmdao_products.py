"""Vector-Jacobian products of an OpenMDAO model: one linearisation, then a reverse solve for each.

`Problem.compute_jacvec_product` would linearise parts that the outputs do not depend on, which may
have no derivatives. So this follows `_TotalJacInfo.compute_totals`, whose `totals` know the others.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import openmdao.api as om
from openmdao.core.component import Component

from coopt.numerics.linalg.sparse import Floats


def solves_in_reverse(problem: Any, *, by_default: bool) -> bool:
    """A component with linear algebra of its own may serve only the mode that OpenMDAO would use.
    `by_default` says whether that is the reverse one, if the problem leaves the mode open."""
    if problem.model._owns_approx_jac or problem._orig_mode == "fwd":
        return False
    return (by_default or problem._orig_mode == "rev") or not any(
        each.matrix_free or (isinstance(each, om.ImplicitComponent) and each._has_solve_linear)
        for each in problem.model.system_iter(typ=Component)
    )


def linearise(totals: Any) -> None:
    model, solver = totals.model, totals.model._linear_solver
    with _in_reverse(totals), totals.relevance.active(solver.use_relevance()):
        model._tot_jac = totals
        try:
            with model._scaled_context_all():
                model._linearize(sub_do_ln=solver._linearize_children())
            solver._linearize()
        finally:
            model._tot_jac = None


def product(totals: Any, seeds: Mapping[str, Floats], sources: Sequence[str]) -> dict[str, Floats]:
    """Both are by the absolute names of outputs."""
    model = totals.model
    with _in_reverse(totals):
        for name, seed in seeds.items():
            model._doutputs._abs_get_val(name)[:] = -seed  # OpenMDAO's residuals have this sign
        model.run_solve_linear("rev")
    return {name: model._dresiduals._abs_get_val(name).copy() for name in sources}


@contextmanager
def _in_reverse(totals: Any) -> Iterator[None]:
    totals._zero_vecs("rev")
    with totals._totjac_context(), totals.relevance.all_seeds_active():
        totals.model._problem_meta["mode"] = "rev"  # the context puts the old one back
        yield
