"""The polytope within its affine hull, where it has an interior and no row twice."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxjohn._core.status import Status
from jaxjohn._rounding.arguments import Constraints
from jaxjohn._rounding.interior import NoPolytope

# Of rows of length 1, a part shorter than this is rounding noise.
_NEGLIGIBLE = 1e-11
# What the basis adds to a row, and the widest angle that this may explain in one that has shrunk.
_BASIS_NOISE, _WIDEST_ANGLE = 2e-14, 1e-7


class Hull(NamedTuple):
    """The points `origin + basis @ z`, for an orthonormal basis."""

    origin: np.ndarray
    basis: np.ndarray


class Facets(NamedTuple):
    """`normals @ z <= distances`, with normals of length 1."""

    normals: np.ndarray
    distances: np.ndarray
    owners: np.ndarray  # the facet that stands for each of the given rows, or -1 if it vanished


def affine_hull(equalities: Constraints, near: np.ndarray) -> Hull:
    """By a pivoted QR of the rows, once the variables that a row fixes alone are set aside."""
    (A, b), origin, free = equalities, near.copy(), np.ones(len(near), bool)
    lone = equalities.only(np.diff(A.indptr) == 1)
    origin[lone.A.indices], free[lone.A.indices] = lone.b / lone.A.data + 0.0, False
    rest = A[:, free]
    live = np.diff(rest.indptr) > 0
    axes, triangle, order = scipy.linalg.qr(rest[live].toarray().T, pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _NEGLIGIBLE)
    misfit = (b - A @ origin)[live][order[:rank]]
    move = scipy.linalg.solve_triangular(triangle[:rank, :rank], misfit, trans="T")
    origin[free] += axes[:, :rank] @ move
    basis = np.zeros((len(origin), len(axes) - rank))
    basis[free] = axes[:, rank:]
    return Hull(origin, basis)


def facets_within(hull: Hull, inequalities: Constraints) -> Facets:
    """Parallel rows become one, with the normal of the longest and the least distance."""
    rows, slack = inequalities.A @ hull.basis, inequalities.b - inequalities.A @ hull.origin
    lengths = np.linalg.norm(rows, axis=1)
    owners = np.full(len(slack), -1)
    live = np.flatnonzero(lengths > _NEGLIGIBLE)
    if len(live) <= rows.shape[1]:
        raise NoPolytope(Status.UNBOUNDED)
    normals, lengths = rows[live] / lengths[live, None], lengths[live]
    owners[live] = groups = _parallel_groups(normals, lengths)
    by_length = np.lexsort((-lengths, groups))
    firsts = np.flatnonzero(np.diff(groups[by_length], prepend=-1))
    distances = np.minimum.reduceat((slack[live] / lengths)[by_length], firsts)
    return Facets(normals[by_length[firsts]], distances, owners)


def _parallel_groups(normals: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A number for each direction. Sorted by any one projection, equal normals are neighbours."""
    order = np.argsort(normals @ np.random.default_rng(0).standard_normal(normals.shape[1]))
    angles = np.linalg.norm(np.diff(normals[order], axis=0), axis=1)
    noise = _BASIS_NOISE / np.minimum(lengths[order][1:], lengths[order][:-1])
    groups = np.empty(len(order), int)
    groups[order] = np.cumsum(np.r_[False, angles > np.minimum(noise, _WIDEST_ANGLE)])
    return groups


def first_rounding(facets: Facets) -> np.ndarray:
    """The factor of Dikin's ellipsoid at the origin. It spares the solver the thinnest axes."""
    normals, distances, _ = facets
    if scipy.linalg.svdvals(np.linalg.qr(normals, mode="r"))[-1] < _NEGLIGIBLE:
        raise NoPolytope(Status.UNBOUNDED)  # along a whole line
    nearest_first = np.argsort(distances)  # Householder's QR needs its largest rows first
    scaled = normals / np.maximum(distances, _NEGLIGIBLE)[:, None]
    triangle = np.linalg.qr(scaled[nearest_first], mode="r")
    return scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
