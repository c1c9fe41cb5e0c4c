"""Simulates an FMU through FMPy, and takes its directional derivatives."""

import hashlib
import math
import shutil
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException

from coopt.adapters.digests import digest
from coopt.adapters.model import plain
from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import EvaluationError

Entries = Mapping[str, Sequence[Any]]  # FMPy's variables, by the name that stands for them

# The last lines that an FMU logged say why it failed.
LOGGED_LINES = 3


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
        last = self._simulate(inputs)[-1]
        return {
            name: plain(np.concatenate([np.ravel(last[entry.name]) for entry in entries]))
            for name, entries in self.outputs.items()
        }

    def has_derivatives(self) -> bool:
        """Directional derivatives hold states and parameters still, so they are total only here."""
        description = self.description
        interface = description.coSimulation or description.modelExchange
        return bool(
            interface.providesDirectionalDerivative
            and not description.derivatives
            and all(v.causality == "input" for v in _flat(self.variables))
            and all(v.causality == "output" for v in _flat(self.outputs))
            and all(v.variability == "continuous" for v in _flat(self.outputs))
        )

    def jacobian(self, inputs: dict[str, Any]) -> dict[str, dict[str, Floats]]:
        blocks: dict[str, dict[str, Floats]] = {}

        def differentiate(fmu: Any) -> None:
            for of, unknowns in self.outputs.items():
                blocks[of] = {
                    wrt: self._block(fmu, unknowns, knowns)
                    for wrt, knowns in self.variables.items()
                }

        self._simulate(inputs, differentiate)
        return blocks

    def fingerprint(self) -> dict[str, str]:
        content = hashlib.sha256()
        for file in sorted(self.path.rglob("*")) if self.path.is_dir() else [self.path]:
            if file.is_file() and "__pycache__" not in file.parts:
                content.update(file.read_bytes())
        return {"FMU": digest(content.hexdigest(), list(self.outputs), self.stop_time)}

    def _block(self, fmu: Any, unknowns: Sequence[Any], knowns: Sequence[Any]) -> Floats:
        references = [[entry.valueReference for entry in side] for side in (unknowns, knowns)]
        rows = [_count(unknowns)] if self.description.fmiVersion.startswith("3") else []
        seeds = np.eye(_count(knowns)).tolist()
        return np.array([fmu.getDirectionalDerivative(*references, s, *rows) for s in seeds]).T

    def _simulate(
        self, inputs: Mapping[str, Any], at_the_end: Callable[[Any], None] | None = None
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
            rows = fmpy.simulate_fmu(
                folder,
                model_description=self.description,
                fmu_instance=fmu,
                stop_time=self.stop_time,
                start_values=self._start_values(inputs),
                output=[entry.name for entry in _flat(self.outputs)],
                step_finished=step_finished,
            )
        except (FMICallException, RuntimeError) as error:  # the latter is the integrator's
            raise EvaluationError(" ".join([str(error), *logged[-LOGGED_LINES:]])) from error
        finally:
            fmu.freeInstance()
        if not (self._is_over(times) or math.isclose(rows["time"][-1], self.stop_time)):
            stopped = f"the simulation stopped at {times[-1]:g} s, before {self.stop_time:g} s."
            raise EvaluationError(" ".join([stopped, *logged[-LOGGED_LINES:]]))
        return rows

    def _is_over(self, times: Sequence[float]) -> bool:
        """An FMU with a fixed step ends at the last whole one."""
        if len(times) < 2:
            return False
        following = 2 * times[-1] - times[-2]
        return following > self.stop_time and not math.isclose(following, self.stop_time)

    def _start_values(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        values = {}
        for name, entries in {**self.variables, **self.parameters}.items():
            flat = np.ravel(inputs[name]).tolist()
            whole = bool(entries[0].shape)
            for place, entry in enumerate(entries):
                values[entry.name] = flat if whole else flat[place]
        return values

    def _folder(self) -> str:
        if self.path.is_dir():
            return str(self.path)
        if self._unpacked is None:
            self._unpacked = str(fmpy.extract(self.path))
            weakref.finalize(self, shutil.rmtree, self._unpacked, ignore_errors=True)
        return self._unpacked


def _flat(named: Entries) -> list[Any]:
    return list({entry.name: entry for entries in named.values() for entry in entries}.values())


def _count(entries: Sequence[Any]) -> int:
    return sum(math.prod(entry.shape or ()) for entry in entries)
