"""With this folder on PYTHONPATH, coopt knows one more request, as a later release would.

Each side says on standard error what it has learnt of the other.
"""

import os
import sys
from dataclasses import dataclass

from coopt import vocabulary
from coopt.protocol.codec import Codec


@dataclass(frozen=True)
class Ping:
    SCHEMA = "Ping"


@dataclass(frozen=True)
class Pong:
    names: tuple[str, ...]

    SCHEMA = "Pong: names"


def ask_after_gathering(team_class):
    gather = team_class.gather

    def gather_and_ask(team):
        gather(team)
        if not team.not_knowing(Ping) or "PING_REGARDLESS" in os.environ:
            replies = team.ask([Ping()] * len(team), Pong)
            print("answered by", [n for reply in replies for n in reply.names], file=sys.stderr)
        print("unknown to", team.not_knowing(Ping), file=sys.stderr)

    team_class.gather = gather_and_ask


def extend():
    vocabulary.CODEC = Codec([*vocabulary.MESSAGES, Ping, Pong])

    from coopt.coordinator.network.network_team import NetworkTeam
    from coopt.discipline_worker.checkpointing import CheckpointedWorker
    from coopt.discipline_worker.responder import Responder
    from coopt.launch.local_team import LocalTeam

    answer, respond = CheckpointedWorker.answer, Responder.respond

    def answer_ping(worker, request):
        if isinstance(request, Ping):
            return Pong(tuple(declaration.name for declaration in worker.declarations))
        return answer(worker, request)

    def respond_and_tell(responder, number, body):
        reply = respond(responder, number, body)
        if number == 0:
            print("the coordinator knows it:", responder.coordinator_knows(Pong), file=sys.stderr)
        return reply

    CheckpointedWorker.answer, Responder.respond = answer_ping, respond_and_tell
    ask_after_gathering(NetworkTeam)
    ask_after_gathering(LocalTeam)


extend()
