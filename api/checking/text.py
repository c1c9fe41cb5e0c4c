"""A check's findings as lines for a terminal."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from coopt.checking.survey import Kind
from coopt.coordinator.results.wording import amount, counted, duration, one_line
from coopt.discipline_worker.checks.findings import Finding, Findings
from coopt.discipline_worker.checks.subject import Subject
from coopt.discipline_worker.discipline import TRACED
from coopt.protocol.catalogues import Catalogue
from coopt.protocol.declarations import Quantity
from coopt.protocol.text import listed, printable

WIDTH, HEADINGS = 100, 14
TITLE_NAMES = 3
SHOWN_ALIKE = 8  # findings of the problem on one topic
NOTABLE_SECONDS = 0.01


def of_kind(kind: Kind) -> Iterator[str]:
    subjects = kind.subjects
    first = next((subject for subject in subjects if subject.outputs is not None), subjects[0])
    title = listed(subject.discipline.name for subject in subjects[:TITLE_NAMES])
    if len(subjects) > TITLE_NAMES:
        title += f" and {len(subjects) - TITLE_NAMES:,} more like them"
    yield one_line(title)
    facts = _facts(first) | first.findings.facts
    if len(subjects) > 1:
        facts = {"shown": first.discipline.name} | facts
    runs = counted(sum(subject.runs for subject in subjects), "run")
    if kind.judged < sum(subject.outputs is not None for subject in subjects):
        runs += f": all at the start, and the first {kind.judged} for derivatives and noise"
    if first.discipline.derivatives not in TRACED:
        facts["this check"] = runs
    for heading, text in facts.items():
        yield from _wrapped(heading, one_line(text))
    alike: dict[tuple[bool, str], list[tuple[str, Finding]]] = {}
    for subject in subjects:
        for finding in subject.findings.found:
            key = not finding.fault, finding.topic
            alike.setdefault(key, []).append((subject.discipline.name, finding))
    for key in sorted(alike, key=lambda key: key[0]):
        (name, finding), *others = alike[key]
        likewise = f"\nlikewise {one_line(listed(name for name, _ in others))}" if others else ""
        yield from _finding(finding, f"{one_line(name)}: {finding.text}{likewise}")


def of_findings(findings: Findings) -> Iterator[str]:
    yield one_line(findings.name)
    alike: dict[tuple[bool, str], list[Finding]] = {}
    for finding in sorted(findings.found, key=lambda finding: not finding.fault):
        alike.setdefault((finding.fault, finding.topic), []).append(finding)
    for group in alike.values():
        for finding in group[:SHOWN_ALIKE]:
            yield from _finding(finding, finding.text)
        if len(group) > SHOWN_ALIKE:
            yield from _finding(group[0], f"and {len(group) - SHOWN_ALIKE:,} more like those")


def verdict(disciplines: int, everything: Sequence[Findings]) -> str:
    faults = [own.name for own in everything for finding in own.found if finding.fault]
    advice = sum(not finding.fault for own in everything for finding in own.found)
    text = f"{counted(len(faults), 'fault')}, in {listed(dict.fromkeys(faults))}"
    parts = [text if faults else "no fault"]
    if advice:
        parts.append(counted(advice, "piece of advice", "pieces of advice"))
    return one_line(f"Checked {counted(disciplines, 'discipline')}: {'; '.join(parts)}")


def _facts(subject: Subject) -> dict[str, str]:
    layout = subject.layout
    facts = {"shared": _shapes(layout.reads), "local": _shapes(layout.local)}
    if layout.catalogues:
        each = listed((f"{name}: {_values(c)}" for name, c in layout.catalogues.items()), "; ")
        facts["choices"] = f"{each}. A solve also runs the model between them, in many relaxations"
    if subject.outputs is not None:
        units = {objective.name: objective.units for objective in layout.objectives}
        units |= {q.name: q.units for q in layout.constraints + layout.links + layout.couplings}
        facts["at the start"] = listed(
            (_value(name, subject.outputs[name], units[name]) for name in layout.outputs.shapes),
            "; ",
        )
    facts["iteration"] = _cost(subject)
    return {heading: text for heading, text in facts.items() if text}


def _shape(shape: tuple[int, ...]) -> str:
    return f" ({'x'.join(map(str, shape))})" if shape else ""


def _shapes(variables: Iterable[Quantity]) -> str:
    return listed(variable.name + _shape(variable.shape) for variable in variables)


def _values(catalogue: Catalogue) -> str:
    if catalogue.values is None:
        return "whole numbers"
    return listed(f"{value:g}" for value in catalogue.values)


def _value(name: str, value: Any, units: str | None) -> str:
    shape = np.shape(value)
    return f"{name}{_shape(shape) if len(shape) > 1 else ''} = {amount(value, units, 6)}"


def _cost(subject: Subject) -> str:
    discipline, runs = subject.discipline, subject.runs_per_iteration
    if subject.seconds_per_iteration is None:
        return ""
    if runs is None:
        return f"no runs: it is traced once by {discipline.derivatives}, with exact derivatives"
    calls = [counted(runs, "run")]
    if callable(discipline.jacobian):
        calls.append("1 Jacobian")
    if products := subject.products_per_iteration:
        calls.append(counted(products, "product"))
    if discipline.hessian:
        calls.append("1 Hessian")
    text = ", ".join(calls)
    if subject.seconds_per_iteration >= NOTABLE_SECONDS:
        text += f", about {duration(subject.seconds_per_iteration)}"
    return text + (f"; {2 * runs - 1} runs where differences turn central" * subject.differenced)


def _finding(finding: Finding, text: str) -> Iterator[str]:
    """Its lines stay whole, so that a search finds a name and a path can be copied."""
    heading = "FAULT" if finding.fault else "advice"
    for line in printable(text).split("\n"):
        yield f"  {heading:<{HEADINGS}}{line}"
        heading = ""


def _wrapped(heading: str, text: str) -> list[str]:
    return textwrap.wrap(
        text,
        WIDTH,
        initial_indent=f"  {heading:<{HEADINGS}}",
        subsequent_indent=" " * (2 + HEADINGS),
        break_long_words=False,
        break_on_hyphens=False,
    )
