"""What makes a model the same model, so that two are never mixed in one run.

The first release hashed some code as bytecode, which differs between Pythons. A digest of such code
is now a pair, `SOURCE|bytecode:BYTECODE`, and two digests agree if either half does.
"""

import hashlib
from collections.abc import Iterable, Mapping

from coopt.protocol.declarations import Declaration, Quantity
from coopt.protocol.text import listed

Identity = dict[str, dict[str, str]]  # discipline → what must not change → its digest

_MARK = "|bytecode:"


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
        old, new = before[name], now[name]
        if parts := [key for key in differing(old, new) if not _in_doubt(old, new, key)]:
            found.append(f"{name} has changed ({listed(parts)})")
    return listed(found, "; ") or None


def differing(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    if before == now:
        return []
    return sorted(
        key
        for key in {*before, *now}
        if key not in before or key not in now or not _agree(before[key], now[key])
    )


def doubtful(before: Identity, now: Identity) -> list[str]:
    """The disciplines known by bytecode alone, which differs: their code or Python has changed."""
    return sorted(
        name
        for name in before.keys() & now.keys()
        if any(_in_doubt(before[name], now[name], k) for k in differing(before[name], now[name]))
    )


def completed(before: Identity, now: Identity) -> Identity:
    """`before`, with today's pair for each digest that lacks its source half."""
    return {
        name: {key: now[name][key] if _in_doubt(old, now[name], key) else old[key] for key in old}
        for name, old in before.items()
    }


def from_first_release(identity: Identity) -> Identity:
    """Any of its digests may be of bytecode."""
    return {name: {k: _MARK + d for k, d in parts.items()} for name, parts in identity.items()}


def paired(source: str, bytecode: str) -> str:
    return source if source == bytecode else source + _MARK + bytecode


def halves(digest: str) -> tuple[str, str]:
    """Of the source, and of the bytecode. A digest that is no pair is both."""
    source, _, bytecode = digest.partition(_MARK)
    return source, bytecode or source


def _agree(first: str, second: str) -> bool:
    return any(a == b for a, b in zip(halves(first), halves(second), strict=True))


def _in_doubt(before: Mapping[str, str], now: Mapping[str, str], key: str) -> bool:
    return before.get(key, "").startswith(_MARK) and _MARK in now.get(key, "")
