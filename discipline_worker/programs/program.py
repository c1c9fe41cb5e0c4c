"""A program as a discipline's function: write the decks, run it, and read its answer."""

import logging
import math
import os
import shutil
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coopt.discipline_worker.fingerprint import rules_digest
from coopt.discipline_worker.programs.command import Command
from coopt.discipline_worker.programs.fields import Field, Unwritable, rounded
from coopt.discipline_worker.programs.folders import (
    STANDARD_ERROR,
    STANDARD_OUTPUT,
    Folders,
    Results,
)
from coopt.discipline_worker.programs.listing import Unreadable, clipped
from coopt.discipline_worker.programs.outputs import Answer, Interface
from coopt.discipline_worker.programs.processes import Cancelled, Processes
from coopt.discipline_worker.programs.staging import Staging
from coopt.discipline_worker.programs.templates import Names, Placeholder
from coopt.protocol.errors import EvaluationError, ProblemError

log = logging.getLogger("coopt")

# The pause before a retry doubles from the first to the longest: a licence takes time to return.
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 60.0
# A parameter that its field changes by more than this share is no longer the value that was meant.
PARAMETER_ROUNDING = 1e-3


@dataclass(frozen=True)
class Recipe:
    """All that a discipline file says about running its program, by the model's names."""

    name: str
    names: Names
    command: Command
    staging: Staging
    interface: Interface
    stdin: str | None
    errors: tuple[str, ...]
    timeout: float | None
    grace: float
    retries: int
    keep: bool

    def fields(self) -> dict[str, list[set[Field]]]:
        """The formats in which each entry of each variable is written."""
        everywhere = [self.interface.field] if self.interface.field else []
        fields = {
            name: [set(everywhere) for _ in range(math.prod(shape))]
            for name, shape in self.names.variables.items()
        }
        for placeholder in self.placeholders():
            for entry in placeholder.entries if placeholder.name in fields else ():
                fields[placeholder.name][entry].add(placeholder.field)
        return fields

    def placeholders(self) -> list[Placeholder]:
        decks = (deck.template for deck in self.staging.decks.values())
        return [p for template in (*decks, *self.command.arguments) for p in template.placeholders]

    def check_parameters(self, values: Mapping[str, Any]) -> None:
        """`values` may have replaced those of the file, for which the templates were read."""
        for place in (p for p in self.placeholders() if p.name in self.names.parameters):
            given, shape = np.array(values[place.name], object), self.names.shape(place.name)
            if given.shape != shape:
                raise ProblemError(
                    f'the parameter "{place.name}" has the shape {given.shape}, and {shape} in '
                    "the discipline file: change it there"
                )
            for value in given.reshape(-1)[list(place.entries)]:
                if isinstance(value, float) and place.field.kind not in ("d", "s"):
                    seen = rounded(float(value), [place.field], -math.inf, math.inf) or 0.0
                    if abs(seen - value) > PARAMETER_ROUNDING * abs(value):
                        log.warning("%s writes %g as %g: give it digits", place.label, value, seen)
                        break


