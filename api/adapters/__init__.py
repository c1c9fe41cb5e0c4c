"""Disciplines from the models of other frameworks, and an OpenMDAO driver.

Each adapter takes a model, or a function that builds one, and then the keywords of `Discipline`:
`shared`, `local`, `outputs`, `rename`, `parameters`, `step`, `journal` and `version`, and
`derivatives="finite-difference"` to pass over the model's own. A list that is given replaces the
model's own, and may hold plain names. A list or a field that is left out comes from the model.
Only the worker that owns a discipline calls the function that builds its model.
"""

from typing import Any, Unpack

from coopt.adapters.adapting import Keywords, adapt
from coopt.discipline_worker.discipline import Discipline

__all__ = ["from_openmdao"]


def from_openmdao(model: Any, name: str | None = None, **keywords: Unpack[Keywords]) -> Discipline:
    """A discipline from an OpenMDAO component, group or problem, with its total derivatives."""
    return adapt("openmdao", model, name, keywords)
