"""Reads an FMU's model description through FMPy, with what FMPy leaves out of FMI 3."""

import math
import os
import xml.etree.ElementTree as ElementTree
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fmpy
import numpy as np

from coopt.protocol.errors import ProblemError

FILE = "modelDescription.xml"
STRUCTURAL = "structuralParameter"


def checked_path(owner: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(
            f"{owner}: from_fmu takes the path of an FMU or a function that returns one, "
            f"not {path!r}"
        )
    if not (zipfile.is_zipfile(path) or Path(path, FILE).is_file()):
        cause = "is neither an FMU nor an unpacked one" if os.path.exists(path) else "is missing"
        raise ProblemError(f"{owner}: {path} {cause}")
    return Path(path).resolve()


def read_description(owner: str, path: Path, parameters: Mapping[str, Any]) -> Any:
    """Its arrays have the sizes that the structural ones among `parameters` give them."""
    try:
        description = fmpy.read_model_description(str(path), validate=False)
    except Exception as error:  # FMPy raises plain Exceptions
        raise ProblemError(f"{owner}: {path} cannot be read: {error}") from error
    if fmpy.platform not in (platforms := fmpy.supported_platforms(str(path))):
        raise ProblemError(
            f"{owner}: {path} has no binary for {fmpy.platform} (it holds "
            f"{', '.join(platforms) or 'none'}): export it for this platform"
        )
    if not (description.coSimulation or description.modelExchange):
        raise ProblemError(f"{owner}: {path} has no co-simulation or model exchange")
    if description.fmiVersion.startswith("3"):
        _read_the_rest(description, path)
        _resize(owner, description, parameters)
    return description


def attribute(variable: Any, key: str) -> Any:
    own = getattr(variable, key)
    return getattr(variable.declaredType, key, None) if own is None else own


def count(variable: Any) -> int:
    return int(math.prod(variable.shape or ()))


def _read_the_rest(description: Any, path: Path) -> None:
    """FMPy knows the flag for derivatives only by FMI 2's name, and no limits of a UInt64."""
    folder = path if path.is_dir() else zipfile.Path(path)
    root = ElementTree.fromstring((folder / FILE).read_bytes())
    interfaces = {
        "CoSimulation": description.coSimulation,
        "ModelExchange": description.modelExchange,
    }
    for element in root:
        interface = interfaces.get(element.tag)
        if interface and element.get("providesDirectionalDerivatives") in ("true", "1"):
            interface.providesDirectionalDerivative = True
    named = {variable.name: variable for variable in description.modelVariables}
    for element in root.iterfind("ModelVariables/UInt64"):
        variable = named[element.get("name")]
        variable.min, variable.max = element.get("min"), element.get("max")


def _resize(owner: str, description: Any, parameters: Mapping[str, Any]) -> None:
    given = {v.valueReference: v for v in description.modelVariables if v.name in parameters}
    for variable in description.modelVariables:
        shape = list(variable.shape)
        for axis, dimension in enumerate(variable.dimensions):
            if (sizing := given.get(dimension.valueReference)) is not None:
                shape[axis] = _length(owner, sizing, parameters[sizing.name])
        if tuple(shape) != variable.shape:
            variable.shape = tuple(shape)
            if len(str(variable.start).split()) > 1:  # those values are for the old shape
                variable.start = "nan"
    description.numberOfContinuousStates = sum(count(u.variable) for u in description.derivatives)
    description.numberOfEventIndicators = sum(
        count(unknown.variable) for unknown in description.eventIndicators
    )


def _length(owner: str, sizing: Any, given: Any) -> int:
    least, most = int(attribute(sizing, "min") or 0), float(attribute(sizing, "max") or math.inf)
    value = np.ravel(given)
    if value.dtype.kind not in "iuf" or value.size != 1 or value % 1 or not least <= value <= most:
        raise ProblemError(
            f'{owner}: "{sizing.name}" is the length of an array, and takes a whole number from '
            f"{least} to {most:g}, not {given!r}"
        )
    return int(value[0])
