"""Totals of the results, and what changed between two files. Only tuned problems are named."""

import statistics
from collections import Counter, defaultdict

from corpus.cases import MODES, half
from corpus.running import PEERS
from corpus.variants import VARIANTS

SAME_MINIMUM = 1e-4  # objectives this close, relative to their size or to 1, are one minimum


def solved(record):
    return not record["flaw"]


def _judged(records):
    return {key: record for key, record in records.items() if record["family"] != "programs"}


def described(r):
    label = r["name"] + ("" if r["variant"] == "plain" else f"/{r['variant']}")
    finding = f"UNTRUE: {r['untrue']}" if r["untrue"] else r["flaw"] or "solved"
    return (
        f"{label:20} n={r['size']:<4} {r['mode']:9} {r['solver']:5} {r['status'][:15]:10} "
        f"[{finding}] {r['iterations']} its {r['runs']} runs {r['seconds']:.1f} s "
        f"f={r['objective']:.8g} violation={r['violation']:.0e} "
        f"stationarity={r['stationarity']:.0e} gain={r['gain']:.0e}  {r['message'][:110]}"
    )


def _ratio(pairs, field):
    """The geometric mean and the ratio of the sums, of the first's cost to the second's."""
    costs = [(max(1, a[field]), max(1, b[field])) for a, b in pairs]
    if not costs:
        return "-"
    mean = statistics.geometric_mean(a / b for a, b in costs)
    return f"{mean:.2f} ({sum(a for a, _ in costs) / sum(b for _, b in costs):.2f})"


def _table(rows):
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(f"{cell!s:>{width}}" for cell, width in zip(row, widths, strict=True)))


def _groups(records, by):
    groups = defaultdict(list)
    for (name, variant, mode, solver), record in _judged(records).items():
        if solver == "coopt":
            groups[half(name), record[by], mode].append((name, variant, mode))
    order = {word: place for place, word in enumerate((*VARIANTS, *MODES))}
    return sorted(groups.items(), key=lambda item: [(order.get(w, 0), w) for w in item[0]])


def _totals(records, keys):
    """A row of the table, over the problems that coopt and each of its peers have run."""
    peers = PEERS[keys[0][2]]
    ran = [key for key in keys if all((*key, peer) in records for peer in peers)]
    keys, peers = (ran, peers) if ran else (keys, [])
    runs = {solver: [records[*key, solver] for key in keys] for solver in ("coopt", *peers)}
    ours = runs["coopt"]
    good = [record for record in ours if solved(record)]
    untrue = Counter(record["status"] for record in ours if record["untrue"])
    both = [
        pair for pair in zip(ours, runs.get("ipopt", []), strict=False) if all(map(solved, pair))
    ]
    return [
        len(ours),
        len(good),
        *(sum(map(solved, runs[peer])) if peer in runs else "-" for peer in ("ipopt", "slsqp")),
        f"{sum(record['status'] == 'optimal' for record in good) / max(1, len(good)):.1%}",
        *(untrue[status] for status in ("optimal", "infeasible", "acceptable")),
        sum(record["status"] == "infeasible" for record in ours) - untrue["infeasible"],
        sum(record["status"] == "capped" for record in ours),
        _ratio(both, "runs" if keys[0][2] == "black-box" else "iterations"),
        f"{sum(record['seconds'] for record in ours):.0f}",
    ]


def kind(record, records):
    """What is wrong or weak in a run of coopt, or "" if nothing is."""
    key = (record["name"], record["variant"], record["mode"])
    peers = [records.get((*key, peer)) for peer in PEERS[record["mode"]]]
    peers = [peer for peer in peers if peer and solved(peer)]
    if record["untrue"]:
        return f"untrue {record['status']}: {record['untrue']}"
    if not solved(record):
        return f"{record['status']}, where a peer solves it" if peers else ""
    if record["status"] != "optimal" and record["mode"] != "black-box":
        return f"solved, but {record['status']}"
    if peers and record["iterations"] > 30 + 3 * max(peer["iterations"] for peer in peers):
        return "solved, in over three times the peers' iterations"
    return ""


