"""Where the time went, by discipline and by worker."""

from collections.abc import Iterator

from coopt.coordinator.result import Result
from coopt.coordinator.results.wording import duration
from coopt.report.charts import legend
from coopt.report.markup import Markup, long_table, tag

_ROWS = 10
_CALLS = {"function": "evaluations", "jacobian": "Jacobians", "hessian": "Hessians"}
_PARTS = {
    "user_code": "the models",
    "linear_algebra": "linear algebra",
    "setup": "set-up",
    "waiting": "waiting",
}


def costs(result: Result) -> Iterator[Markup]:
    seconds = result.timing.get("disciplines", {})
    longest = max(seconds.values(), default=0.0)
    has_products = any("vjp" in calls for calls in result.evaluations.values())
    kinds = _CALLS | ({"vjp": "products"} if has_products else {})
    rows = [
        (
            name,
            *(f"{result.evaluations[name].get(kind, 0):,}" for kind in kinds),
            duration(seconds[name]) if name in seconds else "",
            _bar([seconds.get(name, 0.0)], longest),
        )
        for name in sorted(result.evaluations, key=lambda name: -seconds.get(name, 0.0))
    ]
    heads = ("discipline", *kinds.values(), "in its model", "")
    yield long_table(heads, rows, _ROWS, numbers=range(1, len(kinds) + 2))
    workers = sorted(result.timing.get("workers", ()), key=lambda worker: worker["waiting"])
    spent = [[worker.get(part, 0.0) for part in _PARTS] for worker in workers]
    whole = max(map(sum, spent), default=0.0)
    rows = [
        (worker["disciplines"], *map(duration, parts), _bar(parts, whole))
        for worker, parts in zip(workers, spent, strict=True)
    ]
    yield long_table(("the worker of", *_PARTS.values(), ""), rows, _ROWS, numbers=range(1, 5))
    yield tag("p", "note right", legend(list(_PARTS.values())))


def _bar(parts: list[float], whole: float) -> Markup:
    shares = (part / whole if whole > 0 else 0.0 for part in parts)
    return tag(
        "div", "bar", (tag("i", f"c{k}", style=f"width:{s:.1%}") for k, s in enumerate(shares))
    )
