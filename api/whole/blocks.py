"""Makes a discipline of each block of a whole model.

Any assignment of terms to blocks is a valid one: a variable that several blocks read is shared, and
a constraint to which several add is a link.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.roles import Constraint, Link, Objective, Role, Variable
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.whole.colours import mixed, summed
from coopt.whole.function import CONSTANTS, BlockFunction, Form, input_name, output_name
from coopt.whole.model import Terms, WholeModel, distinct, members, renumbered

# Up to this many declarations in all, each variable and constraint is declared under its own name.
# Beyond it they form arrays, since every name costs each of its disciplines time.
MAX_NAMES = 2_000


@dataclass(frozen=True, eq=False)
class Part:
    """The vertices that one name of the problem stands for."""

    name: str
    vertices: Indices
    is_scalar: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    terms: Terms
    defined: Indices
    local: Sequence[Part]
    shared: Sequence[Part]
    constraints: Sequence[Part]
    links: Sequence[Part]


def cut(model: WholeModel, labels: Indices, order: Indices) -> list[Block]:
    """`labels` has the block of each term, and `order` a sort key for each vertex."""
    count = int(labels.max(initial=0)) + 1
    terms = [model.terms[own] for own in members(labels, count)]
    touched = [np.concatenate([model.needed_by(own), distinct(own.target)]) for own in terms]
    touched[0] = np.concatenate([touched[0], idle_rows(model)])
    if not any((own < model.variables).any() for own in touched):  # a problem needs a variable
        touched[0] = np.append(touched[0], 0)
    touched = [own[own != model.objective] for own in touched]
    touched = [own[np.argsort(order[own], kind="stable")] for own in touched]
    vertices = np.concatenate(touched)
    touches = np.bincount(vertices, minlength=model.size)
    touches[model.variables : model.first_row] = 0  # each block computes its own defined variables
    by_whom = summed(vertices, np.repeat(mixed(np.arange(count)), [*map(len, touched)]), model.size)
    border = np.flatnonzero(touches > 1)
    parts = _border_parts(model, border[np.argsort(order[border], kind="stable")], by_whom, touches)
    part_of = np.full(model.size, -1)
    for k, part in enumerate(parts):
        part_of[part.vertices] = k
    blocks, are_named = [], touches.sum() <= MAX_NAMES
    for k, own in enumerate(touched):
        inner, outer = own[touches[own] == 1], [parts[p] for p in np.unique(part_of[own]) if p >= 0]
        shared = [part for part in outer if part.vertices[0] < model.variables]
        blocks.append(
            Block(
                f"block{k + 1}" if count > 1 else model.name,
                terms[k],
                own[(own >= model.variables) & (own < model.first_row)],
                local_parts(model, inner[inner < model.variables], "variables", are_named),
                _by_first_use(shared, terms[k], order),
                local_parts(model, inner[inner >= model.first_row], "constraints", are_named),
                [part for part in outer if part.vertices[0] >= model.first_row],
            )
        )
    return blocks


def idle_rows(model: WholeModel) -> Indices:
    """The constraints with no term that must be declared even so, as their constant breaks them."""
    broken = (model.lower > 0) | (model.upper < 0)
    broken[: model.first_row] = broken[model.terms.target] = False
    return np.flatnonzero(broken)


def local_parts(model: WholeModel, vertices: Indices, name: str, named: bool) -> list[Part]:
    if named:
        return [Part(model.label(v), np.array([v]), True) for v in vertices.tolist()]
    integer = model.integer[vertices]
    arrays = Part(name, vertices[~integer]), Part(f"integer {name}", vertices[integer])
    return [part for part in arrays if len(part.vertices)]


def _border_parts(model: WholeModel, border: Indices, by_whom: Any, touches: Indices) -> list[Part]:
    """Entries that the same blocks touch form one array."""
    if touches[border].sum() <= MAX_NAMES:
        return local_parts(model, border, "", named=True)
    role = model.integer[border] + 2 * (border >= model.first_row)
    groups = renumbered(by_whom[border] + mixed(role, 1))
    return [
        Part(f"{'shared' if border[own[0]] < model.variables else 'links'}{k + 1}", border[own])
        for k, own in enumerate(members(groups, groups.max() + 1))
    ]


def _by_first_use(shared: list[Part], terms: Terms, order: Indices) -> list[Part]:
    """So that each window of a chain has its two ends in the same places."""
    if len(shared) < 2:
        return shared
    vertices = np.sort(np.concatenate([part.vertices for part in shared]))
    reads = np.isin(terms.leaves, vertices)
    first = np.full(len(vertices), np.iinfo(np.int64).max)
    users = order[terms.target[terms.readers[reads]]]
    np.minimum.at(first, np.searchsorted(vertices, terms.leaves[reads]), users)
    return sorted(shared, key=lambda part: first[np.searchsorted(vertices, part.vertices)].min())


def disciplines_of(model: WholeModel, blocks: Sequence[Block]) -> list[Discipline]:
    """Blocks of one form get one function, and the constants in which they differ as parameters."""
    slots = np.zeros(model.size, np.int64)
    alike: dict[Form, dict[int, Floats]] = defaultdict(dict)
    for k, block in enumerate(blocks):
        form, constants = form_of(model, block, model.offset / len(blocks), slots)
        alike[form][k] = constants
    made, version = {}, version_of(blocks)
    for form, by_block in alike.items():
        table = np.array(list(by_block.values()))
        varying = np.flatnonzero((table != table[0]).any(axis=0))
        function = BlockFunction(form, table[0].copy(), varying)
        for k, constants in by_block.items():
            made[k] = discipline_of(model, blocks[k], function, constants, model.sense, version)
    return [made[k] for k in range(len(blocks))]


def version_of(blocks: Sequence[Block]) -> str:
    """A digest of which name stands for which vertices. A result carries it."""
    digest = hashlib.sha256()
    for block in blocks:
        for part in (*block.local, *block.shared, *block.constraints, *block.links):
            digest.update(part.vertices.astype("<i8").tobytes() + b"|")
    return f"split {digest.hexdigest()[:12]}"


def form_of(model: WholeModel, block: Block, offset: float, slots: Indices) -> tuple[Form, Floats]:
    """The block's form and its constants. `slots` is scratch space, by vertex."""
    inputs = [part.vertices for part in (*block.local, *block.shared)]
    outputs = [part.vertices for part in (*block.constraints, *block.links)]
    outputs.append(np.array([model.objective]))
    vertices = np.concatenate([*inputs, block.defined, *outputs])
    slots[vertices] = np.arange(len(vertices))
    terms = joined(model.definitions[model.defining(block.defined)], block.terms)
    read = summed(terms.readers, mixed(slots[terms.leaves] + (terms.positions << 32)), len(terms))
    present = sorted(np.unique(terms.shape).tolist(), key=lambda k: repr(terms.shapes[k]))
    rank = np.argsort(present)[np.searchsorted(np.sort(present), terms.shape)]
    depth = model.depth[terms.target]
    order = np.lexsort((read, slots[terms.target], rank, depth))
    terms, run = terms[order], (depth * len(present) + rank)[order]
    firsts = np.flatnonzero(np.diff(run, prepend=-1))
    counts = np.diff(firsts, append=len(run)).tolist()
    form = Form(
        tuple(map(len, inputs)),
        len(block.defined),
        tuple(map(len, outputs)),
        tuple(zip([terms.shapes[k] for k in terms.shape[firsts]], counts, strict=True)),
        slots[terms.target].tobytes(),
        slots[terms.leaves].tobytes(),
    )
    return form, np.concatenate([terms.weight, terms.numbers, [offset]])


