"""Whether a solve may go on with the last one's set-up, as the re-solves of a control loop can."""

import numpy as np

from coopt.coordinator.cases.case import digest
from coopt.coordinator.result import Result
from coopt.coordinator.settings import Settings


def frame_of(settings: Settings, design: Result | None) -> tuple[object, ...]:
    """Equal for two cases that differ only in parameters, where one starts as the other ended.

    It holds the design's values, since a user may edit a result to start from it.
    """
    posing = settings.posing
    limits = [c for c in posing.changes if getattr(c, "role", None) != "parameter"]
    named = [design.shared, *design.local.values()] if design else []
    values = [np.asarray(value, float).tobytes() for own in named for value in own.values()]
    method = settings.method, settings.options, settings.tolerance
    return method, digest(limits), design and design.id, values
