"""Finds the names that were meant to be one."""

import re
from collections.abc import Iterable

from coopt.coordinator.setup.merging import Merged
from coopt.discipline_worker.checks.findings import Findings
from coopt.protocol.text import listed

# Shorter names lie one slip from one another by chance.
SHORT = 4


def is_slip(one: str, other: str) -> bool:
    """Whether they differ by case and punctuation, and at most one slip of a finger.

    Members of a series are no slips: `y1` and `y2`, or `force_x` and `force_y`.
    """
    words = [re.findall(r"\d+|[^\W\d_]+", name.lower()) for name in (one, other)]
    a, b = sorted(("".join(part) for part in words), key=len)
    if a == b:
        return True
    if len(words[0]) == len(words[1]):
        differing = [x + y for x, y in zip(*words, strict=True) if x != y]
        if all(len(pair) == 2 or pair.isdecimal() for pair in differing):
            return False
    k = next((k for k in range(len(a)) if a[k] != b[k]), len(a))
    if len(a) < len(b):
        return a[k:] == b[k + 1 :] and (len(b) >= SHORT or (b[k].isalpha() and b[k] == b[k - 1]))
    swapped = a[k : k + 2] == b[k : k + 2][::-1] and a[k + 2 :] == b[k + 2 :]
    return swapped or (a[k + 1 :] == b[k + 1 :] and len(a) >= SHORT)


def check_lone_variables(merged: Merged, findings: Findings) -> None:
    """Some departments may be absent, so only a name that lies beside another is a fault."""
    lone, explained = merged.lone_variables(), set()
    for name, line in lone.items():
        (owner,) = merged.namers[name]
        others = (other for other, namers in merged.namers.items() if owner not in namers)
        if name in explained:
            continue
        if (meant := next((other for other in others if is_slip(name, other)), None)) is None:
            findings.advise("lone", line)
        else:
            explained.add(meant)
            findings.fault(
                "misspelt",
                f'only {owner} names the shared variable "{name}", and "{meant}" is named by '
                f"{listed(merged.namers[meant])}: one is likely misspelt, and nothing ties the "
                "two. If they do differ, make this one local",
            )


def check_roleless(merged: Merged, outputs: Iterable[str], findings: Findings) -> None:
    """An output that has no role may be a coupling that is both forgotten and misspelt."""
    for output in outputs:
        for name in merged.shared:
            if name not in merged.producers and name != output and is_slip(output, name):
                findings.advise(
                    f"output {output}",
                    f'its output "{output}" has no role, and the optimiser is free to choose the '
                    f'shared variable "{name}": if they are one, make it a Coupling',
                )
