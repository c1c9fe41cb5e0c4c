"""A worker's side of the protocol, with no I/O: each numbered request is carried out once."""

import logging
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace

from coopt.numerics.nlp.stand_in_messages import ListCosts
from coopt.protocol.capabilities import announcing, known_messages
from coopt.protocol.choices import ListChoices
from coopt.protocol.codec import Codec
from coopt.protocol.control import FailedStart, Failure, Goodbye, Hello, Probe, Refusal, Welcome
from coopt.protocol.editing import refusal
from coopt.protocol.errors import DisciplineError, ProblemError
from coopt.protocol.forms import schema_of
from coopt.protocol.framing import UNNUMBERED
from coopt.protocol.limits import Malformed
from coopt.protocol.text import listed, printable

logger = logging.getLogger("coopt")


class Responder:
    """Passes to `answer` the requests of the coordinator that welcomed this worker last.

    `who` names the worker in errors that name no discipline. A worker that was started `apart` logs
    an error's details, and does not send them.
    """

    def __init__(
        self, answer: Callable[[object], object], codec: Codec, who: str, *, apart: bool
    ) -> None:
        self.welcomes = 0
        self.goodbye: Goodbye | None = None
        self.has_choices = False  # if so, it serves no coordinator that would pass over them
        self.dear: Sequence[str] = ()  # its disciplines that have a cost or an approximation
        self._answer, self._codec, self._who, self._apart = answer, codec, who, apart
        self._coordinator: str | None = None
        self._number = UNNUMBERED
        self._reply = b""

    def greeting(self, hello: Hello | FailedStart) -> bytes:
        """`hello` as it is sent, announcing the messages that this worker knows."""
        instance = announcing(hello.instance, self._codec.names)
        return self._codec.encode(replace(hello, instance=instance))

    def coordinator_knows(self, message: type) -> bool:
        return schema_of(message)[0] in known_messages(self._coordinator or "")

    def respond(self, number: int, body: bytes) -> bytes | None:
        """What to send back under the same number, if anything."""
        message = self._codec.decode(body)
        if isinstance(message, Refusal):
            raise ProblemError(f"the coordinator refused {self._who}: {printable(message.reason)}")
        if isinstance(message, Welcome):
            self.welcomes += 1
            if message.instance != self._coordinator:
                self._coordinator, self._number = message.instance, UNNUMBERED
                if self.dear and not self.coordinator_knows(ListCosts):
                    logger.warning(
                        "%s: cost and approximation go unused, since the coordinator is too old: "
                        "upgrade its coopt",
                        listed(self.dear),
                    )
            return None
        if number == UNNUMBERED:
            raise Malformed(f"{type(message).__name__} came with no number")
        if self._coordinator is None or number < self._number:
            return None
        if isinstance(message, Probe):
            return body
        if number > self._number:
            self._number, self._reply = number, self._carry_out(message)
        return self._reply

    def _carry_out(self, request: object) -> bytes:
        if isinstance(request, Goodbye):
            self.goodbye = request
        try:
            if self.has_choices and not (self.goodbye or self.coordinator_knows(ListChoices)):
                raise refusal(
                    f"{self._who} has choices or integers, which this coordinator is too old to "
                    "know, and would take for continuous: upgrade the coordinator's coopt"
                )
            return self._codec.encode(self._answer(request))
        except Exception as error:
            return self._codec.encode(failure_of(error, self._who, apart=self._apart))


def failure_of(error: Exception, who: str, *, apart: bool) -> Failure:
    """What the coordinator may learn of an error."""
    if apart:
        logger.error("%s", full_account(error))
    if isinstance(error, Malformed):
        return Failure("problem", "", f"{who}: its reply cannot be sent: {error}")
    hint = " (the worker's own log has more)"
    if isinstance(error, ProblemError):
        if not apart:
            return Failure("problem", "", full_account(error))
        secret = f"{who}: its declaration or its output is wrong{hint}"
        return Failure("problem", "", str(error) if getattr(error, "shareable", False) else secret)
    if isinstance(error, DisciplineError):
        text = f"{error}{hint}" if apart else full_account(error)
        return Failure("discipline", error.discipline, text)
    text = f"{who}: its worker failed with {type(error).__name__}"
    return Failure("discipline", who, text + (hint if apart else f"\n{full_account(error)}"))


def full_account(error: BaseException) -> str:
    """A coopt error with its notes and the user's traceback, or any other error's traceback."""
    if not isinstance(error, ProblemError | DisciplineError):
        return "".join(traceback.format_exception(error)).rstrip()
    cause = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
    details = [*getattr(error, "__notes__", ()), cause.rstrip()]
    return "\n".join([str(error), *(detail for detail in details if detail not in str(error))])
