"""Time `solve_sparse` and sparse leverage scores, with JAX's default settings."""

import functools
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from timing import figure, in_new_process, in_turns, once, print_header, print_row, require

import jaxjohn

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import patterns

COLUMNS, EPS = 100_000, 1e-3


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


def large_cells(kind: str) -> list[str]:
    A = rows(kind, COLUMNS)
    seconds, solution = once(lambda: jaxjohn.solve_sparse(A, eps=EPS))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # KiB on Linux
    check(A, solution, EPS)
    scoring, leverage = once(lambda: jaxjohn.leverage_scores(A))
    require(abs(leverage.sum() - A.shape[1]) < 1e-4, "The scores are wrong.")
    return [f"{A.shape[0]:,}", f"{seconds:.1f} s", f"{peak * 1024e-9:.1f} GB", f"{scoring:.1f} s"]


def large() -> None:
    print_header("Kind", "Rows", "`solve_sparse`", "Its memory", "`leverage_scores`")
    for kind in patterns.LOW_TREEWIDTH:
        print_row(kind, *in_new_process(large_cells, kind))


def against_dense() -> None:
    inputs = {"Road network of 1,000 nodes": rows("road", 1000)}
    for share in 0.01, 0.05, 0.2:
        A = scipy.sparse.random_array((10**5, 200), density=share, rng=0, format="csr")
        inputs[f"100,000 x 200, {share:.0%} filled"] = A
    print_header("Input", "`solve_sparse`", "`solve` on the dense copy", "Speed-up")
    for name, A in inputs.items():
        runs = (
            functools.partial(jaxjohn.solve_sparse, A),
            functools.partial(jaxjohn.solve, A.toarray()),
        )
        ours, theirs = in_turns(*runs, turns=3)[1]
        check(A, runs[0](), 1e-4)
        require(runs[1]().converged, "The dense solve has no answer.")
        print_row(name, f"{ours:.2f} s", f"{theirs:.2f} s", figure(theirs / ours))


if __name__ == "__main__":
    large()
    against_dense()
