"""Compares an adapted function with the user's own model at one point, and refuses a mismatch."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coopt.numerics.linalg.sparse import Floats
from coopt.protocol.errors import EvaluationError, ProblemError

log = logging.getLogger("coopt")

# The relative difference that is put down to rounding: about half of a double's digits.
ROUNDING = 1e-8
# After a mismatch the model runs this many more times, and the spread of its values is its noise.
REPEATS = 2
# A difference of more than this many times that spread is no noise. It is wide, because three
# samples often understate a noise.
NOISE_MARGIN = 100
# A comparison that takes longer than this many seconds tells the user how to avoid it.
SLOW = 30


@dataclass(frozen=True)
class Reference:
    """The user's own model at the point `inputs`, which holds the parameters too.

    `outputs` evaluates it there by the library's own means, with the adapted function's names and
    units. `error` is the absolute or relative error that its solvers' tolerances allow. `advice`
    ends the message of a mismatch. `simulates` is False if the comparison runs no code of the
    user's. `function` stands in for the adapted function, to test the copy that a worker gets.
    """

    inputs: Mapping[str, Any]
    outputs: Callable[[], Mapping[str, Any]]
    advice: str
    error: float = 0.0
    simulates: bool = True
    function: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None


def compare(
    owner: str,
    function: Callable[[dict[str, Any]], Mapping[str, Any]],
    reference: Reference,
    *,
    expensive: bool = False,
) -> None:
    """Raise `ProblemError` if they differ. Where they agree, it takes one run of each.

    No run is spent on a model that is declared `expensive`. A point where either has no answer
    shows nothing, since the optimisation may start elsewhere.
    """
    if expensive and reference.simulates:
        log.info("%s: it has a journal, so no runs are spent on comparing it with its model", owner)
        return
    began = time.monotonic()
    theirs = _sample(owner, reference)
    if theirs is None:
        return
    try:
        ours = _flat((reference.function or function)(dict(reference.inputs)))
    except EvaluationError as error:
        log.info("%s: it is not compared with its model, as it failed there: %s", owner, error)
        return
    except ProblemError:
        raise
    except Exception as error:  # the user's own code, in the adapter's copy
        raise ProblemError(
            f"{owner}: your model runs, but coopt's copy of it raises {error!r}: {reference.advice}"
        ) from error
    samples = [theirs]
    while mismatch := _mismatch(ours, samples, reference.error):
        again = _sample(owner, reference) if len(samples) <= REPEATS else None
        if again is None:
            raise ProblemError(f"{owner}: {mismatch}: {reference.advice}")
        samples.append(again)
    if reference.simulates and (seconds := time.monotonic() - began) > SLOW:
        log.warning(
            "%s: comparing it with your model took %.0f s: to spare those runs, give "
            "journal=True, or a function that builds the model",
            owner,
            seconds,
        )


def _sample(owner: str, reference: Reference) -> dict[str, Floats] | None:
    try:
        return _flat(reference.outputs())
    except Exception as error:  # the user's own code
        log.info("%s: it is not compared with its model, which failed there: %r", owner, error)
        return None


def _flat(outputs: Mapping[str, Any]) -> dict[str, Floats]:
    return {name: np.real(np.ravel(value)).astype(np.float64) for name, value in outputs.items()}


def _mismatch(ours: dict[str, Floats], samples: list[dict[str, Floats]], error: float) -> str:
    """Describe the first output that differs. An entry that the model lacks (NaN) is passed over.

    Rounding is relative to an output's largest entry and to 1, since a residual that is zero has
    the rounding error of its terms.
    """
    for name, theirs in samples[0].items():
        found = ours[name]
        if found.shape != theirs.shape:
            return f'"{name}" has {theirs.size} values in your model, but {found.size} in coopt'
        known = np.isfinite(theirs)
        with np.errstate(invalid="ignore"):
            spread = np.nan_to_num(np.ptp([sample[name] for sample in samples], axis=0))
            noise = NOISE_MARGIN * spread.max(initial=0)
            allowed = (ROUNDING + error) * np.abs(theirs[known]).max(initial=1) + noise
            wrong = np.flatnonzero(known & ~(np.abs(found - theirs) <= allowed))
        if len(wrong):
            k = wrong[0]
            where = f" at entry {k}" if theirs.size > 1 else ""
            return (
                f'your model gives "{name}" = {theirs[k]:.10g}{where}, but coopt gets '
                f"{found[k]:.10g} at the same point"
            )
    return ""
