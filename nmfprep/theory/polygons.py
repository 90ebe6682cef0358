"""Rank three as plane geometry: an exact NMF is a triangle between two polygons (Gillis, 2012, section 4.3).

Columns that sum to one lie in a plane. The inner polygon is their hull, and the outer one is where that
plane is nonnegative. The test is the walk of Aggarwal, Booth, O'Rourke, Suri and Yap, as the paper gives it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from nmfprep.core.blocks import Floats, split
from nmfprep.core.columns import reciprocal
from nmfprep.preprocessing.solution import Solution

# Shares of the inner polygon's size. It is shrunk by CLEARANCE, so that touching the outer polygon or a
# triangle is no special case. Solutions are listed at TIE, so that round-off does not choose among equals.
CLEARANCE, TIE = 1e-10, 2e-10
SAME = 1e-5  # triangles whose corners agree to this share of the outer polygon's size are one
BISECTIONS = 40
WALK_ENTRIES = 2**20  # pairs of a start and a side that are held at a time


@dataclass(frozen=True)
class Plane:
    """The point y stands for the column ``centre * (1 − normals @ y)``. The origin is the mean column."""

    centre: Floats  # (m,)
    normals: Floats  # (m, 2)
    points: Floats  # (n, 2) the columns of M; the origin for a zero column
    sums: Floats  # (n,) of the columns of M

    @classmethod
    def of(cls, M: Floats) -> Self:
        """Coordinates in which the columns are spread equally in all directions, whatever the units."""
        sums = M.sum(axis=0)
        X = M[:, sums > 0] / sums[sums > 0]
        centre, spread = X.mean(axis=1), np.sqrt(X.shape[1])
        relative = (X - centre[:, None]) * reciprocal(centre)[:, None]
        axes = np.linalg.svd(relative, full_matrices=False)[2][:2].T
        points = np.zeros((len(sums), 2))
        points[sums > 0] = axes * spread
        return cls(centre, -relative @ axes / spread, points, sums)

    @cached_property
    def sides(self) -> Floats:
        """(p, 2) the normals that bound the outer polygon, anticlockwise: it is ``sides @ y ≤ 1``."""
        return hull(self.normals)

    @cached_property
    def outer(self) -> Floats:
        """(p, 2) the corners of the outer polygon."""
        pairs = np.stack([self.sides, np.roll(self.sides, -1, axis=0)], axis=1)
        # Two sides that differ by round-off alone meet anywhere, so the corner is put back on the boundary.
        corners = (pairs[:, 1] - pairs[:, 0])[:, ::-1] * [1, -1]
        return corners / self.reach(corners)[:, None]

    def reach(self, points: Floats) -> Floats:
        """How far out each point is: 0 at the origin, 1 on the boundary of the outer polygon."""
        return (points @ self.sides.T).max(axis=1)

    def inner(self, solution: Solution, alpha: float) -> Floats:
        """(q, 2) the corners of the hull of M (I − αB), anticlockwise."""
        weighted = np.column_stack([self.points * self.sums[:, None], self.sums])
        moved = (weighted - alpha * (solution.B.T @ weighted))[~solution.vanished]
        # A column that vanishes only shrinks on the way, so it stays where it is in M.
        points = np.vstack([moved[:, :2] / moved[:, 2:], self.points])
        return hull(points / np.maximum(self.reach(points), 1.0)[:, None])

    def columns(self, triangles: Floats) -> Floats:
        """(k, 3, 2) corners → (k, m, 3) columns that sum to one."""
        shares = 1 - self.normals @ triangles.transpose(0, 2, 1)
        return self.centre[:, None] * np.where(shares > CLEARANCE, shares, 0.0)


@dataclass(frozen=True)
class Nesting:
    """The largest α, and the picture at that α."""

    alpha: float
    outer: Floats  # (p, 2)
    original: Floats  # (·, 2) the hull of M
    inner: Floats  # (q, 2) the hull of M (I − αB)
    triangles: Floats  # (k, 3, 2)


def hull(points: Floats) -> Floats:
    return points[ConvexHull(points).vertices]


def has_triangle(plane: Plane, inner: Floats) -> bool:
    return len(_triangles(plane, (1 - CLEARANCE) * inner)) > 0


def largest_alpha(plane: Plane, solution: Solution) -> Nesting:
    """Bisect. The inner polygon grows with α, and must leave room for a triangle at α = 0."""
    low, high = 0.0, 1.0
    if has_triangle(plane, plane.inner(solution, high)):
        low = high
    for _ in range(BISECTIONS if low < high else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if has_triangle(plane, plane.inner(solution, middle)) else (low, middle)
    inner = plane.inner(solution, low)
    triangles = _distinct(_triangles(plane, (1 - TIE) * inner), SAME * np.abs(plane.outer).max())
    return Nesting(low, plane.outer, hull(plane.points), inner, triangles)


def _triangles(plane: Plane, inner: Floats) -> Floats:
    """(k, 3, 2) the walks along three tangents that get all the way round ``inner``.

    If any start does, then so does a corner of the outer polygon, or the end of a side of the inner one
    drawn on to the boundary. Only those are tried.
    """
    starts = np.vstack([plane.outer, _leave(plane, inner, inner - np.roll(inner, 1, axis=0))])
    found = []
    for part in split(len(starts), 1 + len(starts) ** 2 // WALK_ENTRIES):
        stops = [starts[part]]
        for _ in range(3):
            stops.append(_follow_tangent(plane, inner, stops[-1]))
        walks = np.stack(stops, axis=1)
        # The origin is inside, so each step turns by less than π about it.
        turned = np.abs(_angle(walks[:, :-1], walks[:, 1:])).sum(axis=1)
        found.append(walks[turned >= 2 * np.pi, :3])
    return np.concatenate(found)


def _follow_tangent(plane: Plane, inner: Floats, starts: Floats) -> Floats:
    """Go from each start past ``inner``, keeping it just on the left, to the boundary."""
    touched = inner[_angle(-starts[:, None], inner - starts[:, None]).argmin(axis=1)]
    return _leave(plane, touched, touched - starts)


def _leave(plane: Plane, points: Floats, directions: Floats) -> Floats:
    """Where rays from strictly inside the outer polygon meet its boundary."""
    closing = (directions @ plane.sides.T) / (1 - points @ plane.sides.T)
    return points + directions / closing.max(axis=1, keepdims=True)


def _angle(a: Floats, b: Floats) -> Floats:
    """From a to b, anticlockwise, within ±π."""
    return np.arctan2(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], (a * b).sum(axis=-1))


def _distinct(triangles: Floats, distance: float) -> Floats:
    """One of each group of triangles that coincide, whichever corner they start from."""
    turns = np.concatenate([np.roll(triangles, shift, axis=1) for shift in range(3)]).reshape(-1, 6)
    twins = KDTree(turns).query_ball_point(turns[: len(triangles)], distance, p=np.inf)
    return triangles[[min(j % len(triangles) for j in near) == i for i, near in enumerate(twins)]]
