"""Decides which disciplines are dear, and so are stood in for between their runs."""

import logging
import math
from collections.abc import Mapping

from coopt.coordinator.network.roster import Roster
from coopt.numerics.nlp.assembler import BadReply
from coopt.numerics.nlp.stand_in_messages import CostsListed, FitStandIns, ListCosts
from coopt.protocol.text import listed

logger = logging.getLogger("coopt")

# A discipline is cheap if the dearest costs this many times as much: it may then run that many
# times as often.
CHEAPER = 20.0
# The seconds of a run whose cost is not declared.
UNDECLARED = 0.01


class Dearness:
    """Of one gathering of a team."""

    def __init__(self, team: Roster) -> None:
        self._team = team
        self._warned: set[str] = set()
        seconds = {d.name: UNDECLARED for member in team.members for d in member}
        approximated: set[str] = set()
        replies = team.ask_knowing([ListCosts()] * len(team), CostsListed)
        for member, reply in zip(team.members, replies, strict=True):
            if reply:
                names = {d.name for d in member}
                is_own = names.issuperset([*reply.seconds, *reply.approximated])
                if not (is_own and all(0 < cost < math.inf for cost in reply.seconds.values())):
                    raise BadReply(listed(sorted(names)), "costs that are not its disciplines'")
                seconds |= reply.seconds
                approximated.update(reply.approximated)
        declared = {name for reply in replies if reply for name in reply.seconds}
        self._dear = tuple(sorted(approximated | (declared & _dearest(seconds, approximated))))

    def dear(self, method: str) -> tuple[str, ...]:
        """Those that a solve by this method can stand in for."""
        if method != "schur":
            self.pass_over(f'the method is "{method}", and only "schur" has stand-ins')
        elif old := self._team.not_knowing(FitStandIns):
            self.pass_over(f"the worker of {listed(old)} is too old: upgrade its coopt")
        else:
            return self._dear
        return ()

    def pass_over(self, reason: str) -> None:
        if self._dear and reason not in self._warned:
            self._warned.add(reason)
            who = listed(self._dear)
            logger.warning("%s: cost and approximation go unused, since %s", who, reason)


def _dearest(seconds: Mapping[str, float], approximated: set[str]) -> set[str]:
    """None, unless something is cheap enough to run in their place."""
    limit = max(seconds.values()) / CHEAPER
    dear = {name for name, cost in seconds.items() if cost > limit}
    return dear if approximated or len(dear) < len(seconds) else set()
