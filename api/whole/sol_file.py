"""Writes a .sol file, as text (Gay, "Hooking your solver to AMPL", and the ASL's writesol.c)."""

from pathlib import Path

import numpy as np

from coopt.coordinator.result import Result
from coopt.protocol.storage import write_atomically
from coopt.whole.answer import Answer
from coopt.whole.nl_header import Header

# AMPL's `solve_result_num`. Its hundreds mean solved, doubtful, infeasible, unbounded, limit and
# failure. As with Ipopt, an acceptable point is 1.
INFEASIBLE, UNBOUNDED, FAILED, REFUSED = 200, 300, 500, 550
_CODES = {
    "optimal": 0,
    "acceptable": 1,
    "infeasible": INFEASIBLE,
    "iteration_limit": 400,
    "time_limit": 401,
    "evaluation_limit": 402,
    "interrupted": 403,
}
_USUAL_OPTIONS = 1, 1, 0
_REAL_ON_VARIABLES = 4


def code_of(result: Result) -> int:
    if result.status == "failed" and "seems unbounded" in result.message:
        return UNBOUNDED
    return _CODES.get(result.status, FAILED)


def write_sol(
    path: Path,
    header: Header | None,
    message: str,
    code: int,
    answer: Answer | None = None,
    sense: float = 1,
) -> None:
    """`header` is None if the .nl file has none that can be read."""
    options = header.options if header and header.options else _USUAL_OPTIONS
    tolerance = [] if header is None or header.bound_tolerance is None else [header.bound_tolerance]
    duals, values = (answer.duals.tolist(), answer.values.tolist()) if answer else ([], [])
    constraints, variables = (header.constraints, header.variables) if header else (0, 0)
    lines: list[object] = [line for line in message.splitlines() if line.strip()]
    lines += ["", "Options", len(options) + 2 * len(tolerance), *options]
    lines += [constraints, len(duals), variables, len(values), *tolerance, *duals, *values]
    lines.append(f"objno 0 {code}")
    if answer and header and header.takes_suffixes:
        for name, prices in answer.bound_suffixes(sense).items():
            if len(given := np.flatnonzero(prices)):
                lines += [f"suffix {_REAL_ON_VARIABLES} {len(given)} {len(name) + 1} 0 0", name]
                lines += map("{} {}".format, given.tolist(), prices[given].tolist())
    write_atomically(path, "\n".join([*map(str, lines), ""]).encode(errors="backslashreplace"))
