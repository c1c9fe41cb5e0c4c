"""A program's command line: where its executable is, and its arguments for one run."""

import os
import re
import shlex
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coopt.discipline_worker.fingerprint import text_digest
from coopt.discipline_worker.programs.staging import Staging, file_digest, located
from coopt.discipline_worker.programs.tables import Table
from coopt.discipline_worker.programs.templates import Names, Template
from coopt.protocol.errors import near_name

_SHELL_WORDS = {"<", ">", ">>", "2>", "2>&1", "|", "&&"}
_SHELL_MARKS = re.compile(r"""[\s;&|<>()'"]+""")


@dataclass(frozen=True)
class Command:
    """`executable` is absolute, or else the name of a file that is put in the run's folder."""

    executable: Path
    arguments: tuple[Template, ...]
    here: Path

    def line(self, folder: Path, values: Mapping[str, Any]) -> list[str]:
        return [str(folder / self.executable), *(word.fill(values) for word in self.arguments)]

    def fingerprint(self, parameters: Mapping[str, Any]) -> dict[str, str]:
        """The executable, and each file among the arguments, unless that is empty or a log."""
        written = [self.executable.name, *(word.content for word in self.arguments)]
        parts = {"the command": text_digest(repr([_portable(word) for word in written]))}
        if self.executable.is_absolute():
            parts[f'the program "{self.executable.name}"'] = file_digest(self.executable)
        for word in [*self._constant_words(parameters), *self._script_words()]:
            for path in map(Path, {word, word.partition("=")[2]}):
                is_input = path.is_absolute() and os.path.isfile(path) and path.suffix != ".log"
                if is_input and path.stat().st_size:
                    key = f'the file "{path.name}" in the command'
                    parts[key] = text_digest(parts.get(key, "") + file_digest(path))
        return parts

    def advice(self, folder: Path) -> str:
        """The likely cause of a failure, if the command was written for a shell in `here`."""
        for word in (argument.content for argument in self.arguments):
            if word in _SHELL_WORDS:
                return f'; there is no shell, so "{word}" reached the program as text'
            if os.path.isfile(self.here / word) and not os.path.lexists(folder / word):
                return f'; "{word}" is not in that folder: write "{{{{here}}}}/{word}" to name it'
        return ""

    def _script_words(self) -> list[str]:
        """Those within an argument that is itself a command line, as after `sh -c`."""
        scripts = (_SHELL_MARKS.split(word.content) for word in self.arguments)
        words = (word for script in scripts if len(script) > 1 for word in script)
        return [word.replace("{{here}}", str(self.here)) for word in words]

    def _constant_words(self, parameters: Mapping[str, Any]) -> list[str]:
        return [
            word.fill(parameters)
            for word in self.arguments
            if all(placeholder.name in parameters for placeholder in word.placeholders)
        ]


def parse_command(table: Table, names: Names, staging: Staging) -> Command:
    given = table.raw("command")
    if given is None:
        raise table.error('command is missing, as in command = ["{{here}}/program", "deck.inp"]')
    if isinstance(given, str) and len(given.split()) > 1 and not located(given, names.here):
        raise table.error(f"command takes a list, since no shell splits it: {_listed(given)}")
    words = given if isinstance(given, list) else [given]
    if not words or not all(type(word) in (str, int, float) for word in words) or not words[0]:
        raise table.error(f"command takes a list of texts, the program first, not {given!r}")
    if any("\0" in str(word) for word in words):
        raise table.error("command holds a NUL character, which no program can be given")
    first, *arguments = (Template(str(word), f"{table.where}: command", names) for word in words)
    if first.placeholders:
        raise table.error("the program's own name may hold no placeholder but {{here}}")
    executable = _executable(first.fill({}), table, names.here, staging)
    return Command(executable, tuple(arguments), names.here)


def _executable(name: str, table: Table, here: Path, staging: Staging) -> Path:
    if not os.path.isabs(name) and staging.holds(name):
        return Path(name)
    is_bare = "/" not in name and "\\" not in name
    if found := shutil.which(here / name) or (is_bare and shutil.which(name)):
        return Path(found).absolute()
    path = located(name, here)
    if path is None:
        place = f"on the PATH or in {here}" if is_bare else f"at {here / name}"
        advice = near_name(Path(name).name, os.listdir(here))
        if " " in Path(name).name:
            advice += " (each argument is a text of its own in the list)"
        raise table.error(f'the program "{Path(name).name}" is not {place}{advice}')
    if not shutil.which(path):
        raise table.error(
            f"{path} is not executable: use chmod +x, or put its interpreter first in the command"
        )
    return path


def _listed(line: str) -> str:
    try:
        words = shlex.split(line)
    except ValueError:
        words = line.split()
    return "command = [" + ", ".join(f'"{word}"' for word in words) + "]"


def _portable(word: str) -> str:
    """A file's content stands for its path, which may move."""
    return os.path.basename(word) if os.path.isabs(word) and not os.path.isdir(word) else word
