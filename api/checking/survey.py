"""Checks a whole problem: its declarations, and then each kind of discipline."""

import logging
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from coopt.checking.names import check_lone_variables, check_roleless
from coopt.checking.starting_point import StartingPoint
from coopt.coordinator.choices.merging import merged_choices
from coopt.coordinator.results.wording import one_line
from coopt.coordinator.setup.merging import Merged, merge
from coopt.discipline_worker.checks.findings import Findings
from coopt.discipline_worker.checks.subject import Subject, reporting_errors
from coopt.discipline_worker.declaring import declare
from coopt.discipline_worker.discipline import TRACED, built
from coopt.discipline_worker.own_choices import choices_of
from coopt.discipline_worker.tracing.sameness import code_of
from coopt.problem import Problem, link_limits
from coopt.protocol.text import listed

log = logging.getLogger("coopt")

# Alike disciplines are all evaluated. So many are judged closely, and more while this time lasts.
CLOSELY, CLOSE_SECONDS = 3, 5.0
# Tracing is slow, so a function that has failed in it this often is not tried again.
FAILED_TRACES = 3


@dataclass(frozen=True)
class Kind:
    """Disciplines that differ only in their data, as scenarios do."""

    subjects: Sequence[Subject]
    judged: int  # how many of them closely


def survey(problem: Problem, overall: Findings, *, whole: bool) -> Iterator[Kind | Findings]:
    """Yield each kind once it is checked, and the findings of a discipline that cannot be built.

    What concerns the problem goes to `overall`. If it is not `whole`, a target is known to be lost.
    """
    subjects = []
    for discipline in problem.disciplines:
        with reporting_errors(findings := Findings(discipline.name)):
            subjects.append(Subject(built(discipline)))
        if findings.found:
            yield findings
    declarations = [declare(subject.discipline, fingerprint=False) for subject in subjects]
    with reporting_errors(overall), ExitStack() as stack:
        merged = merge(declarations, link_limits(problem), complete=False)
        choices = [choice for subject in subjects for choice in choices_of(subject.discipline)]
        with reporting_errors(overall):
            for remark in merged_choices(choices, merged)[1]:
                overall.advise("catalogue", remark)
        if whole and len(subjects) == len(problem.disciplines):
            _check_declarations(merged, len(subjects), overall)
            is_department = len(subjects) == 1 and bool(merged.shared or merged.links)
            if not (is_department or any(subject.layout.objectives for subject in subjects)):
                text = "no output here is an objective: alone, these only seek a feasible design"
                overall.advise("objective", text)
        start, kinds = StartingPoint(subjects, declarations, merged), _kinds(subjects)
        for subject in subjects:
            stack.enter_context(closing(subject))
        for alike in kinds:
            _prepare(alike, start)
        if cycle := start.find():
            overall.fault("cycle", cycle)
        for alike in kinds:
            yield _checked(alike, start)


def _check_declarations(merged: Merged, disciplines: int, overall: Findings) -> None:
    for remark in merged.remarks:
        overall.advise("choice", remark)
    for text in merged.unusable_links():  # another department may hold a lone one's limits
        (overall.fault if disciplines > 1 else overall.advise)("link", text)
    if disciplines > 1:
        check_lone_variables(merged, overall)


def _kinds(subjects: Sequence[Subject]) -> list[list[Subject]]:
    kinds: dict[Hashable, list[Subject]] = {}
    for subject in subjects:
        own, layout = subject.discipline, subject.layout
        # Programs and adapted models all run one class's code.
        identity = own.function.fingerprint() if hasattr(own.function, "fingerprint") else {}
        key = (
            *(code_of(code) for code in (own.function, own.jacobian, own.vjp, own.hessian)),
            *(tuple(slots.shapes.items()) for slots in (layout.model_inputs, layout.model_outputs)),
            own.derivatives,
            tuple(identity.items()),
        )
        kinds.setdefault(key, []).append(subject)
    return list(kinds.values())


def _prepare(alike: Sequence[Subject], start: StartingPoint) -> None:
    traced, failures = alike[0].discipline.derivatives in TRACED, 0
    catalogue = None
    if traced and len(alike) > 1:
        from coopt.discipline_worker.tracing.catalogue import Catalogue
        from coopt.discipline_worker.tracing.evaluators import traced_evaluators

        catalogue = Catalogue()
        with reporting_errors(Findings("")):  # one trace for all, which each then finds again
            traced_evaluators([subject.discipline for subject in alike], False, catalogue)
    for subject in alike:
        if failures < FAILED_TRACES:
            subject.prepare(start.request, catalogue)
            failures += traced and not subject.prepared
        else:
            subject.findings.advise("untraced", "not checked: its function has failed in others")


def _checked(alike: Sequence[Subject], start: StartingPoint) -> Kind:
    log.info("checking %s", one_line(listed(subject.discipline.name for subject in alike)))
    evaluated = [subject for subject in alike if subject.prepared and _evaluates(subject, start)]
    judged, deadline = 0, time.monotonic() + CLOSE_SECONDS
    for subject in evaluated:
        closely = judged < CLOSELY or time.monotonic() < deadline
        subject.examine(start.merged.shared, closely=closely)
        judged += closely
        roleless = (
            name for name in subject.outputs or () if name not in subject.layout.outputs.shapes
        )
        check_roleless(start.merged, roleless, subject.findings)
    return Kind(alike, judged)


def _evaluates(subject: Subject, start: StartingPoint) -> bool:
    """A discipline is not blamed for failing at values that others should have given it."""
    if not (failures := subject.evaluate(*start.of(subject)).found):
        return True
    merged, findings = start.merged, subject.findings
    reads = [variable.name for variable in subject.layout.reads]
    startless = [
        name
        for name in reads
        if merged.shared[name].start is None
        and len(merged.namers[name]) == 1
        and start.is_zero(name)
    ]
    if startless and not subject.evaluate(*start.of(subject, startless)).found:
        subject.stand_in = True
        findings.advise(
            "startless",
            f"it fails at 0, so it was checked with 1 for {listed(startless)}: a run needs starts "
            "for them, from this discipline or another",
        )
        return True
    if waiting := [name for name in reads if name in start.unswept]:
        text = f"it fails, but perhaps only since {listed(waiting)} could not be computed"
        findings.advise("waiting", f"{text}:\n{failures[0].text}")
    else:
        findings.found += failures
    return False