def report(records, by, listing):
    """Print the totals, and return whether no status was untrue."""
    rows = [[*group, *_totals(records, keys)] for group, keys in _groups(records, by)]
    heads = "problems solved Ipopt SLSQP optimal !optimal !infeasible !accuracy infeasible capped"
    _table([["half", by, "mode", *heads.split(), "cost/Ipopt", "CPU s"], *rows])
    print(
        "\n`optimal` is a share of the solved. `!` counts what the judge rejects. The cost is in "
        "iterations, or a black box's runs:\nthe geometric mean, and the ratio of the sums."
    )
    tuned = [record for record in records.values() if half(record["name"]) == "tuned"]
    if programs := [described(record) for record in tuned if record["family"] == "programs"]:
        print("\nprograms, which have no derivatives to judge by:", *programs, sep="\n  ")
    kinds = defaultdict(list)
    for record in tuned:
        if listing and record["solver"] == "coopt" and record["family"] != "programs":
            kinds[kind(record, records)].append(described(record))
    for title in sorted(filter(None, kinds), reverse=True):
        print(f"\n{title} ({len(kinds[title])}):", *kinds[title], sep="\n  ")
    return not any(r["untrue"] for r in records.values() if r["solver"] == "coopt")


def _changes(old, new):
    def weak(record):
        return solved(record) and record["status"] != "optimal"

    both = solved(old) and solved(new)
    rise = (new["objective"] - old["objective"]) / max(1, abs(old["objective"])) if both else 0
    return {
        "gained": solved(new) and not solved(old),
        "lost": solved(old) and not solved(new),
        "now true": bool(old["untrue"] and not new["untrue"]),
        "now untrue": bool(new["untrue"] and not old["untrue"]),
        "now optimal": both and weak(old) and not weak(new),
        "not optimal": both and weak(new) and not weak(old),
        "lower": rise < -SAME_MINIMUM,
        "higher": rise > SAME_MINIMUM,
        "slower": both and new["iterations"] > 10 + 2 * old["iterations"],
    }


def compare(old, new, by):
    """Print what changed on the runs that both hold. Costs are new over old, where both solve."""
    rows, named, costs = [], defaultdict(list), ("iterations", "runs", "jacobians")
    for group, keys in _groups({key: new[key] for key in new if key in old}, by):
        pairs = [(new[*key, "coopt"], old[*key, "coopt"]) for key in keys]
        counts = Counter()
        for after, before in pairs:
            changes = _changes(before, after)
            counts.update(changes)
            for title in filter(changes.get, changes) if group[0] == "tuned" else ():
                was = f"{before['status']}, {before['iterations']} its, f={before['objective']:.8g}"
                named[title].append(f"{described(after)}  (was {was})")
        both = [pair for pair in pairs if all(map(solved, pair))]
        rows = rows or [["half", by, "mode", "problems", *changes, *costs]]
        totals = (int(counts[title]) for title in changes)
        rows.append([*group, len(pairs), *totals, *(_ratio(both, cost) for cost in costs)])
    for title, lines in sorted(named.items()):
        print(f"{title} ({len(lines)}):", *lines, sep="\n  ")
    print()
    _table(rows or [["The files have no run in common."]])


def _near_the_cap(*records):
    """Whether the machine's speed may have decided which of these runs was capped."""
    capped = [record["status"] == "capped" for record in records]
    return any(capped) and all(record["seconds"] > record["cap"] / 3 for record in records)


def ablation(whole, without):
    """Print what changes without each safeguard. Costs are over the runs that both solve."""
    titles = ("lost", "gained", "now untrue", "not optimal")
    rows = [["without", "runs", *titles, "iterations", "function calls"]]
    for name, records in without.items():
        pairs = [(records[key], whole[key]) for key in _judged(whole) if key in records]
        pairs = [pair for pair in pairs if not _near_the_cap(*pair)]
        counts = Counter()
        for after, before in pairs:
            counts.update(_changes(before, after))
        both = [pair for pair in pairs if all(map(solved, pair))]
        costs = (_ratio(both, cost) for cost in ("iterations", "runs"))
        rows.append([name, len(pairs), *(int(counts[title]) for title in titles), *costs])
    _table(rows)
