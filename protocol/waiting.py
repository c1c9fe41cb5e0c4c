"""When to log a long wait: soon at first, then at doubling intervals."""

_FIRST_SECONDS = 5.0
_LONGEST_SECONDS = 600.0


class Reminder:
    def __init__(self, since: float, first: float = _FIRST_SECONDS) -> None:
        self.since = since
        self._due = since + first

    def is_due(self, now: float) -> bool:
        if now < self._due:
            return False
        self._due = now + min(now - self.since, _LONGEST_SECONDS)
        return True
