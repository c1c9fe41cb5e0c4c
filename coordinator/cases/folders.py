"""Where a case is stored, among the many of one run folder."""

from contextlib import suppress
from pathlib import Path

from coopt.coordinator.cases.case import digest
from coopt.coordinator.cases.posing import posing_of
from coopt.coordinator.recovery import Supervisor
from coopt.coordinator.result import RESULT, Result
from coopt.coordinator.settings import Settings
from coopt.protocol.errors import ProblemError
from coopt.protocol.identity import halves

CASES = "cases"

# After these a study begins no other case.
STOPS = ("interrupted", "evaluation_limit", "time_limit")
# A case that ended so goes on from its checkpoint, since the next call may allow it more.
_UNFINISHED = (*STOPS, "iteration_limit")


def case_folder(root: Path, supervisor: Supervisor, settings: Settings) -> Path:
    """Its name changes with all that decides the result, the models included."""
    case, designs = settings.case, settings.case.designs
    posing = posing_of(case, supervisor.names)
    declarations = sorted((d for own in supervisor.team.members for d in own), key=lambda d: d.name)
    # An option that is newer than a stored case, and left to coopt, does not rename its folder.
    options = {k: v for k, v in settings.options.items() if (k, v) != ("couplings", None)}
    key = {
        "models": {
            d.name: {k: halves(h)[0] for k, h in d.fingerprint.items()} for d in declarations
        },
        "links": sorted(map(digest, supervisor.links)),
        "task": [case.task, sorted(map(str, case.free))],
        "method": [settings.method, options, settings.tolerance],
        "changes": sorted(map(digest, posing.changes)),
        "start": sorted(map(digest, posing.starts)),
        "designs": designs and [[r.id, r.shared, r.local] for r in designs.results],
        "weights": designs and designs.weights,
    }
    return root / CASES / digest(key)


def finished_result(folder: Path) -> Result | None:
    with suppress(ProblemError):
        if (folder / RESULT).exists() and (result := Result.load(folder)).status not in _UNFINISHED:
            return result if result.id else None  # with no id, its workers were lost
    return None
