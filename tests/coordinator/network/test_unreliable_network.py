"""The real coordinator and workers over a simulated network: no socket, no clock, one seed."""

import heapq
import itertools
import random
from collections import Counter
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from coopt import ProblemError
from coopt.coordinator.network.network_team import NetworkTeam
from coopt.coordinator.network.reception import Reception
from coopt.coordinator.network.registry import Registry
from coopt.coordinator.recovery import Supervisor
from coopt.coordinator.settings import Settings
from coopt.discipline_worker.checkpointing import CheckpointedWorker
from coopt.discipline_worker.responder import Responder
from coopt.numerics.nlp.messages import Done, Linearised
from coopt.problems.speed_reducer import speed_reducer
from coopt.protocol.control import Hello, Welcome
from coopt.protocol.errors import DisciplineError
from coopt.protocol.hub import Letter, Peer
from coopt.vocabulary import CODEC


class Network:
    """Loses, repeats and delays messages, and breaks connections, each at the rate `trouble`."""

    def __init__(self, seed, trouble, tamper=lambda name, reply: reply):
        self.mishaps = Counter()
        self._random, self._trouble = random.Random(seed), trouble
        self._now, self._order, self._events = 0.0, itertools.count(), []
        self._workers = {}
        for discipline in speed_reducer().disciplines:
            worker = CheckpointedWorker([discipline], None, apart=True)

            def answer(request, worker=worker, name=discipline.name):
                return tamper(name, worker.answer(request))

            responder = Responder(answer, CODEC, discipline.name, apart=True)
            self._connect(responder, responder.greeting(worker.hello()))

    def clock(self):
        return self._now

    def check(self, peer):
        """A cut is known at once here."""

    def send(self, peer, number, body):
        self._carry(peer, body, lambda: self._respond(peer, number, body))

    def receive(self):
        if not self._events or self._events[0][0] > self._now + 0.05:
            self._now += 0.05
            return None
        self._now, _, happen = heapq.heappop(self._events)
        return happen()

    def _respond(self, peer, number, body):
        if reply := self._workers[peer][0].respond(number, body):
            self._carry(peer, reply, lambda: Letter(peer, number, reply))

    def _connect(self, responder, hello):
        peer = Peer(b"", "a simulated host", None)
        self._workers[peer] = responder, hello
        self._carry(peer, hello, lambda: Letter(peer, 0, hello))

    def _carry(self, peer, body, arrive):
        if not peer.connected and not peer.ignored:
            return
        lost = self._happens("lost")
        # Only a new connection brings a new greeting, as TCP loses nothing on one that lasts.
        if (lost and isinstance(CODEC.decode(body), Hello | Welcome)) or self._happens("cut", 0.1):
            peer.connected = False
            self._later(10, lambda: self._connect(*self._workers[peer]))
        elif not lost:
            for _ in range(1 + self._happens("repeated")):
                self._later(5 if self._happens("delayed") else 0.01, arrive)

    def _happens(self, mishap, weight=1):
        happens = self._random.random() < weight * self._trouble
        self.mishaps[mishap] += happens
        return happens

    def _later(self, most, happen):
        when = self._now + self._random.uniform(0, most)
        heapq.heappush(self._events, (when, next(self._order), happen))


def run(network):
    registry = Registry((), ("gears", "shaft1", "shaft2"), new_start=False)
    team = NetworkTeam(Reception(network, CODEC, registry, wait=600))
    with closing(Supervisor(team)) as supervisor:
        return supervisor.solve(Settings(), None, lambda row: False, 0.0)


def course(result):
    rows = [(row["objective"], row["infeasibility"], row["step"]) for row in result.history]
    return result.status, rows, result.shared, result.evaluations


@pytest.fixture(scope="module")
def undisturbed():
    result = run(Network(0, trouble=0))
    assert result.objective == pytest.approx(2994.471, abs=1e-3)
    return course(result)


@pytest.mark.parametrize("seed", range(10))
def test_lost_repeated_and_late_messages_change_no_iterate_and_repeat_no_call(undisturbed, seed):
    network = Network(seed, trouble=0.15)
    assert course(run(network)) == undisturbed
    assert all(network.mishaps[kind] for kind in ("lost", "repeated", "delayed", "cut"))


def spoiling(spoil):
    def tamper(name, reply):
        return spoil(reply) if name == "shaft1" and isinstance(reply, Linearised) else reply

    return Network(0, 0, tamper)


@pytest.mark.parametrize("gradient", [np.full(3, np.nan), np.zeros(99)], ids=["NaN", "shape"])
def test_a_reply_with_nan_or_the_wrong_shape_names_its_sender(gradient):
    with pytest.raises((DisciplineError, ProblemError), match="shaft1"):
        run(spoiling(lambda reply: replace(reply, gradient=gradient)))


def test_a_worker_that_answers_with_the_wrong_message_is_refused():
    with pytest.raises(ProblemError, match="refused shaft1: it answered Done, not Lin"):
        run(spoiling(lambda reply: Done()))
