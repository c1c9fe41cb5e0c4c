"""Runs the disciplines in the order of their couplings, with independent ones side by side."""

import graphlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coopt.coordinator.analysis.cycle import Agreement, Cycle
from coopt.coordinator.analysis.holding import Held
from coopt.coordinator.analysis.members import Member, Steps, Units, Wanted
from coopt.coordinator.analysis.ordering import components, stages
from coopt.numerics.linalg.sparse import Floats, Indices
from coopt.numerics.nlp.assembler import BadReply, check
from coopt.protocol import analysis as a
from coopt.protocol.declarations import Declaration, Numbering
from coopt.protocol.text import printable


class Overshoot(NamedTuple):
    """A coupling's entry lies outside the bounds within which a discipline may be called."""

    discipline: str
    entry: int  # among the shared entries
    value: float
    bound: float


@dataclass(eq=False)
class _Ports:
    """A discipline's places among the shared entries."""

    reads: Indices
    produces: Indices
    lower: Floats  # within which it may be called, by `reads`
    upper: Floats
    inner: a.Block  # those of both that belong to its cycle
    worker: int
    others: Floats | None = None  # its other inputs at the latest run


class Couplings:
    """`values` are the shared entries: variables as they are held, and couplings as last computed.

    `free` holds new values of free local variables. After a change of either, `settle` runs only
    what the change affects, and starts from the slopes that it has learnt.
    """

    def __init__(self, held: Held, start: Floats) -> None:
        self._held = held
        self.values = np.where(held.is_coupling, np.nan, start)
        self.free: dict[str, Floats] = {}
        self.agreements: dict[Cycle, Agreement] = {}
        self.overshoots: list[Overshoot] = []
        self._objectives: list[float | None] = [None] * len(held.members)
        self._senders = [held.sender(k) for k in range(len(held.members))]
        self._ports: dict[str, _Ports] = {}
        producers = held.merged.producers
        found = components([*held.declarations.values()], producers)
        cycles = [self._cycle(component, start) for component in found]
        home = {member.name: cycle for cycle in cycles for member in cycle.members}
        self._sources = {
            cycle: [
                source
                for name in dict.fromkeys(name for d in component for name in d.reads)
                if name in producers and (source := home[producers[name].name]) is not cycle
            ]
            for cycle, component in zip(cycles, found, strict=True)
        }

    @property
    def objective(self) -> float:
        return sum(math.nan if term is None else term for term in self._objectives)

    @property
    def agreed(self) -> bool:
        return sum(each.agreed for each in self.agreements.values()) == len(self._sources)

    @property
    def have_answers(self) -> bool:
        """False if a discipline has failed wherever it was tried."""
        return all(member.response for cycle in self.agreements for member in cycle.members)

    @property
    def gap(self) -> float:
        return max((each.gap for each in self.agreements.values()), default=0.0)

    @property
    def noise(self) -> float:
        """Relative: the couplings' rounding, or an accepted gap beyond the tolerance."""
        gaps = (each.gap for each in self.agreements.values() if each.agreed)
        stalls = (gap for gap in gaps if gap > self._held.tolerance)
        return max(*(cycle.noise for cycle in self._sources), *stalls, 0.0)

    def places(self, member: Member) -> Indices:
        """Of its cycle's couplings that it reads, among the shared entries."""
        ports = self._ports[member.name]
        return ports.reads[ports.inner.columns]

    def settle(self) -> Iterator[float]:
        """Yields the gap after each sweep that is not the last. What follows a fault is not run."""
        self.agreements, self.overshoots = {}, []
        order = graphlib.TopologicalSorter(self._sources)
        order.prepare()
        steps: dict[Cycle, Steps[Agreement]] = {}
        wanted: dict[Cycle, Wanted] = {}
        gaps: list[float] = []

        def advance(cycle: Cycle, answers: Mapping[Member, Floats] | None) -> None:
            try:
                wanted[cycle] = (
                    next(steps[cycle]) if answers is None else steps[cycle].send(answers)
                )
                if (gap := wanted[cycle].gap) is not None:
                    gaps.append(gap)
                    advance(cycle, None)
            except StopIteration as end:
                wanted.pop(cycle, None)
                self.agreements[cycle] = end.value
                if end.value.agreed:
                    order.done(cycle)
                else:
                    self._note_overshoots(cycle)

        while True:
            while ready := order.get_ready():
                for cycle in filter(self._admit, ready):
                    steps[cycle] = cycle.settle()
                    advance(cycle, None)
            if gaps:
                yield max(gaps)
                gaps.clear()
            if not wanted:
                return
            answers = self._ask([*wanted.values()])
            for cycle, own in [*wanted.items()]:
                advance(cycle, {m: answers[m] for m in (*own.runs, *own.jacobians) if m in answers})

    def _cycle(self, component: Sequence[Declaration], start: Floats) -> Cycle:
        held = self._held
        read = {name for d in component for name in d.reads}
        inner = [held.merged.shared[name] for d in component for name in d.produces if name in read]
        entries, numbering = held.entries.of(inner), Numbering(inner, None)
        names, members = {q.name for q in inner}, {}
        for d in component:
            reads, produces = (
                [held.merged.shared[n] for n in own] for own in (d.reads, d.produces)
            )
            rows, columns = (
                Numbering(own, None).of(q for q in own if q.name in names)
                for own in (produces, reads)
            )
            lower, upper = held.domain(d)
            block, worker = a.Block(rows, columns), held.worker_of[d.name]
            self._ports[d.name] = _Ports(
                held.entries.of(reads), held.entries.of(produces), lower, upper, block, worker
            )
            inputs, outputs = (
                numbering.of(q for q in own if q.name in names) for own in (reads, produces)
            )
            members[d.name] = Member(d.name, inputs, outputs, lower[columns], upper[columns])
        staged = [[members[name] for name in stage] for stage in stages(component, held.unstarted)]
        units = Units(held.scale[entries], [q.size for q in inner])
        return Cycle(staged, start[entries], units, held.tolerance, held.level)

    def _admit(self, cycle: Cycle) -> bool:
        """Whether its inputs from outside allow it to run. Marks the members that they outdate."""
        before, level = len(self.overshoots), None
        for member in cycle.members:
            ports = self._ports[member.name]
            values = self.values[ports.reads]
            values[ports.inner.columns] = member.lower.clip(0.0, member.upper)
            inside = np.clip(values, ports.lower, ports.upper)
            if (inside != values).any():
                level = level or max(self._held.level, self.noise)
                allowed = level * np.where(inside == 0, 1.0, np.abs(inside))
                for k in np.flatnonzero(np.abs(values - inside) > allowed)[:1]:
                    entry = int(ports.reads[k])
                    self.overshoots.append(Overshoot(member.name, entry, values[k], inside[k]))
            others = np.concatenate([inside, self.free.get(member.name, ())])
            if ports.others is None or not np.array_equal(others, ports.others):
                member.current, ports.others = False, others
        return len(self.overshoots) == before

    def _note_overshoots(self, cycle: Cycle) -> None:
        for member, place, value in cycle.overshoots():
            bound = float(np.clip(value, member.lower[place], member.upper[place]))
            self.overshoots.append(
                Overshoot(member.name, int(self.places(member)[place]), value, bound)
            )

    def _ask(self, wanted: Sequence[Wanted]) -> dict[Member, Floats]:
        """One round. An answer is a member's couplings within its cycle, or their Jacobian."""
        runs = {member: inputs for own in wanted for member, inputs in own.runs.items()}
        jacobians = [member for own in wanted for member in own.jacobians]
        requests = [a.Evaluate({}, {}, {}) for _ in self._senders]
        for member, inputs in runs.items():
            ports = self._ports[member.name]
            whole = np.clip(self.values[ports.reads], ports.lower, ports.upper)
            whole[ports.inner.columns] = inputs
            requests[ports.worker].runs[member.name] = whole
            if member.name in self.free:
                requests[ports.worker].free[member.name] = self.free[member.name]
        for member in jacobians:
            ports = self._ports[member.name]
            requests[ports.worker].jacobians[member.name] = ports.inner
        replies = self._held.team.ask(requests, a.Evaluated)
        self._objectives = [reply.objective for reply in replies]
        answers = {}
        for member in runs:
            outputs = self._outputs(member, replies[self._ports[member.name].worker])
            if outputs is not None:
                answers[member] = outputs
        for member in jacobians:
            worker, shape = self._ports[member.name].worker, (len(member.writes), len(member.reads))
            if (block := replies[worker].jacobians.get(member.name)) is not None:
                answers[member] = check(self._senders[worker], block, shape)
        return answers

    def _outputs(self, member: Member, reply: a.Evaluated) -> Floats | None:
        name, ports = member.name, self._ports[member.name]
        sender = self._senders[ports.worker]
        if name in reply.failures:
            member.failure = printable(reply.failures[name]) or f"{name} failed"
            return None
        if name not in reply.couplings:
            raise BadReply(sender.name, f"no answer for {name}")
        self.values[ports.produces] = check(sender, reply.couplings[name], ports.produces.shape)
        member.noise = min(a.MAX_ROUNDING, max(0.0, reply.noise.get(name, 0.0)))
        return reply.couplings[name][ports.inner.rows]
