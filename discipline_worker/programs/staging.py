"""What a run's folder holds before the program starts: decks, copies and links."""

import hashlib
import os
import shutil
import stat
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from coopt.discipline_worker.fingerprint import text_digest
from coopt.discipline_worker.programs.folders import in_any_case, inner_path
from coopt.discipline_worker.programs.tables import Table
from coopt.discipline_worker.programs.templates import Names, Template
from coopt.discipline_worker.programs.text import Text, decode
from coopt.protocol.errors import ProblemError, near_name

STAGING_KEYS = ("templates", "files", "links")


@dataclass(frozen=True)
class Deck:
    """A template file. One that may be run gives a deck that may be run."""

    source: Path
    text: Text
    template: Template
    executable: bool

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        content = self.template.fill(values).replace("\n", os.linesep)
        try:
            path.write_bytes(self.text.encode(content))
        except UnicodeEncodeError as error:
            raise ProblemError(
                f'{self.source} is in Latin-1, which has no "{error.object[error.start]}" for a '
                "parameter's value: save it as UTF-8"
            ) from None
        if self.executable:
            path.chmod(path.stat().st_mode | stat.S_IXUSR)


@dataclass(frozen=True)
class Staging:
    """Each mapping goes by the name in the run's folder."""

    decks: Mapping[str, Deck]
    files: Mapping[str, Path]
    links: Mapping[str, Path]

    def holds(self, name: str) -> bool:
        """Whether the folder will have this file."""
        path = PurePosixPath(name)
        return str(path) in self.decks or any(
            path.is_relative_to(own) and (source / path.relative_to(own)).exists()
            for own, source in {**self.files, **self.links}.items()
        )

    def prepare(self, folder: Path, values: Mapping[str, Any]) -> None:
        for name, source in self.files.items():
            _copy(source, _with_parents(folder / name))
        for name, source in self.links.items():
            _with_parents(folder / name).symlink_to(source, source.is_dir())
        for name, deck in self.decks.items():
            deck.write(_with_parents(folder / name), values)

    def fingerprint(self) -> dict[str, str]:
        sources = {**self.files, **self.links}
        return {f'the file "{name}"': file_digest(path) for name, path in sources.items()} | {
            f'the template of "{name}"': text_digest(deck.template.content)
            for name, deck in self.decks.items()
        }


def parse_staging(table: Table, names: Names) -> Staging:
    templates, files, links = (_sources(table, key, names.here) for key in STAGING_KEYS)
    for name in [*templates, *files]:
        for link in links:
            if PurePosixPath(name).is_relative_to(link):
                raise table.error(f'"{name}" would be written through the link "{link}"')
    for name in templates.keys() & files.keys():
        raise table.error(f'"{name}" is among both the templates and the files: give it once')
    decks = {name: _deck(source, table, names) for name, source in templates.items()}
    return Staging(decks, files, links)


def located(given: str, here: Path) -> Path | None:
    """The existing path that a discipline file means, though it was written on Windows."""
    for spelling in (given, given.replace("\\", "/")):
        path = here / os.path.expanduser(spelling.replace("{{here}}", str(here)))
        if found := in_any_case(path):
            return found
    return None


def file_digest(path: Path) -> str:
    """Of a file's content, or of the names and contents in a folder."""
    if path.is_dir():
        members = (f"{m.relative_to(path).as_posix()}={file_digest(m)}" for m in _members(path))
        return text_digest("\0".join(members))
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    except PermissionError:  # a licensed program may be run, but not read
        return text_digest(f"{path.stat().st_size} bytes")
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None


def _sources(table: Table, key: str, here: Path) -> dict[str, Path]:
    """From a table of `name = source`, or a list of sources that keep their own names."""
    if isinstance(table.raw(key), dict):
        pairs = list(table.named(key).items())
    else:
        pairs = [(PurePosixPath(s.replace("\\", "/")).name, s) for s in table.texts(key)]
    sources: dict[str, Path] = {}
    for name, given in pairs:
        if not isinstance(given, str) or not given:
            raise table.error(
                f'{key} takes a path for "{name}", not {given!r} '
                '(a name with a dot needs quotes, as in "deck.inp" = "deck.template")'
            )
        path = located(given, here)
        if path is None:
            near = near_name(given, os.listdir(here))
            raise table.error(f'{key} names "{given}", but there is no {here / given}{near}')
        if here.resolve().is_relative_to(path.resolve()):
            raise table.error(f'{key} names "{given}", which holds the discipline file itself')
        if sources.setdefault(inner_path(name, table), path) != path:
            raise table.error(f'{key} has two entries that would both be called "{name}"')
    return sources


def _deck(source: Path, table: Table, names: Names) -> Deck:
    try:
        text = decode(source.read_bytes())
    except OSError as error:
        raise table.error(f"cannot read the template {source}: {error.strerror}") from None
    # Fortran takes a last line with no end for the end of the file.
    content = text.content if text.content.endswith("\n") else text.content + "\n"
    template = Template(content, f"{table.where}: {source.name}", names)
    return Deck(source, text, template, bool(source.stat().st_mode & stat.S_IXUSR))


def _members(folder: Path) -> Iterator[Path]:
    for member in sorted(folder.iterdir()):
        if member.name != "__pycache__" and (member.is_file() or member.is_dir()):
            yield member


def _copy(source: Path, target: Path) -> None:
    """The copy keeps its date, and can be written even if the original cannot."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for member in _members(source):
            _copy(member, target / member.name)
    else:
        shutil.copy2(source, target)
        target.chmod(target.stat().st_mode | stat.S_IWUSR)


def _with_parents(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
