"""From a whole model to its blocks, and to a problem of them."""

import logging
from collections.abc import Sequence

import numpy as np

from coopt.adapters.adapting import require
from coopt.problem import Problem
from coopt.protocol.errors import ProblemError
from coopt.whole.blocks import MAX_NAMES, Block, cut, disciplines_of
from coopt.whole.model import WholeModel, renumbered

log = logging.getLogger("coopt")

# A model with fewer terms is not worth a search.
MIN_TERMS = 100


def blocks_of(model: WholeModel) -> list[Block]:
    """Those that the suffix `block` gives, or else those that are found."""
    if model.variables + model.objective - model.first_row > MAX_NAMES:  # no row has a name
        from coopt.whole.copies import without_repeats

        model = without_repeats(model)
    labels, order = np.zeros(len(model.terms), np.int64), np.arange(model.size)
    suffix = model.suffixes.get("block", np.full(1, np.nan))
    is_given = bool(len(labels) and np.isfinite(suffix).any())
    if not is_given and len(labels) < MIN_TERMS:
        return cut(model, labels, order)
    from coopt.whole.graph import NOBODY, graph_of
    from coopt.whole.likeness import bundled, likeness
    from coopt.whole.structure import found_pieces, given_pieces

    if (graph := graph_of(model)) is None:
        log.warning("%s is not split: its defined variables depend on too much", model.name)
    elif is_given:
        given = np.where(np.isfinite(suffix), renumbered(np.nan_to_num(suffix)), NOBODY)
        labels = given_pieces(graph, given)
        order = likeness(model, labels).order
    elif (pieces := found_pieces(graph)) is not None:
        alike = likeness(model, pieces)
        labels, order = bundled(graph, pieces, alike.kinds), alike.order
    return cut(model, labels, order)


def problem_of(model: WholeModel, blocks: Sequence[Block]) -> Problem:
    require("casadi", "casadi")
    if fault := model.contradiction():
        raise ProblemError(f"{model.name}: {fault}")
    disciplines = disciplines_of(model, blocks)
    sizes = f"{model.variables:,} variables, {model.objective - model.first_row:,} constraints"
    if len(blocks) == 1:
        log.info("%s: %s; one block", model.name, sizes)
    else:
        shared, links = (
            sum(len(part.vertices) for part in {p for block in blocks for p in getattr(block, of)})
            for of in ("shared", "links")
        )
        forms = len({discipline.function for discipline in disciplines})
        found = f"blocks {len(blocks):,}, forms {forms}, shared variables {shared}, links {links}"
        log.info("%s: %s; %s", model.name, sizes, found)
    return Problem(disciplines)
