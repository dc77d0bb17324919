"""The shapes that `jaxjohn.plot` draws, in two or three dimensions."""

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

_MOST_VERTICES = 400


def boundary(center: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return points on the outline of `center + rows @ ball`, with the coordinates first.

    They form a curve in two dimensions, and a mesh in three.
    """
    axes, lengths, _ = np.linalg.svd(rows, full_matrices=False)
    if len(center) == 2:
        turn = np.linspace(0, 2 * np.pi, 241)
        ball = np.stack([np.cos(turn), np.sin(turn)], -1)
    else:
        turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 17))
        ball = np.stack(
            [np.cos(tilt), np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn)], -1
        )
    return np.moveaxis(center + ball * lengths @ axes.T, -1, 0)


def shadow_vertices(normals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the vertices of the image of the round polytope `normals @ u <= 1` under `rows`.

    If the polytope has more dimensions than the image, each side of the outline so far is pushed
    out by a linear program.
    """
    k, d = rows.shape

    def farthest(direction: np.ndarray) -> np.ndarray:
        found = linprog(-direction, normals, np.ones(len(normals)), bounds=(None, None))
        if not found.success:
            raise ValueError("The polytope is unbounded, so it cannot be drawn.")
        return found.x

    basis = np.linalg.svd(rows, full_matrices=False)[2]
    corners = [basis @ farthest(way @ basis) for way in np.vstack([np.eye(k), -np.eye(k)])]
    if k == d:
        planes = np.column_stack([normals, -np.ones(len(normals))])
        return HalfspaceIntersection(planes, np.zeros(d)).intersections @ rows.T
    corners += [*np.eye(k), *-np.eye(k)]  # of the unit ball, so that the first hull is not flat
    settled: set[bytes] = set()
    while len(corners) < _MOST_VERTICES:
        sides = [s for s in ConvexHull(corners).equations if s.round(9).tobytes() not in settled]
        if not sides:
            break
        for side in sides:
            settled.add(side.round(9).tobytes())
            corner = basis @ farthest(side[:-1] @ basis)
            corners += [corner] * bool(side[:-1] @ corner + side[-1] > 1e-6)
    return np.array(corners) @ basis @ rows.T


def hull_faces(corners: np.ndarray) -> list[np.ndarray]:
    """Return the convex hull as polygons with ordered corners: one in 2-D, or one per facet."""
    centred = corners - corners.mean(0)
    round_ = np.linalg.svd(centred, full_matrices=False)[0]  # so that a thin hull is no harder
    if corners.shape[1] == 2:
        return [corners[ConvexHull(round_).vertices]]
    faces = []
    for side in np.unique(ConvexHull(round_).equations.round(9), axis=0):
        on = np.flatnonzero(np.abs(round_ @ side[:-1] + side[-1]) < 1e-7)
        flat = (round_[on] - round_[on].mean(0)) @ np.linalg.svd(side[None, :-1])[2][1:].T
        faces.append(corners[on[np.argsort(np.arctan2(*flat.T))]])
    return faces
