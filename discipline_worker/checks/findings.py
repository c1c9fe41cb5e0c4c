"""The faults, advice and facts that a check reports on one discipline or on the problem."""

from dataclasses import dataclass, field

from coopt.records import comparable


@comparable
class Finding:
    """A `fault` would stop a run or spoil its result. Anything else is advice."""

    fault: bool
    topic: str  # groups findings that say the same about similar disciplines
    text: str


@dataclass
class Findings:
    name: str
    facts: dict[str, str] = field(default_factory=dict)  # by their headings
    found: list[Finding] = field(default_factory=list)

    def fault(self, topic: str, text: str) -> None:
        self.found.append(Finding(True, topic, text))

    def advise(self, topic: str, text: str) -> None:
        self.found.append(Finding(False, topic, text))
