"""Simulates an FMU through FMPy."""

import copy
import ctypes
import hashlib
import math
import shutil
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException, printLogMessage
from fmpy.fmi2 import fmi2CallbackFunctions, fmi2CallbackLoggerTYPE
from fmpy.simulation import apply_start_values

from coopt.adapters.digests import digest
from coopt.adapters.fmu_description import STRUCTURAL
from coopt.adapters.model import plain
from coopt.protocol.errors import EvaluationError

Entries = Mapping[str, Sequence[Any]]  # FMPy's variables, by the name that stands for them

# The last lines that an FMU logged say why it failed.
LOGGED_LINES = 3
# The integrator's relative tolerance in model exchange. At FMPy's 1e-5, differences see its choice
# of steps: on the Reference FMU VanDerPol they are wrong by a fifth, and by 1e-5 at this one.
TOLERANCE = 1e-11

_PRINTING_LOGGER = fmi2CallbackLoggerTYPE(printLogMessage)


class _IntegratorError(EvaluationError):
    """CVode gave up."""


class FMUFunction:
    """Each evaluation simulates a new instance, so that no state is left from the one before."""

    def __init__(
        self,
        path: Path,
        description: Any,
        stop_time: float,
        variables: Entries,
        parameters: Entries,
        outputs: Entries,
    ) -> None:
        self.path = path
        self.description = description
        self.stop_time = stop_time
        self.variables = variables
        self.parameters = parameters
        self.outputs = outputs
        self._unpacked: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_unpacked": None}

    def __call__(self, inputs: dict[str, Any]) -> dict[str, Any]:
        return self.simulate(inputs)

    def simulate(
        self, inputs: Mapping[str, Any], at_the_end: Callable[[Any], None] | None = None
    ) -> dict[str, Any]:
        """The outputs. `at_the_end` is given the instance after the last step."""
        if not self.description.coSimulation:
            own = float(getattr(self.description.defaultExperiment, "tolerance", None) or 1)
            with suppress(_IntegratorError):  # a model may be too rough for that tolerance
                return self._outputs(self._rows(inputs, at_the_end, min(own, TOLERANCE)))
        return self._outputs(self._rows(inputs, at_the_end, None))

    def plainly(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """The outputs from the library freshly unpacked and loaded, so with no history."""
        return copy.copy(self)(dict(inputs))

    def fingerprint(self) -> dict[str, str]:
        content = hashlib.sha256()
        for file in sorted(self.path.rglob("*")) if self.path.is_dir() else [self.path]:
            if file.is_file() and "__pycache__" not in file.parts:
                content.update(file.read_bytes())
        return {"FMU": digest(content.hexdigest(), list(self.outputs), self.stop_time)}

    def _outputs(self, rows: Any) -> dict[str, Any]:
        return {
            name: plain(np.concatenate([np.ravel(rows[-1][entry.name]) for entry in entries]))
            for name, entries in self.outputs.items()
        }

    def _rows(
        self,
        inputs: Mapping[str, Any],
        at_the_end: Callable[[Any], None] | None,
        tolerance: float | None,
    ) -> Any:
        logged: list[str] = []
        times = [float(getattr(self.description.defaultExperiment, "startTime", None) or 0)]

        def log(*arguments: Any) -> None:
            logged.append(arguments[-1].decode(errors="replace"))

        def step_finished(time: float, recorder: Any) -> bool:
            times.append(time)
            if at_the_end and self._is_over(times):
                at_the_end(recorder.fmu)
            return time > times[-2] or not self.description.coSimulation  # a step was discarded

        folder = self._folder()
        fmu = fmpy.instantiate_fmu(folder, self.description, logger=log)
        try:
            start_values = self._configure(fmu, self._start_values(inputs))
            rows = fmpy.simulate_fmu(
                folder,
                model_description=self.description,
                fmu_instance=fmu,
                stop_time=self.stop_time,
                relative_tolerance=tolerance,
                start_values=start_values,
                output=[entry.name for entry in flat(self.outputs)],
                step_finished=step_finished,
            )
        except (FMICallException, RuntimeError) as error:  # the latter is the integrator's
            kind = EvaluationError if isinstance(error, FMICallException) else _IntegratorError
            raise kind(" ".join([str(error), *logged[-LOGGED_LINES:]])) from error
        finally:
            fmu.freeInstance()
            _restore_logger()
        if not (self._is_over(times) or math.isclose(rows["time"][-1], self.stop_time)):
            stopped = f"the simulation stopped at {times[-1]:g} s, before {self.stop_time:g} s."
            raise EvaluationError(" ".join([stopped, *logged[-LOGGED_LINES:]]))
        return rows

    def _configure(self, fmu: Any, values: dict[str, Any]) -> dict[str, Any]:
        """Set the structural parameters, which FMPy would not, and return the other values."""
        structural = [v.name for v in flat(self.parameters) if v.causality == STRUCTURAL]
        if structural:
            fmu.fmi3EnterConfigurationMode(fmu.component)
            apply_start_values(fmu, self.description, {name: values[name] for name in structural})
            fmu.fmi3ExitConfigurationMode(fmu.component)
        return {name: value for name, value in values.items() if name not in structural}

    def _is_over(self, times: Sequence[float]) -> bool:
        """An FMU with a fixed step ends at the last whole one."""
        if len(times) < 2:
            return False
        following = 2 * times[-1] - times[-2]
        return following > self.stop_time and not math.isclose(following, self.stop_time)

    def _start_values(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        values = {}
        for name, entries in {**self.variables, **self.parameters}.items():
            given = np.ravel(inputs[name]).tolist()
            whole = bool(entries[0].shape)
            for place, entry in enumerate(entries):
                values[entry.name] = given if whole else given[place]
        return values

    def _folder(self) -> str:
        if self.path.is_dir():
            return str(self.path)
        if self._unpacked is None:
            self._unpacked = str(fmpy.extract(self.path))
            weakref.finalize(self, shutil.rmtree, self._unpacked, ignore_errors=True)
        return self._unpacked


def _restore_logger() -> None:
    """FMPy sends every FMI 1 and 2 message to the last logger given, even once that is freed."""
    with suppress(OSError):  # it has no such proxy on this platform
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(fmi2CallbackFunctions(logger=_PRINTING_LOGGER)))


def flat(named: Entries) -> list[Any]:
    return list({entry.name: entry for entries in named.values() for entry in entries}.values())
