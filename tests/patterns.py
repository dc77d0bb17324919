"""Sparse rows of many kinds, for the tests, the stress run and the benchmarks.

Each kind takes about how many columns it should have, and a generator.
"""

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree


def incidence(tails, heads, strengths=1.0, nodes=None):
    """A row `c (e_tail - e_head)` for each edge. Each component costs one unit of rank."""
    nodes = nodes or max(np.max(tails), np.max(heads)) + 1
    unit = scipy.sparse.eye_array(nodes, format="csr")
    return scaled(unit[np.asarray(tails)] - unit[np.asarray(heads)], rows=strengths)


def scaled(A, rows=1.0, columns=1.0):
    left, right = map(np.broadcast_to, (rows, columns), A.shape)
    return csr_array(
        scipy.sparse.diags_array(left * 1.0) @ A @ scipy.sparse.diags_array(right * 1.0)
    )


def tree(d, rng):
    """From bushy to nearly a path."""
    nodes = np.arange(1, d)
    return incidence(nodes, np.maximum(nodes - rng.geometric(d ** -rng.random(), d - 1), 0))


def cycle(d, rng=None):
    return incidence(np.arange(d), (np.arange(d) + 1) % d)


def grid(d, rng=None, torus=False):
    side = round(d**0.5)
    node = np.arange(side**2).reshape(side, side)
    ends = [(node, np.roll(node, -1, axis)) for axis in (0, 1)]
    if not torus:
        ends = [(node[:-1], node[1:]), (node[:, :-1], node[:, 1:])]
    return incidence(*(np.concatenate(x, axis=None) for x in zip(*ends, strict=True)))


def triangulation(d, rng):
    """The edges of a Delaunay triangulation of random points, and their lengths."""
    points = rng.random((d, 2))
    pointers, heads = Delaunay(points).vertex_neighbor_vertices
    tails = np.repeat(np.arange(d), np.diff(pointers))
    tails, heads = tails[tails < heads], heads[tails < heads]
    return tails, heads, np.hypot(*(points[tails] - points[heads]).T)


def mesh(d, rng):
    """Its polytope holds the functions on the nodes whose slopes are at most 1."""
    tails, heads, lengths = triangulation(d, rng)
    return incidence(tails, heads, 1 / lengths)


def road(d, rng):
    """The shortest spanning tree and 0.4 d other edges, none among the longest fifth."""
    tails, heads, lengths = triangulation(d, rng)
    ends = tails.astype(np.int32), heads.astype(np.int32)
    kept = np.isin(lengths, minimum_spanning_tree(csr_array((lengths, ends), (d, d))).data)
    spare = np.flatnonzero(~kept & (lengths < np.quantile(lengths, 0.8)))
    kept[rng.permutation(spare)[: 2 * d // 5]] = True
    return incidence(tails[kept], heads[kept], lengths[kept] ** -0.5)


def neighbours(d, rng, width=None):
    """Each point's 6 nearest, with Gaussian weights that reach down to 1e-270 for stray points."""
    points = rng.standard_t(3, (max(d, 7), 2))
    distances, heads = (x[:, 1:].ravel() for x in KDTree(points).query(points, 7))
    ratios = distances / (np.median(distances) * (width or 10 ** rng.uniform(-0.7, 0.3)))
    return incidence(np.arange(len(heads)) // 6, heads, np.exp(-(np.minimum(ratios, 35) ** 2) / 4))


def spline(d, rng, rows=20):
    """Cubic B-splines at `rows * d` random places."""
    knots = np.pad(np.linspace(0, 1, d - 2), 3, "edge")
    return csr_array(BSpline.design_matrix(rng.random(round(rows * d)), knots, 3))


def banded(d, rng, width=8, rows=10):
    """So many Gaussian rows on each run of `width` columns."""
    width = min(width, d)
    columns = np.add.outer(np.arange(rows * (d - width + 1)) // rows, np.arange(width))
    parts = rng.standard_normal(columns.size), columns.ravel(), np.arange(len(columns) + 1) * width
    return csr_array(parts, (len(columns), d))


def scattered(d, rng, rows=3, entries=3):
    """Uniform entries at random places, so many to a row on average."""
    n = max(round(rows * d), 1)
    places = rng.integers((n, d), size=(round(n * entries), 2)).T
    return csr_array((rng.random(places.shape[1]), tuple(places)), (n, d))


def factors(d, rng, rows=5):
    """An intercept and every level of three crossed factors, some of them rare."""
    n, sizes = rows * d, (max(d - d // 8 - 4, 1), max(d // 8, 1), 3)
    levels = [(size * rng.random(n) ** 2).astype(int) for size in sizes]
    blocks = [
        scipy.sparse.eye_array(k, format="csr")[x] for k, x in zip(sizes, levels, strict=True)
    ]
    return csr_array(scipy.sparse.hstack([np.ones((n, 1)), *blocks]))


def truss(d, rng):
    """The rigidity matrix of a plane frame, which can move in three ways."""
    points = rng.random((max(d // 2, 4), 2))
    bars = incidence(
        *np.unique(
            np.sort(Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0
        ).T
    )
    return csr_array(scipy.sparse.hstack([scaled(bars, rows=x) for x in (bars @ points).T]))


def differences(d, order):
    """`d - order` independent rows, whose condition number grows as `d^order`."""
    A = scipy.sparse.eye_array(d, format="csr")
    for _ in range(order):
        A = A[1:] - A[:-1]
    return A


def pieces(d, rng):
    """A random graph with too few edges to be connected."""
    return incidence(*rng.integers(d, size=(2, round(d * rng.uniform(0.4, 1.2)))), nodes=d)


def disguised(A, rng):
    """Perhaps in other units, with rows of uneven size, repeats, empty lines, and shuffled."""
    if rng.random() < 0.2:
        A = A[rng.integers(A.shape[0], size=2 * A.shape[0])]
    if rng.random() < 0.2:
        A = scipy.sparse.hstack([A, A[:, rng.integers(A.shape[1], size=3)] / 3], "csr")
    if rng.random() < 0.2:
        A = scipy.sparse.block_diag([A, csr_array((3, 2)), cycle(4)], "csr")
    n, d = A.shape
    rows = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 0, 0, 1, 2, 4, 10]))
    columns = 10 ** (rng.uniform(-1, 1, d) * rng.choice([0, 0, 3, 100]))
    return scaled(A, rows, columns)[rng.permutation(n)][:, rng.permutation(d)]


LOW_TREEWIDTH = {x.__name__: x for x in (banded, spline, grid, mesh, road)}
KINDS = LOW_TREEWIDTH | {
    x.__name__: x for x in (tree, cycle, scattered, factors, truss, pieces, neighbours)
}
KINDS |= {
    "unoriented": lambda d, rng: abs(pieces(d, rng)),
    "nodes by edges": lambda d, rng: csr_array(road(2 * d // 3, rng).T),
    "wide": lambda d, rng: scattered(d, rng, rng.uniform(0.3, 1.2), rng.uniform(2, 5)),
    "gappy spline": lambda d, rng: spline(d, rng, rng.uniform(0.7, 3)),
    "wide band": lambda d, rng: banded(d, rng, width=5, rows=1)[::2],
    "long rows": lambda d, rng: banded(d, rng, width=max(d // 3, 1), rows=2),
    "tall": lambda d, rng: scattered(min(d, 12), rng, rows=1000),
    "low rank": lambda d, rng: scattered(d // 2, rng) @ scattered(d, rng, 0.5, 2)[: d // 2],
    "differences": lambda d, rng: differences(d, rng.integers(1, 5)),
}
