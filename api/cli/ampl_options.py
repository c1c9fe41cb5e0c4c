"""The options of `coopt STUB -AMPL`, which are Ipopt's where it has one."""

import logging
import math
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from coopt.protocol.errors import ProblemError, near_name

logger = logging.getLogger("coopt")

VARIABLE = "coopt_options"
PROGRESS_LEVEL = 5  # Ipopt's default, and the first at which it prints iterations


@dataclass(frozen=True)
class AmplOptions:
    tolerance: float | None = None
    max_iterations: int | None = None
    seconds: float | None = None
    print_level: int = PROGRESS_LEVEL
    warm_start: bool = False
    workers: int | None = None

    @property
    def shows_progress(self) -> bool:
        return self.print_level >= PROGRESS_LEVEL


def _positive(text: str) -> float:
    if not 0 < (value := float(text.lower().replace("d", "e"))) < math.inf:
        raise ValueError
    return value


def _count(text: str) -> int:
    if not ((value := float(text)) >= 0 and value.is_integer()):
        raise ValueError
    return int(value)


def _truth(text: str) -> bool:
    return bool(("no", "yes").index(text))


_WANTED: dict[object, str] = {
    _positive: "a positive number",
    _count: "a whole number",
    _truth: "yes or no",
}
_KEYS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "tol": ("tolerance", _positive),
    "max_iter": ("max_iterations", _count),
    "max_wall_time": ("seconds", _positive),
    "print_level": ("print_level", _count),
    "warm_start_init_point": ("warm_start", _truth),
    "workers": ("workers", _count),
}


def ampl_options(environment: str, arguments: Sequence[str]) -> AmplOptions:
    """The arguments overrule the environment. It also sets how much the log shows."""
    try:
        words = shlex.split(re.sub(r"\s*=\s*", "=", environment))
    except ValueError as error:
        raise ProblemError(f"{VARIABLE} cannot be read: {error}") from None
    fields = {}
    for key, text in dict([*_pairs(words), *_pairs(arguments)]).items():
        if key not in _KEYS:
            if key != "wantsol":  # the .sol file is always written
                logger.warning('the option "%s" is ignored%s', key, near_name(key, _KEYS))
            continue
        field, read = _KEYS[key]
        try:
            fields[field] = read(text)
        except ValueError:
            raise ProblemError(f'the option {key} takes {_WANTED[read]}, not "{text}"') from None
    options = AmplOptions(**fields)
    if not options.print_level:
        logger.setLevel(logging.WARNING)
    return options


def _pairs(words: Sequence[str]) -> Iterator[tuple[str, str]]:
    """AMPL allows `key value` as well as `key=value`."""
    waiting = list(reversed(words))
    while waiting:
        key, equals, text = waiting.pop().partition("=")
        if not equals and waiting and "=" not in waiting[-1] and waiting[-1] not in _KEYS:
            text = waiting.pop()
        yield key, text
