"""The worker's half of each method, by the method's name."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

from coopt.numerics.worker.batch_state import BatchState
from coopt.numerics.worker.handlers import WorkerHalf

# "module:Class" in this package: a `WorkerHalf` that adds handlers for its method's messages.
HALVES: dict[str, str] = {
    "convexify": "proximal:ProximalHalf",
    "variable-metric": "variable_metric:VariableMetricHalf",
    "benders": "elastic:ElasticHalf",
    "collaborative": "elastic:ElasticHalf",
    "modified-collaborative": "elastic:ElasticHalf",
    "gauss-seidel": "gauss_seidel:GaussSeidelHalf",
    "one-step": "gauss_seidel:GaussSeidelHalf",
    "bilevel": "bilevel:BilevelHalf",
    "direct": "direct:DirectHalf",
    "multilevel": "multilevel:MultilevelHalf",
}


def half_for(
    method: str, parts: Sequence[BatchState], shared: int, links: int, options: Mapping[str, Any]
) -> WorkerHalf:
    if method not in HALVES:
        return WorkerHalf(parts, shared, links)
    module, _, member = HALVES[method].partition(":")
    kind = getattr(importlib.import_module(f"{__package__}.{module}"), member)
    half: WorkerHalf = kind(parts, shared, links, options)
    return half
