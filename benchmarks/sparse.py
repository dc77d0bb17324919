"""Time `solve_sparse` and sparse leverage scores, with JAX's default settings.

The tables are `kinds`, `scores`, `dense` and `orderings`.
"""

import argparse
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from timing import in_new_process, in_turns, once, print_header, print_row, require, warm

import jaxjohn
from jaxjohn._sparse import basis, matrix, ordering, scores

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import patterns

SIZES = {10_000: 1e-4, 100_000: 1e-3}  # and the gap for each


def rows(kind: str, d: int) -> Any:
    """Networks are grounded at their first node, so that SuperLU can check the answers."""
    A = patterns.KINDS[kind](d, np.random.default_rng(0))
    return A if kind in ("banded", "spline") else A[:, 1:]


def factor(Q: Any) -> Any:
    return splu(Q.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def check(A: Any, solution: Any, eps: float) -> None:
    some = A[np.random.default_rng(0).integers(A.shape[0], size=100)].toarray().T
    highest = (some * factor(solution.Q).solve(some)).sum(0).max()
    require(solution.converged and highest <= 1 + eps, f"No answer: {solution}")


def solve_cells(kind: str, d: int) -> list[str]:
    A, eps = rows(kind, d), SIZES[d]
    seconds, solution = once(lambda: jaxjohn.solve_sparse(A, eps=eps))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # KiB on Linux
    check(A, solution, eps)
    return [f"{A.shape[0]:,}", f"{seconds:.1f} s", str(solution.steps), f"{peak * 1024e-9:.1f} GB"]


def kinds() -> None:
    print_header("Kind", "d", "Gap", "Rows", "Time", "Steps", "Memory")
    for d, eps in SIZES.items():
        for kind in patterns.LOW_TREEWIDTH:
            print_row(kind, f"{d:,}", f"{eps:.0e}", *in_new_process(solve_cells, kind, d))


def one_set(A: Any) -> Callable[[], Any]:
    """Scores of all rows by the normal equations, once the pattern has been analysed."""
    analysis = matrix.analyse(A)
    products, kept = analysis.products, basis.find_basis(analysis.rows).kept
    return lambda: products.forms(scores.inverse(products, np.ones(len(products)), kept).buffer)


def score_times() -> None:
    print_header("Kind", "One set, 1e4", "One set, 1e5", "Growth", "`splu`, 1e5", "Whole call, 1e5")
    for kind in patterns.LOW_TREEWIDTH:
        small, large = (rows(kind, d) for d in SIZES)
        Q, sets = large.T @ large, [one_set(A) for A in (small, large)]
        times = in_turns(*sets, lambda Q=Q: factor(Q).nnz, turns=7)[1]
        whole, leverage = once(lambda A=large: jaxjohn.leverage_scores(A))
        require(abs(leverage.sum() - large.shape[1]) < 1e-4, "The scores are wrong.")
        first, second, theirs = (f"{1000 * x:.0f} ms" for x in times)
        print_row(kind, first, second, f"{times[1] / times[0]:.1f}", theirs, f"{whole:.1f} s")


def first_calls(kind: str) -> tuple[float, float]:
    A = rows(kind, 2000)
    X = A.toarray()
    (ours, sparse), (theirs, dense) = (
        once(lambda: jaxjohn.solve_sparse(A)),
        once(lambda: jaxjohn.solve(X)),
    )
    check(A, sparse, 1e-4)
    require(dense.converged, f"No answer: {dense}")
    return ours, theirs


def dense() -> None:
    print_header(
        "Input", "`solve_sparse`", "`solve` on the dense copy", "Speed-up", "`solve_stream`"
    )
    for kind in "grid", "mesh", "road":
        ours, theirs = in_new_process(first_calls, kind)
        print_row(
            f"{kind}, d = 2,000, first",
            f"{ours:.2f} s",
            f"{theirs:.0f} s",
            f"{theirs / ours:.0f}",
            "",
        )
    for n, density in (10**6, 0.01), (10**5, 0.05), (10**5, 0.2):
        A = scipy.sparse.random_array((n, 200), density=density, rng=0, format="csr")
        check(A, jaxjohn.solve_sparse(A), 1e-4)
        runs = (jaxjohn.solve_sparse, A), (jaxjohn.solve, A.toarray()), (jaxjohn.solve_stream, A)
        ours, theirs, streamed = in_turns(*(lambda f=f, x=x: f(x) for f, x in runs), turns=3)[1]
        cells = f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.1f}", f"{streamed:.2f} s"
        print_row(f"{n:,} x 200 at {density:.0%}, warm", *cells)


def orderings() -> None:
    """A random graph is only ordered, since its factor is too large to be of use."""
    inputs = {f"{kind}, d = 100,000": rows(kind, 100_000) for kind in ("spline", "mesh")}
    ends = np.random.default_rng(0).integers(50_000, size=(2, 150_000))
    inputs["random graph, d = 50,000"] = patterns.incidence(*ends)
    print_header("Input", "METIS's ordering", "SciPy's", "One set of scores, SciPy over METIS")
    for name, A in inputs.items():
        cells, sets, graph = [], [], ordering.column_graph(A)
        for hidden in {}, {"pymetis": None}:
            with mock.patch.dict(sys.modules, hidden):
                cells.append(f"{once(lambda G=graph: ordering.elimination_order(G))[0]:.1f} s")
                if "random" not in name:
                    sets.append(warm(one_set(A)))
        print_row(name, *cells, f"{sets[1] / sets[0]:.1f}" if sets else "")


TABLES = {"kinds": kinds, "scores": score_times, "dense": dense, "orderings": orderings}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="by default all")
    for table in parser.parse_args().tables or TABLES:
        TABLES[table]()
