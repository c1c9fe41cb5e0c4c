"""The loop of a worker process: reach the coordinator, answer it, and wait when it is away."""

import logging
import math
import time
from collections.abc import Callable

from coopt.discipline_worker.responder import Responder
from coopt.protocol.control import Goodbye
from coopt.protocol.errors import ProblemError
from coopt.protocol.framing import UNNUMBERED
from coopt.protocol.limits import Malformed
from coopt.protocol.line import Line
from coopt.protocol.waiting import Reminder

logger = logging.getLogger("coopt")


def serve(
    line: Line,
    responder: Responder,
    hello: bytes,
    *,
    wait: float = math.inf,
    between: Callable[[], None] = lambda: None,
    quiet: bool = False,
) -> Goodbye:
    """Serve until the run ends, or the coordinator has been away for `wait` seconds.

    `between` is called between messages, once the coordinator has admitted this worker.
    """
    say = logger.debug if quiet else logger.info
    warn = logger.debug if quiet else logger.warning
    greeted = welcomes = 0
    away: Reminder | None = Reminder(time.monotonic())
    say("trying to reach the coordinator at %s", line.endpoint)
    while responder.goodbye is None:
        idle = not _answer_one(line, responder)
        if line.connections > greeted:
            greeted, welcomes = line.connections, responder.welcomes
            line.send(UNNUMBERED, hello)
        now = time.monotonic()
        if line.connected and responder.welcomes > welcomes:
            if away:
                say("joined the coordinator at %s", line.endpoint)
            away = None
            between()
        elif away is None:
            away = Reminder(now)
            warn("lost the coordinator at %s: waiting for it to come back", line.endpoint)
        elif idle and now - away.since > wait:
            return Goodbye("failed", f"waited {wait:g} s for the coordinator at {line.endpoint}")
        elif away.is_due(now):
            warn("still trying to reach %s after %.0f s", line.endpoint, now - away.since)
    return responder.goodbye


def _answer_one(line: Line, responder: Responder) -> bool:
    try:
        message = line.receive()
        if message and (reply := responder.respond(*message)):
            line.send(message[0], reply)
    except Malformed as error:
        raise ProblemError(f"cannot understand the coordinator: {error}") from None
    return message is not None
