"""Spreads points evenly over the front of three objectives: along its rim, and then inside.

The six orders of the objectives give its corners, of which several may be one. Two orders that
differ by one swap are joined by the front of the swapped pair.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from coopt.protocol.declarations import Floats
from coopt.studies.curve import Curve
from coopt.studies.tradeoff import SLACK, Point, Tradeoff

ORDERS = ((0, 1, 2), (0, 2, 1), (2, 0, 1), (2, 1, 0), (1, 2, 0), (1, 0, 2))  # around the rim

# Seen along (1, 1, 1), no point of a front hides another.
_VIEW = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)]).T
_SAME = 0.02  # corners that are nearer, as a share of the ranges, are one
_NEAR = 0.2  # a point serves if it is within this share of the spacing from its aim
_CROWDED = 0.35  # and is of no use if it is within this share of the spacing from another
_CORRECTIONS = 3  # of an aim's height
_AIMS = 3  # for each point at most
_RELAXATIONS = 12  # Lloyd's iterations
_DIVISIONS = 6  # of a triangle's side, for the cloud that stands for the surface
_SHARES = np.array(
    [
        (a + 1 / 3, b + 1 / 3, _DIVISIONS - a - b - 2 / 3)
        for a in range(_DIVISIONS)
        for b in range(_DIVISIONS - a)
    ]
) / float(_DIVISIONS)


def cover(tradeoff: Tradeoff, corners: Mapping[tuple[int, ...], Point], count: int) -> list[Point]:
    """`count` points, or fewer if the front has no more. `corners` has one for each order."""
    places = np.array([tradeoff.place(corners[order]) for order in ORDERS])
    sides = np.linalg.norm(np.roll(places, -1, axis=0) - places, axis=1)
    sides[sides < _SAME] = 0.0
    area = float(_cloud(places)[1].sum())
    # A mesh of equal triangles has area / (spacing² √3/2) + rim / (2 spacing) + 1 points.
    half_rim, rest = float(sides.sum()) / 2, count - 1
    spacing = (half_rim + math.sqrt(half_rim**2 + 8 * rest * area / math.sqrt(3))) / (2 * rest)
    points = _spread(tradeoff, list(corners.values()), _SAME)
    for k in np.flatnonzero(sides):
        first, second = ORDERS[k], ORDERS[(k + 1) % len(ORDERS)]
        ends = corners[first], corners[second]
        pair, held = first[:2], {}
        if (lead := first[0]) == second[0]:
            level = max(end.values[lead] for end in ends) + SLACK * tradeoff.span[lead]
            pair, held = first[1:], {lead: float(level)}
        steps = max(round(sides[k] / spacing), 1)
        points += Curve(tradeoff, sorted(pair), ends, held).trace(steps + 1)
    points, tried = _spread(tradeoff, points, _CROWDED * spacing), np.zeros((0, 3))
    while len(points) < count and len(tried) < _AIMS * count:
        known = np.array([tradeoff.place(point) for point in points])
        if (aim := _next_aim(known, tried, count - len(points))) is None:
            break
        nearest = points[int(np.argmin(np.linalg.norm(known - aim, axis=1)))]
        found = _lifted(tradeoff, aim, nearest, spacing)
        if found:
            points = _spread(tradeoff, [*points, tradeoff.polished(found)], _CROWDED * spacing)
        if len(points) <= len(known):
            tried = np.vstack([tried, aim])
    return thinned(tradeoff, points, count)


def thinned(tradeoff: Tradeoff, points: Sequence[Point], count: int) -> list[Point]:
    """Of the two nearest points the later is left out, until there are no more than `count`."""
    points = tradeoff.undominated(points)
    while len(points) > count:
        places = np.array([tradeoff.place(point) for point in points])
        distances, neighbours = scipy.spatial.KDTree(places).query(places, 2)
        del points[int(np.max(np.asarray(neighbours)[np.argmin(np.asarray(distances)[:, 1])]))]
    return points


def _spread(tradeoff: Tradeoff, points: Sequence[Point], distance: float) -> list[Point]:
    kept: list[Point] = []
    for point in tradeoff.undominated(points):
        place = tradeoff.place(point)
        if all(np.linalg.norm(place - tradeoff.place(other)) >= distance for other in kept):
            kept.append(point)
    return kept


def _cloud(places: Floats) -> tuple[Floats, Floats]:
    """Points all over the triangles between `places`, and the area that each stands for."""
    try:
        triangles = places[scipy.spatial.Delaunay(places @ _VIEW).simplices]
    except scipy.spatial.QhullError:  # they are in a line
        triangles = np.zeros((0, 3, 3))
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.abs(normals.sum(axis=1)) / (2 * math.sqrt(3))  # as seen, so that slivers have none
    return (_SHARES @ triangles).reshape(-1, 3), np.repeat(areas / len(_SHARES), len(_SHARES))


def _next_aim(known: Floats, tried: Floats, count: int) -> Floats | None:
    """Of `count` places that would fill the surface evenly, the farthest from any known."""
    cloud, areas = _cloud(known)
    if not areas.sum() > _SAME**2:
        return None
    fixed = np.vstack([known, tried])
    gaps, aims = np.asarray(scipy.spatial.KDTree(fixed).query(cloud)[0]), np.zeros((count, 3))
    for k in range(count):
        aims[k] = cloud[np.argmax(gaps)]
        gaps = np.minimum(gaps, np.linalg.norm(cloud - aims[k], axis=1))
    for _ in range(_RELAXATIONS):
        owners = np.asarray(scipy.spatial.KDTree(np.vstack([aims, fixed])).query(cloud)[1])
        for k in range(count):
            if (weights := areas * (owners == k)).any():
                aims[k] = weights @ cloud / weights.sum()
    return np.asarray(aims[np.argmax(scipy.spatial.KDTree(fixed).query(aims)[0])])


def _lifted(tradeoff: Tradeoff, aim: Floats, near: Point, spacing: float) -> Point | None:
    """The point that is seen at `aim`, by Newton's method on its height along (1, 1, 1).

    That is Das and Dennis's normal-boundary intersection, posed with limits alone.
    """
    found, optimised = None, int(np.argmax(tradeoff.normal(near)))
    for _ in range(_CORRECTIONS):
        levels = tradeoff.ideal + np.maximum(aim, SLACK) * tradeoff.span
        limits = {k: float(levels[k]) for k in range(3) if k != optimised}
        point = tradeoff.solve(optimised, limits, (found or near).result)
        if point is None:  # the limits may be below the front
            aim = aim + spacing / 2
            continue
        found, miss, normal = point, tradeoff.place(point) - aim, tradeoff.normal(point)
        if np.linalg.norm(miss @ _VIEW) < _NEAR * spacing:
            break
        aim, optimised = aim + normal @ miss / normal.sum(), int(np.argmax(normal))
    if found is None:
        tradeoff.note_failure()
    return found
