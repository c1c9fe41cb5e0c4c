"""Turns a discipline file into a `Discipline` whose function runs the program."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from coopt.discipline_worker.discipline import Discipline
from coopt.discipline_worker.layout import Layout
from coopt.discipline_worker.programs.command import parse_command
from coopt.discipline_worker.programs.dakota import DAKOTA_KEYS, Response, parse_dakota
from coopt.discipline_worker.programs.declarations import (
    parse_parameters,
    parse_roles,
    parse_variables,
)
from coopt.discipline_worker.programs.fields import rounded
from coopt.discipline_worker.programs.folders import inner_path
from coopt.discipline_worker.programs.outputs import Interface, Printed, Shape, parse_output
from coopt.discipline_worker.programs.printed import Notation
from coopt.discipline_worker.programs.program import Program, Recipe
from coopt.discipline_worker.programs.rules import NOTATION_KEYS, RULE_KEYS, parse_notation
from coopt.discipline_worker.programs.staging import STAGING_KEYS, parse_staging
from coopt.discipline_worker.programs.tables import Table, open_table
from coopt.discipline_worker.programs.templates import Names
from coopt.discipline_worker.roles import Role, Variable
from coopt.protocol.declarations import joined
from coopt.protocol.errors import ProblemError

log = logging.getLogger("coopt")

FORMAT = 1
# Seconds from SIGTERM to SIGKILL: enough for a wrapper script to cancel its batch job.
GRACE = 5

_TOP_KEYS = ("format", "name", "version", "rename", "approximation")
_TABLES = ("shared", "local", "parameters", "program", "outputs")
_EITHER_KEYS = ("step", "jobs", "journal", "cost")  # of the discipline, or of its program
_RUNNING_KEYS = ("stdin", "errors", "timeout", "grace", "retries", "keep", "interface")
_PROGRAM_KEYS = ("command", *STAGING_KEYS, *_RUNNING_KEYS, *NOTATION_KEYS, *_EITHER_KEYS)
_ELSEWHERE = {
    **dict.fromkeys(RULE_KEYS, 'belongs to an output, unless interface = "dakota"'),
    **dict.fromkeys(DAKOTA_KEYS, 'belongs under [program], with interface = "dakota"'),
    **dict.fromkeys(_PROGRAM_KEYS, "belongs under [program]"),
    **dict.fromkeys(_TOP_KEYS, "belongs at the top of the file, before any [table]"),
}

Declared = tuple[str, Shape, Table]  # an output, by the model's name


def load(path: str | os.PathLike[str]) -> Discipline:
    """The discipline that a discipline file (.toml) describes. A wrong file is a `ProblemError`."""
    file = open_table(Path(path))
    if (stated := file.count("format", 1) or FORMAT) > FORMAT:
        raise file.error(f"it has format {stated}, and this coopt reads format {FORMAT}: upgrade")
    file.allow((*_TOP_KEYS, *_TABLES, *_EITHER_KEYS), _ELSEWHERE)
    program = _program_table(file)
    name = file.text("name") or Path(path).stem
    rename, parameters = _rename(file), parse_parameters(file)
    model_name = {ours: theirs for theirs, ours in rename.items()}
    variables = {k: list(parse_variables(file, k)) for k in file if k in ("shared", "local")}
    shared, local = variables.get("shared", []), variables.get("local", [])
    roles, outputs = _outputs(file, program, shared, model_name)
    layout = Layout(name, shared, local, roles, rename)
    in_order = (variable.name for group in variables.values() for variable in group)
    shapes = {model_name.get(ours, ours): layout.inputs.shapes[ours] for ours in in_order}
    names = Names(shapes, parameters, Path(path).absolute().parent)

    recipe = _recipe(name, program, names, outputs)
    _warn_of_unwritten(recipe)
    _refuse_rounded_choices(recipe, layout, model_name)
    bounds = (joined(layout.local + layout.reads, side) for side in ("lower", "upper"))
    lower, upper = map(layout.model_inputs.unpack, bounds)
    function = Program(recipe, lower, upper)
    function.rounded(lower)  # refuses a format that has no value within the bounds
    return Discipline(
        name,
        function,
        shared=shared,
        local=local,
        outputs=roles,
        parameters=parameters,
        jacobian=recipe.interface.has_gradients,
        step=_owner("step", file, program).positive("step"),
        jobs=_owner("jobs", file, program).count("jobs", 1) or 1,
        journal=_owner("journal", file, program).flag("journal", True),
        rename=rename,
        version=file.raw("version"),
        cost=_owner("cost", file, program).positive("cost", "number of seconds"),
        approximation=(cheap := file.text("approximation")) and Path(path).parent / cheap,
    )


def _program_table(file: Table) -> Table:
    if "program" not in file:
        raise file.error("the table [program] is missing")
    program = Table(file.raw("program"), f"{file.where}, [program]")
    program.allow((*_PROGRAM_KEYS, *(DAKOTA_KEYS if _is_dakota(program) else ())), _ELSEWHERE)
    return program


def _is_dakota(program: Table) -> bool:
    return program.choice("interface", ["dakota"]) is not None


def _owner(key: str, file: Table, program: Table) -> Table:
    if key in file and key in program:
        raise file.error(f"{key} is given both at the top and under [program]: give it once")
    return file if key in file else program


def _rename(file: Table) -> dict[str, str]:
    rename = file.named("rename")
    for theirs, ours in rename.items():
        if not isinstance(ours, str):
            raise file.error(f'rename takes the problem\'s name for "{theirs}", not {ours!r}')
    return rename


def _outputs(
    file: Table, program: Table, shared: Sequence[Variable], model_name: Mapping[str, str]
) -> tuple[list[Role], list[Declared]]:
    reading_keys = ("gradients", *(() if _is_dakota(program) else RULE_KEYS))
    by_name = {variable.name: variable for variable in shared}
    roles: list[Role] = []
    outputs = []
    for name, table in file.tables("outputs"):
        own, shape = parse_roles(name, table, by_name, reading_keys, _ELSEWHERE)
        roles += own
        outputs.append((model_name.get(name, name), shape, table))
    if not outputs:
        raise file.error("it has no output: declare one in a table such as [outputs.mass]")
    return roles, outputs


def _recipe(name: str, program: Table, names: Names, outputs: Sequence[Declared]) -> Recipe:
    staging = parse_staging(program, names)
    command = parse_command(program, names, staging)
    notation = parse_notation(program, Notation())
    interface: Interface
    if _is_dakota(program):
        responses = [Response(n, shape, table.flag("gradients")) for n, shape, table in outputs]
        interface = parse_dakota(program, names, responses, command.executable.name, notation)
    else:
        interface = Printed(tuple(parse_output(*output, names, notation) for output in outputs))
    for written in sorted(interface.files):
        if any(PurePosixPath(written).is_relative_to(link) for link in staging.links):
            raise program.error(
                f'"{written}" is read as an output, and every run would write it through a link '
                "to one original: take it out of links"
            )
    stdin = program.text("stdin")
    if stdin is not None and not staging.holds(stdin := inner_path(stdin, program)):
        raise program.error(f'stdin is "{stdin}", which is not among the templates or the files')
    timeout = program.positive("timeout")
    return Recipe(
        name,
        names,
        command,
        staging,
        interface,
        stdin,
        tuple(program.texts("errors")),
        None if timeout == float("inf") else timeout,
        program.count("grace", 1) or GRACE,
        program.count("retries", 0) or 0,
        program.flag("keep"),
    )


def _refuse_rounded_choices(recipe: Recipe, layout: Layout, model_name: Mapping[str, str]) -> None:
    """The program must see a choice as it is. Of whole numbers, the outermost are tried."""
    fields = recipe.fields()
    for variable in (q for q in layout.local + layout.reads if q.name in layout.catalogues):
        catalogue = layout.catalogues[variable.name]
        first, last = catalogue.ranks(variable.lower, variable.upper)
        for k, formats in enumerate(fields[model_name.get(variable.name, variable.name)]):
            ends = np.array([first[k], first[k] + 1, last[k] - 1, last[k]]).clip(first[k], last[k])
            ranks = ends if catalogue.values is None else np.arange(first[k], last[k] + 1)
            for value in catalogue.at(ranks).tolist():
                if rounded(value, formats, value, value) is None:
                    seen = rounded(value, formats, -math.inf, math.inf)
                    raise ProblemError(
                        f"{recipe.name}: its template writes the choice {value} of "
                        f'"{variable.name}" as {seen}: give the field more digits, or list the '
                        "choice as it is written"
                    )


def _warn_of_unwritten(recipe: Recipe) -> None:
    for name, entries in recipe.fields().items():
        if unwritten := [str(k) for k, fields in enumerate(entries) if not fields]:
            part = f" (entries {', '.join(unwritten)})" if any(entries) else ""
            log.warning(
                '%s: the variable "%s"%s is in no template, so the program never sees it',
                *(recipe.name, name, part),
            )
