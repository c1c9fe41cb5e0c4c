"""Who is given a seat."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coopt.coordinator.network.registry import Refused, Registry
from coopt.protocol.control import Hello
from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.hub import Peer

SPAN = Quantity("span", (2,), np.zeros(2), np.ones(2), None, None, None)


def join(registry, *names, instance=None, outdated=None, shared=SPAN, launched=False):
    declarations = tuple(
        Declaration(name, (shared,), ("span",), (), (), (1,), False, None, {}) for name in names
    )
    hello = Hello(instance or f"process of {names}", declarations, (), False, outdated)
    return registry.admit(hello, Peer(b"", "", None), launched=launched)


def test_a_worker_that_reconnects_keeps_its_seat_before_its_old_connection_is_seen_dead():
    registry = Registry((), ("a",), new_start=False)
    assert join(registry, "a") is join(registry, "a") and not registry.vacated


def test_the_disciplines_of_a_dead_worker_may_come_back_in_two():
    registry = Registry((), ("a", "b"), new_start=False)
    join(registry, "a", "b").peer.connected = False

    join(registry, "b")
    assert (registry.vacated, registry.missing()) == (True, "a")
    join(registry, "a")
    assert registry.is_complete()


def test_a_count_is_of_those_from_outside_and_is_not_exceeded():
    registry = Registry(("own",), 2, new_start=False)
    join(registry, "left early").peer.connected = False
    join(registry, "a")
    assert registry.missing() == "1 more discipline"
    for names, reason in [(("b", "c"), "unexpected"), (("own",), "taken")]:
        with pytest.raises(Refused, match=reason):
            join(registry, *names)


def test_a_workers_folder_of_another_model_needs_start():
    with pytest.raises(Refused, match=r"a has changed.*--start"):
        join(Registry((), 1, new_start=False), "a", outdated="a has changed")
    assert join(Registry((), 1, new_start=True), "a", outdated="a has changed")


def test_a_changed_model_is_told_the_run_folder_only_if_its_worker_is_our_own():
    registry = Registry(("own",), ("guest",), new_start=False, folder=Path("study"))
    registry.pin({"own": {"code": "earlier"}, "guest": {"code": "earlier"}})
    with pytest.raises(Refused, match=r"own has changed \(code\).*--start study "):
        join(registry, "own", launched=True)
    with pytest.raises(Refused, match=r"guest has changed \(code\).*coordinator with --start$"):
        join(registry, "guest")


@pytest.mark.parametrize(
    "changed",
    [{"shape": (10**9, 10**9)}, {"shape": (-1, -2)}, {"start": np.ones(3)}, {"name": "other"}],
)
def test_a_declaration_that_contradicts_itself_is_refused(changed):
    with pytest.raises(Refused, match="contradicts itself"):
        join(Registry((), 1, new_start=False), "a", shared=replace(SPAN, **changed))
