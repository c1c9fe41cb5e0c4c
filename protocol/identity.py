"""What makes a model the same model, so that two are never mixed in one run."""

import hashlib
from collections.abc import Iterable, Mapping

from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.text import listed

Identity = dict[str, dict[str, str]]  # discipline → what must not change → its digest


def identity_of(declarations: Iterable[Declaration]) -> Identity:
    return {declaration.name: declaration.fingerprint for declaration in declarations}


def digest_of(link: Quantity) -> str:
    described = ascii([link.name, link.units, link.lower.tolist(), link.upper.tolist()])
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def changes(before: Identity, now: Identity) -> str | None:
    """Say what differs, or return None."""
    found = [f"{name} is missing" for name in sorted(before.keys() - now.keys())]
    found += [f"{name} is new" for name in sorted(now.keys() - before.keys())]
    for name in sorted(before.keys() & now.keys()):
        if before[name] != now[name]:
            found.append(f"{name} has changed ({listed(differing(before[name], now[name]))})")
    return listed(found, "; ") or None


def differing(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return sorted(key for key in {*before, *now} if before.get(key) != now.get(key))