def joined(first: Terms, second: Terms) -> Terms:
    if not len(first):
        return second
    arrays: dict[str, Any] = {
        n: np.concatenate([getattr(first, n), getattr(second, n)]) for n in Terms.BY_TERM
    }
    return replace(first, **arrays)


def discipline_of(
    model: WholeModel,
    block: Block,
    function: BlockFunction,
    constants: Floats,
    weight: float,
    version: str,
) -> Discipline:
    def declared(kind: Any, part: Part, **more: Any) -> Any:
        lower, upper = model.lower[part.vertices], model.upper[part.vertices]
        size = None if part.is_scalar else len(part.vertices)
        return kind(part.name, size, lower=lower, upper=upper, **more)

    def variable(part: Part) -> Any:
        integer = bool(model.integer[part.vertices[0]])
        return declared(Variable, part, start=model.start[part.vertices], integer=integer)

    outputs: list[Role] = [declared(Constraint, part) for part in block.constraints]
    outputs += [declared(Link, part) for part in block.links]
    objective = model.label(model.objective)
    rename = {input_name(k): part.name for k, part in enumerate((*block.local, *block.shared))}
    names = [*(part.name for part in (*block.constraints, *block.links)), objective]
    return Discipline(
        block.name,
        function,
        shared=map(variable, block.shared),
        local=map(variable, block.local),
        outputs=[*outputs, Objective(objective, weight=weight)],
        parameters={CONSTANTS: constants[function.varying]} if len(function.varying) else None,
        derivatives="casadi",
        rename=rename | {output_name(k): name for k, name in enumerate(names)},
        version=version,
    )
