"""The runs and the seconds that one call may spend, over all of its cases."""

import contextlib
import math
import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path

from coopt.coordinator.network.roster import Roster
from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import counted, duration
from coopt.protocol import budgets as b
from coopt.protocol.errors import ProblemError, near_name
from coopt.protocol.formats import BUDGET
from coopt.protocol.storage import read_document, write_document
from coopt.protocol.text import listed
from coopt.protocol.values import is_count

_MOST = 2**62  # that a message can hold

Evaluations = int | Mapping[str, int] | None


class Budget:
    """Its seconds count from its making.

    The workers count the runs, under the name of an *account*, and refuse any beyond a cap. What
    they have said is kept here too, for a worker that comes back with no folder of its own.
    """

    def __init__(self, evaluations: Evaluations = None, seconds: float | None = None) -> None:
        _check(evaluations, seconds)
        self._evaluations = dict(evaluations) if isinstance(evaluations, Mapping) else evaluations
        self.seconds = math.inf if seconds is None else float(seconds)
        self._deadline = time.monotonic() + self.seconds
        self.caps: dict[str, int] = {}  # known once the team is
        self.spent: dict[str, int] = {}
        self._finished: dict[str, int] = {}  # the runs that the results so far have counted
        self._account, self._run = secrets.token_hex(8), ""
        self._file: Path | None = None
        self._counted: set[str] = set()  # those results' ids
        self.study = ""  # tells the account from that of another call with the same first case

    def __bool__(self) -> bool:
        return self._evaluations not in (None, {}) or self.seconds < math.inf

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def runs_left(self, after: Mapping[str, int] | None = None) -> float:
        """Of the discipline that has the fewest, `after` some more."""
        more = after or {}
        left = (cap - self.spent.get(n, 0) - more.get(n, 0) for n, cap in self.caps.items())
        return min(left, default=math.inf)

    def keep_in(self, folder: Path, run: str = "") -> None:
        """Go on with the account in this folder, if it is of that `run`. The first call counts."""
        if self._file or not self:
            return
        self._file, self._run = folder / f"budget{self.study and '-'}{self.study}.json", run
        stored = read_document(self._file, BUDGET)
        if stored and stored["run"] == run and {*map(type, stored["spent"].values())} <= {int}:
            self._account, self.spent = stored["account"], stored["spent"]

    def count(self, result: Result) -> None:
        """Note a case of this call. It may have been run earlier, with no budget."""
        if not self or result.id in self._counted:
            return
        self._counted |= {result.id} if result.id else set()
        for name, calls in result.evaluations.items():
            self._finished[name] = self._finished.get(name, 0) + calls.get("function", 0)
            self.spent[name] = max(self.spent.get(name, 0), self._finished[name])
        self.save()

    def open(self, team: Roster, earlier: Mapping[str, Mapping[str, float]]) -> None:
        """Before a case runs anything. `earlier` is what its run folder has counted."""
        if not self:
            return
        self.caps = self._resolved([d.name for member in team.members for d in member])
        if old := [name for name in team.not_knowing(b.Allow) if name in self.caps]:
            raise ProblemError(
                f"the worker of {listed(old)} is too old to keep to max_evaluations: upgrade its "
                "coopt, or cap only the other disciplines, by name"
            )
        for name in {*self._finished, *earlier}:
            known = self._finished.get(name, 0) + int(earlier.get(name, {}).get("function", 0))
            self.spent[name] = max(self.spent.get(name, 0), known)
        self.save()  # the account's name, before anything is charged to it
        self.allow(team)

    def allow(self, team: Roster, runs: int = 0, seconds: float = 0.0) -> list[b.Spent]:
        """Let the workers spend all that is left but a reserve of `runs` and `seconds`."""
        left = max(self.seconds_left - seconds, 0.0) if self.seconds < math.inf else None
        requests = []
        for names in ([d.name for d in member] for member in team.members):
            caps = {name: max(self.caps[name] - runs, 0) for name in names if name in self.caps}
            spent = {name: self.spent[name] for name in names if name in self.spent}
            requests.append(b.Allow(self._account, spent, caps, left))
        return self.hear(team, team.ask_knowing(requests, b.Spent))

    def hear(self, team: Roster, replies: Sequence[b.Spent | None]) -> list[b.Spent]:
        for member, reply in zip(team.members, replies, strict=True):
            for name in (d.name for d in member):
                runs = min(reply.runs.get(name, 0), _MOST) if reply else 0
                self.spent[name] = max(self.spent.get(name, 0), runs)
        return [reply for reply in replies if reply]

    def save(self) -> None:
        if self._file:
            values = {"run": self._run, "account": self._account, "spent": self.spent}
            with contextlib.suppress(OSError):  # a checkpoint warns of a disk that takes nothing
                self._file.parent.mkdir(parents=True, exist_ok=True)
                write_document(self._file, BUDGET, values)

    def ending(self, discipline: str | None) -> tuple[str, str]:
        """The status and the message of a run that this discipline, or else the time, has ended."""
        if discipline is None or discipline not in self.caps:
            return "time_limit", f"stopped to keep within {duration(self.seconds)}"
        cap = counted(self.caps[discipline], "evaluation")
        return "evaluation_limit", f"stopped to keep {discipline} within {cap}"

    def _resolved(self, names: Iterable[str]) -> dict[str, int]:
        given, known = self._evaluations, list(names)
        if not isinstance(given, Mapping):
            given = {} if given is None else dict.fromkeys(known, given)
        for name in sorted(given.keys() - set(known)):
            raise ProblemError(
                f'max_evaluations names "{name}", which is no discipline'
                f"{near_name(name, known) or f': there are {listed(known)}'}"
            )
        return {name: min(int(cap), _MOST) for name, cap in given.items()}


def lift(team: Roster) -> None:
    """For requests outside a case. A case begins with no budget by itself."""
    team.ask_knowing([b.Allow(None, {}, {}, None)] * len(team), b.Spent)


def _check(evaluations: object, seconds: object) -> None:
    by_name = evaluations if isinstance(evaluations, Mapping) else {}
    for name, cap in by_name.items():
        if not isinstance(name, str):
            raise ProblemError(f"max_evaluations takes disciplines' names as keys, not {name!r}")
        if not is_count(cap):
            raise ProblemError(
                f"max_evaluations of {name} must be an int of 0 or more, not {cap!r}"
            )
    if not (evaluations is None or evaluations is by_name or is_count(evaluations)):
        raise ProblemError(
            "max_evaluations must be an int of 0 or more, or a dict of those by discipline, "
            f"not {evaluations!r}"
        )
    is_time = isinstance(seconds, Real) and not isinstance(seconds, bool) and float(seconds) >= 0
    if not (seconds is None or is_time):
        raise ProblemError(f"max_seconds must be a number of 0 or more, not {seconds!r}")
