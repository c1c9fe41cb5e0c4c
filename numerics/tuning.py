"""A switch for each safeguard, so that the corpus can show what it buys (docs/corpus.md).

This is no setting: it holds in one process only, and nothing but a benchmark or a test changes it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Tuning:
    # Newton's steps
    adaptive_barrier: bool = True
    multiplier_estimate: bool = True
    projected_steps: bool = True
    damping: bool = True
    jam_restoration: bool = True
    sqp_fallback: bool = True
    presolve: bool = True
    centred_start: bool = True
    far_warm_start: bool = True
    gentle_push: bool = True
    second_push: bool = True
    # Both kinds
    second_order_correction: bool = True
    retry: bool = True
    drift_restarts: bool = True
    scale_probe: bool = True
    nudges: bool = True
    origins: bool = True
    # SQP's steps
    condensed_qp: bool = True
    output_models: bool = True
    predicted_correction: bool = True
    overshoot_test: bool = True
    cap_widening: bool = True
    penalty_steering: bool = True
    magnitude_reset: bool = True
    # With noise
    trust_region: bool = True
    within_noise_stop: bool = True
    stagnation_stop: bool = True
    stair_search: bool = True


on = Tuning()


@contextmanager
def without(*safeguards: str) -> Iterator[None]:
    global on
    before, on = on, replace(on, **dict.fromkeys(safeguards, False))
    try:
        yield
    finally:
        on = before
