"""The graph of `A'A`, and an order of its columns that keeps the Cholesky factor sparse."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxjohn._sparse import memory

# Once the graph has this share of all edges, its factor is as good as full.
_DENSE = 1 / 3
# For an edge: the graph, and the copies that the ordering and the tree make.
_EDGE_BYTES = 64
_FEW_EDGES = 2**21  # so many are quicker to find than to estimate


def column_graph(A: csr_array) -> csr_array | None:
    """Return the graph that joins columns which share a row, or None if it is nearly complete."""
    d, lengths = A.shape[1], np.diff(A.indptr).astype(float)
    pattern = csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    if lengths @ lengths > _FEW_EDGES:
        edges = max(lengths.max() ** 2, _estimate_edges(pattern, lengths))
        if edges >= _DENSE * d**2:
            return None
        memory.require(_EDGE_BYTES * edges, f"A'A itself has about {edges:.1e} non-zeros", "over")
    graph = pattern.T.tocsr() @ pattern
    return None if graph.nnz >= _DENSE * d**2 else graph


def _estimate_edges(pattern: csr_array, lengths: np.ndarray) -> float:
    """Estimate the number of non-zeros of `A'A`, without forming it.

    A column has at most as many neighbours as its rows have entries. A few columns, drawn in
    proportion to that bound, show what share of it they reach.
    """
    d = pattern.shape[1]
    bounds = np.minimum(
        np.bincount(pattern.indices, np.repeat(lengths, np.diff(pattern.indptr))), d
    )
    drawn = np.random.default_rng(0).choice(d, np.clip(d // 32, 4, 64), p=bounds / bounds.sum())
    neighbours = np.diff((pattern[:, drawn].T.tocsr() @ pattern).indptr)
    return bounds.sum() * np.mean(neighbours / bounds[drawn])


def elimination_order(graph: csr_array) -> np.ndarray:
    """Return an order of the columns that keeps the Cholesky factor sparse.

    Columns with over `10 sqrt(d)` neighbours would slow the search down, so they simply come last.
    That limit is the one in Amestoy, Davis and Duff's AMD.
    """
    hub = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    rest = np.flatnonzero(~hub)
    edges = scipy.sparse.triu(graph[rest][:, rest], 1, "csr")
    if edges.nnz:
        rest = rest[_fill_reducing(edges + edges.T)]
    return np.r_[rest, np.flatnonzero(hub)]


def _fill_reducing(graph: csr_array) -> np.ndarray:
    """Order a graph by METIS's nested dissection, whose low trees let many fronts share a step."""
    try:
        import pymetis
    except ImportError:  # it has no wheels for Windows, or for Linux on Arm
        return _minimum_degree(graph)
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """Order a graph by SuperLU's minimum degree.

    SuperLU orders only as it factorises, so it is asked for an incomplete factor that keeps
    nothing.
    """
    from scipy.sparse.linalg import spilu

    dominant = scipy.sparse.diags_array(4.0 * np.diff(graph.indptr) + 1) + graph
    factor = spilu(
        dominant.tocsc(),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
