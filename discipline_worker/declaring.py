"""What the coordinator is told of a discipline, and the check for a forgotten coupling."""

from collections.abc import Container, Iterable

from coopt.discipline_worker import fingerprint as fingerprints
from coopt.discipline_worker.discipline import Discipline, has_hessian, layout_of
from coopt.protocol.declarations import Declaration
from coopt.protocol.errors import ProblemError


def declare(discipline: Discipline, *, fingerprint: bool = True) -> Declaration:
    layout = layout_of(discipline)
    return Declaration(
        name=discipline.name,
        shared=tuple(layout.shared),
        reads=tuple(variable.name for variable in layout.reads),
        produces=tuple(coupling.name for coupling in layout.couplings),
        links=tuple(layout.links),
        priorities=tuple(objective.priority for objective in layout.objectives),
        has_hessian=has_hessian(discipline),
        version=discipline.version,
        fingerprint=fingerprints.fingerprint(discipline) if fingerprint else {},
    )


def refuse_forgotten_couplings(
    discipline: Discipline, outputs: Iterable[str], shared_names: Container[str]
) -> None:
    """Refuse an output that is named like a shared variable but is not declared a `Coupling`.

    The optimiser would otherwise choose freely a value that this discipline computes.
    """
    couplings = {coupling.name for coupling in layout_of(discipline).couplings}
    for name in outputs:
        if name in shared_names and name not in couplings:
            error = ProblemError(
                f'{discipline.name}: its output "{name}" is named like a shared variable, but is '
                "no Coupling, so nothing ties the two together: add Coupling(...) of that "
                "variable to its outputs, or rename the output"
            )
            error.shareable = True
            raise error
