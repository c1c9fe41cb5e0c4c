"""Has the workers run their disciplines, and checks what they answer."""

from collections.abc import Mapping, Sequence

import numpy as np

from coopt.coordinator.elimination.space import Seat
from coopt.numerics.linalg.sparse import Floats
from coopt.numerics.nlp.assembler import BadReply
from coopt.numerics.nlp.model import Undefined
from coopt.numerics.nlp.team import Team
from coopt.protocol import elimination as e
from coopt.records import record


@record
class Run:
    """`design` and `couplings` are the discipline's own entries, as its function saw them."""

    asked: Floats  # its point
    design: Floats
    couplings: Floats
    values: Floats
    rounding: Floats  # of those


def run_all(
    team: Team, points: Mapping[Seat, Sequence[Floats]], *, differences: bool
) -> dict[Seat, list[Run | str]]:
    """In one round. A text stands for a run that failed."""
    own: list[dict[str, tuple[Floats, ...]]] = [{} for _ in range(len(team))]
    for seat, asked in points.items():
        own[seat.worker][seat.name] = tuple(asked)
    replies = team.ask([e.RunPoints(each, differences) for each in own], e.PointsRun)
    found = {}
    for seat, asked in points.items():
        answers = replies[seat.worker].answers.get(seat.name, ())
        if len(answers) != len(asked):
            raise BadReply(seat.name, f"{len(answers)} answers for {len(asked)} points")
        found[seat] = [_read(seat, *pair) for pair in zip(asked, answers, strict=True)]
    return found


def multiply_all(
    team: Team, runs: Mapping[Seat, Run], weights: Mapping[Seat, Sequence[Floats]]
) -> dict[Seat, tuple[Floats, ...]]:
    """In one round: the gradient of each weighted sum of a discipline's values, at its run."""
    requests = [e.Multiply({}, {}) for _ in range(len(team))]
    for seat, own in weights.items():
        requests[seat.worker].points[seat.name] = runs[seat].asked
        requests[seat.worker].weights[seat.name] = tuple(own)
    replies = team.ask(requests, e.Multiplied)
    for reply in (reply for reply in replies if reply.failure):
        raise Undefined(reply.failure)
    found = {seat: replies[seat.worker].products.get(seat.name, ()) for seat in weights}
    for seat, products in found.items():
        if [each.shape for each in products] != [seat.is_design.shape] * len(weights[seat]):
            raise BadReply(seat.name, "products of the wrong number or size")
        if not all(np.isfinite(each[~seat.is_design]).all() for each in products):
            raise BadReply(seat.name, "a product that is not finite")
    return found


def _read(seat: Seat, asked: Floats, answer: e.Answer) -> Run | str:
    if answer.failure:
        return answer.failure
    seen = answer.point if answer.point.size else asked
    rounding = answer.rounding if answer.rounding.size else np.zeros(len(seat.target))
    for array, like in ((seen, asked), (answer.values, seat.target), (rounding, seat.target)):
        if array.shape != like.shape or not np.isfinite(array).all():
            raise BadReply(seat.name, "an answer that is not finite, or has the wrong size")
    return Run(asked, seen[seat.is_design], seen[~seat.is_design], answer.values, rounding)
