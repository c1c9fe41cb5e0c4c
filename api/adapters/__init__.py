"""Disciplines from the models of other frameworks, and an OpenMDAO driver.

Each adapter takes a model, or a function that builds one, and then the keywords of `Discipline`:
`shared`, `local`, `outputs`, `rename`, `parameters`, `step`, `journal` and `version`, and
`derivatives="finite-difference"` to pass over the model's own. A list that is given replaces the
model's own, and may hold plain names. A list or a field that is left out comes from the model.
Only the worker that owns a discipline calls the function that builds its model.
"""

from typing import TYPE_CHECKING, Any, Unpack

from coopt.adapters.adapting import Keywords, adapt, optional_module
from coopt.discipline_worker.discipline import Discipline

if TYPE_CHECKING:
    from coopt.adapters.openmdao_driver import CooptDriver

__all__ = ["CooptDriver", "from_fmu", "from_gemseo", "from_openmdao", "from_pyomo"]


def from_openmdao(model: Any, name: str | None = None, **keywords: Unpack[Keywords]) -> Discipline:
    """A discipline from an OpenMDAO component, group or problem, with its total derivatives."""
    return adapt("openmdao", model, name, keywords)


def from_gemseo(model: Any, name: str | None = None, **keywords: Unpack[Keywords]) -> Discipline:
    """A discipline from a GEMSEO discipline, chain or MDA, with its Jacobian if it has one."""
    return adapt("gemseo", model, name, keywords)


def from_pyomo(model: Any, name: str | None = None, **keywords: Unpack[Keywords]) -> Discipline:
    """A discipline from a Pyomo model or block, with exact sparse first and second derivatives."""
    return adapt("pyomo", model, name, keywords)


def from_fmu(
    model: Any,
    name: str | None = None,
    *,
    stop_time: float | None = None,
    **keywords: Unpack[Keywords],
) -> Discipline:
    """A discipline from the path of an FMU, whose outputs are read at the end of a simulation.

    That ends at `stop_time`: by default the FMU's own, or after 1 s if it has none.
    """
    return adapt("fmu", model, name, keywords, stop_time=stop_time)


def __getattr__(name: str) -> Any:
    if name != "CooptDriver":
        raise AttributeError(f"module 'coopt.adapters' has no attribute {name!r}")
    return optional_module("openmdao_driver", "openmdao").CooptDriver
