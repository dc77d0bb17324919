"""How near `exact_design` comes to the best designs known, with its default arguments."""

import argparse
import functools
import statistics

import jax
import numpy as np
from cases import quadratic_design
from timing import once, print_header, print_row

import jaxjohn


def two_levels(runs: int) -> np.ndarray:
    """An intercept, and every setting of `runs - 1` factors."""
    bits = np.arange(2 ** (runs - 1))[:, None] >> np.arange(runs) & 1
    return 1.0 - 2 * bits


# The candidates, the runs, the criterion and its record. Two-level records are the maximal
# determinants (OEIS A003433), and the others the best that earlier searches had found.
CASES = {
    "Two levels, 15 runs, D": (lambda: two_levels(15), 15, "D", 14.108973),
    "Two levels, 20 runs, D": (lambda: two_levels(20), 20, "D", 20),
    "7 factors, 36 runs, D": (lambda: quadratic_design(3, 7), 36, "D", 16.531832),
    "5 factors, 21 runs, I": (lambda: quadratic_design(3, 5), 21, "I", 1.263107),
    "7 factors, 36 runs, I": (lambda: quadratic_design(3, 7), 36, "I", 1.231881),
}


def share(F: np.ndarray, counts: jax.Array, criterion: str, record: float) -> float:
    """D is `det(X'X)^(1/p)`, and I the mean of `f' (X'X)^-1 f` over the candidates."""
    X = np.repeat(F, np.asarray(counts), axis=0)
    if criterion == "D":
        return np.exp(np.linalg.slogdet(X.T @ X)[1] / F.shape[1]) / record
    return record / np.trace(np.linalg.solve(X.T @ X, F.T @ F / len(F)))


def cells(name: str, keys: int) -> list[str]:
    build, runs, criterion, record = CASES[name]
    F = build()
    design = functools.partial(jaxjohn.exact_design, F, runs, criterion=criterion)
    trials = [once(functools.partial(design, jax.random.key(seed))) for seed in range(keys)]
    shares = [share(F, result.counts, criterion, record) for _, result in trials]
    warm = statistics.median(seconds for seconds, _ in trials[1:])
    return [
        f"{record:g}",
        f"{statistics.median(shares):.3f}",
        f"{min(shares):.3f}",
        f"{warm:.1f} s",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the cases whose names hold any of these")
    parser.add_argument("--keys", type=int, default=5)
    options = parser.parse_args()
    print_header("Case", "Record", "Median share", "Least", "Warm")
    for name in CASES:
        if any(word in name for word in options.words or [""]):
            print_row(name, *cells(name, options.keys))
