"""Fit the small-sample correction of the outlier cutoff, on simulated clean Gaussian tables."""

import argparse
import functools
import itertools
import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxjohn._robust import columns
from jaxjohn._robust.classify import classify
from jaxjohn._robust.moments import moments_of

WIDTHS = 1, 2, 3, 5, 8, 13, 25, 50
SPARE_ROWS = 2, 3, 5, 8, 13, 20, 32, 50, 78, 125, 200, 450, 970  # n - d
COVERAGES = None, 0.1, 0.25, 0.4, 0.65, 0.8, 1.0
POINTS = 40_000  # for each kind of table, and 3 times as many at the default coverage


class Cell(NamedTuple):
    n: int
    d: int
    count: int
    default: bool
    kept: np.ndarray  # how many points each table kept
    squares: np.ndarray  # and their squared distances under the fit


@functools.partial(jax.jit, compiler_options={"xla_cpu_use_fusion_emitters": False})
def fit_table(points, live, coverage):
    found = classify(points, live, coverage, jnp.uint32(0))
    standard = columns.standardise(points, live, found.units)
    return found.kept.subset.sum(), moments_of(standard, found.units.noise, found.kept).squares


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