class Program:
    """Call it with inputs by name, from any number of threads.

    A run that fails raises `EvaluationError`, and its folder is kept. What no other point could
    mend raises `ProblemError`.
    """

    def __init__(self, recipe: Recipe, lower: Mapping[str, Any], upper: Mapping[str, Any]) -> None:
        self._recipe = recipe
        self._fields = recipe.fields()
        self._processes = Processes(recipe.timeout, recipe.grace)
        self._root: Path | None = None
        self._checked: str | None = None  # the parameters that were checked last
        self._folders = Folders(recipe.name, None, recipe.keep)
        self._lower, self._upper = dict(lower), dict(upper)

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self._recipe, self._lower, self._upper)

    def __repr__(self) -> str:
        return f"Program({self._recipe.command.executable.name!r})"

    def __call__(self, inputs: Mapping[str, Any]) -> Any:
        recipe, ticket = self._recipe, self._processes.ticket()
        values = {**recipe.names.parameters, **inputs, **self.rounded(inputs)}
        try:
            if (given := repr([values[name] for name in recipe.names.parameters])) != self._checked:
                recipe.check_parameters(values)
                self._checked = given
            outputs, jacobian = self._persist(values, ticket)
        except Cancelled:
            raise EvaluationError("the run of the program was cancelled") from None
        except ProblemError as error:
            raise ProblemError(f"{recipe.name}: {error}") from None
        return (outputs, jacobian) if recipe.interface.has_gradients else outputs

    def attach(
        self, folder: Path | None, lower: Mapping[str, Any], upper: Mapping[str, Any]
    ) -> None:
        """Run under `folder` from now on, and round into these bounds."""
        root = None if folder is None else Path(folder).absolute() / "runs"
        if root != self._root:  # new bounds alone must not part kept runs, or number them anew
            self._root, self._folders = root, Folders(self._recipe.name, root, self._recipe.keep)
        self._lower, self._upper = dict(lower), dict(upper)

    def rounded(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """The variables as the program will read them."""
        return {name: self._rounded(name, inputs[name]) for name in self._fields if name in inputs}

    def rounded_parameter(self, name: str, entry: int, value: float) -> float:
        """One entry of a parameter, as the program will read it."""
        places = (p for p in self._recipe.placeholders() if p.name == name and entry in p.entries)
        seen = rounded(value, [place.field for place in places], -math.inf, math.inf)
        return value if seen is None else seen

    def fingerprint(self) -> dict[str, str]:
        recipe = self._recipe
        return {
            **recipe.command.fingerprint(recipe.names.parameters),
            **recipe.staging.fingerprint(),
            "the reading rules": rules_digest((recipe.interface, recipe.stdin, recipe.errors)),
        }

    def cancel(self) -> None:
        """End every run that has begun. Later calls run as usual."""
        self._processes.cancel()

    def _rounded(self, name: str, value: Any) -> Any:
        arrays = (value, self._lower[name], self._upper[name])
        columns = (np.asarray(array, np.float64).reshape(-1).tolist() for array in arrays)
        seen = []
        for fields, entry, lower, upper in zip(self._fields[name], *columns, strict=True):
            seen.append(rounded(entry, fields, lower, upper))
            if seen[-1] is None:
                formats = " and ".join(sorted(f'"{field.spec}"' for field in fields))
                raise ProblemError(
                    f'{self._recipe.name}: the format {formats} of "{name}" cannot write any '
                    f"value from {lower!r} to {upper!r}: give it more digits, or widen the bounds"
                )
        shape = self._recipe.names.variables[name]
        return np.array(seen).reshape(shape) if shape else seen[0]

    def _persist(self, values: Mapping[str, Any], ticket: threading.Event) -> Answer:
        pause = FIRST_PAUSE
        for _ in range(self._recipe.retries):
            try:
                return self._run(values, ticket)
            except _FailedRun as failure:
                log.warning("%s: %s; trying again in %g s", self._recipe.name, failure, pause)
            if ticket.wait(pause):
                raise Cancelled
            pause = min(2 * pause, LONGEST_PAUSE)
        return self._run(values, ticket)

    def _run(self, values: Mapping[str, Any], ticket: threading.Event) -> Answer:
        try:
            folder, number = self._folders.fresh()
        except OSError as error:
            raise ProblemError(f"cannot make a folder for the program: {error}") from None
        keep = self._recipe.keep
        try:
            return self._run_in(folder, number, values, ticket)
        except Unwritable as error:
            raise EvaluationError(f"{error}, so the program was not run") from None
        except Unreadable as error:
            keep = True
            advice = self._recipe.command.advice(folder)
            raise _FailedRun(f"{error}; the run is kept in {folder}{advice}") from None
        except OSError as error:
            raise ProblemError(f"cannot prepare the program's folder: {error}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _run_in(
        self, folder: Path, number: int, values: Mapping[str, Any], ticket: threading.Event
    ) -> Answer:
        recipe = self._recipe
        recipe.staging.prepare(folder, values)
        handover = recipe.interface.ask(folder, number, values, recipe.names.here)
        line = [*recipe.command.line(folder, values), *handover.arguments]
        environment = {**os.environ, **dict(handover.environment)}
        results = Results(folder, recipe.interface.files - recipe.staging.decks.keys())
        ending = self._processes.run(line, folder, recipe.stdin, environment, ticket)
        if ending:
            raise Unreadable(f"{recipe.command.executable.name} {ending}{_last_words(results)}")
        for name in sorted({STANDARD_OUTPUT, STANDARD_ERROR, *recipe.interface.files}):
            for text in recipe.errors if results.has(name) else ():
                results.listing(name).refuse(text)
        return recipe.interface.read(results)


class _FailedRun(EvaluationError):
    """The program ran, and might do better the next time."""


def _last_words(results: Results) -> str:
    """The line that most likely says why a program stopped."""
    for name in filter(results.has, (STANDARD_ERROR, STANDARD_OUTPUT)):
        listing = results.listing(name)
        lines = [line for line in listing.tail(10_000).split("\n") if line.strip()]
        telling = [line for line in lines if "error" in line.lower() and "Backtrace" not in line]
        if lines:
            return f' after printing "{clipped((telling or lines)[-1])}" ({listing.name})'
    return ""
