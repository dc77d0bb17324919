"""Fit the weights of `jaxjohn/_robust/calibration.py`, on simulated clean Gaussian tables.

For each kind of table and each level it finds the share that is flagged under every stretch of the
cutoff. The weights then bring those shares as near to `1 - level` as they can. Simulating takes
about 15 minutes. Run it again after any change to the search or the reweighting.
"""

import argparse
import functools
import itertools
import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from timing import print_header, print_row

from jaxjohn._robust import calibration, columns
from jaxjohn._robust.classify import classify
from jaxjohn._robust.moments import moments_of

WIDTHS = 1, 2, 3, 5, 8, 13, 25, 50
SPARE_ROWS = 2, 3, 5, 8, 13, 20, 32, 50, 78, 125, 200, 450, 970  # n - d
COVERAGES = None, 0.1, 0.25, 0.4, 0.65, 0.8, 1.0
POINTS = 40_000  # for each kind of table, and 3 times as many at the default coverage
TAILS = np.array([0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.003, 0.001, 0.0003])
STRETCHES = np.geomspace(1, 16, 160)
STEPS, STARTS = 9, 4


class Cell(NamedTuple):
    n: int
    d: int
    size: int  # of the subset
    default: bool
    kept: np.ndarray  # how many points each table kept
    squares: np.ndarray  # and their squared distances under the fit


@jax.jit
def fit_table(points, live, coverage):
    found = classify(points, live, coverage, jnp.uint32(0))
    standard = columns.standardise(points, live, found.units)
    moments = moments_of(standard, found.units.noise, found.rounding, found.kept)
    return found.kept.subset.sum(), moments.squares


def simulate(rng: np.random.Generator) -> list[Cell]:
    cells = []
    for d, spare in itertools.product(WIDTHS, SPARE_ROWS):
        n = d + spare
        size = next(x for x in (32, 64, 128, 256, 512, 1024) if x >= n)
        default = (n + d + 1) // 2
        counts = {max(int(np.ceil(x * n)), d + 1) if x else default for x in COVERAGES}
        for count in sorted(counts):
            tables = min(POINTS // n, 1500) * (3 if count == default else 1) // (1 + d // 20)
            live, coverage = np.arange(size) < n, (count - 0.5) / n
            fits = [fit_table(rng.normal(size=(size, d)), live, coverage) for _ in range(tables)]
            kept, squares = map(np.array, zip(*fits, strict=True))
            cells.append(Cell(n, d, count, count == default, kept, squares[:, :n].astype("f")))
        print(f"{n} x {d}", flush=True)
    return cells


@functools.cache
def cutoffs(d: int) -> np.ndarray:
    """For each number of kept points, tail and stretch."""
    grid = np.ix_(np.arange(1025.0), TAILS, STRETCHES)
    each = jnp.vectorize(
        lambda m, *rest: calibration.stretched_cutoff(m, jnp.array(1.0 * d), *rest)
    )
    return np.asarray(jax.jit(each)(*grid))


def flagged_shares(cell: Cell) -> np.ndarray:
    """For each tail and stretch, with half a point added so that none is zero."""
    flagged = 0.5
    for m in np.unique(cell.kept):
        squares = np.sort(cell.squares[cell.kept == m], None)
        flagged += len(squares) - np.searchsorted(squares, cutoffs(cell.d)[m])
    return flagged / cell.squares.size


def fit_weights(cells: list[Cell]) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and under them each flagged share over its tail."""
    logs = np.log(np.array([flagged_shares(cell) for cell in cells]) / TAILS[:, None])
    n, d, size, default, points = np.array([(*x[:4], x.squares.size) for x in cells], float).T[
        ..., None
    ]
    # Flags come about 3 at a time, and an error of a tenth is as good as none.
    importance = (1 + default) / np.sqrt(0.1**2 + 3 / (points * TAILS))

    def errors(weights: jax.Array) -> jax.Array:
        stretches = calibration.stretch(weights.reshape(STEPS, -1), d, n, size, TAILS)
        between = jnp.vectorize(jnp.interp, signature="(),(k),(k)->()")
        return between(stretches, STRETCHES, logs)

    def residuals(weights: jax.Array) -> jax.Array:
        return jnp.concatenate([(importance * errors(weights)).ravel(), 0.7 * weights])

    functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    starts = 0.3 * np.random.default_rng(0).normal(size=(STARTS, 7 * STEPS))
    options = {"loss": "soft_l1", "f_scale": 3, "max_nfev": 300}
    fits = [least_squares(functions[0], x, functions[1], **options) for x in starts]
    weights = min(fits, key=lambda fit: fit.cost).x.round(3)
    return weights.reshape(STEPS, -1), np.exp(errors(weights))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a file that keeps the simulated tables")
    cache = parser.parse_args().cache
    jax.config.update("jax_enable_x64", True)
    if cache and cache.exists():
        cells = [Cell(*x) for x in pickle.loads(cache.read_bytes())]
    else:
        cells = simulate(np.random.default_rng(0))
        if cache:
            cache.write_bytes(pickle.dumps(list(map(tuple, cells))))
    weights, ratios = fit_weights(cells)
    for row in weights:
        print(f"    {row.tolist()},")
    print("The flagged share over 1 - level, from its 5th to its 95th percentile among the tables:")
    print_header("Coverage", *(f"{1 - tail:g}" for tail in TAILS))
    kinds = np.array([np.sign(x.size - (x.n + x.d + 1) // 2) for x in cells])
    for kind, name in enumerate(["lower", "default", "higher"], -1):
        ends = np.percentile(ratios[kinds == kind], [5, 95], 0).T
        print_row(name, *(f"{low:.2f} to {high:.2f}" for low, high in ends))
