"""Trials on printed and discrete values, whose relations hold exactly or to a few digits."""

import sys
import warnings
from pathlib import Path

import numpy as np
from stress_settings import Setting
from stress_trials import Trial

import jaxjohn
from jaxjohn import Status

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import tables


def table(rng: np.random.Generator, n: int, setting: Setting) -> Trial:
    """A clean table in any order and units. Up to a quarter of its rows are moved far off."""
    kind = str(rng.choice(list(tables.KINDS)))
    points, rank = tables.KINDS[kind](rng, n)
    moved = rng.random(n) < rng.choice([0, 0.25]) * rng.random()
    points[moved, -1] += 10 ** rng.uniform(1.2, 4)
    points = rng.permutation(points * 10.0 ** rng.integers(-3, 4, 5), axis=1)
    result = setting.call(jaxjohn.robust_covariance)(points)
    if result.converged:
        flags = np.asarray(result.outliers)
        # A relation that holds to float32's own digits is exact there.
        thinnest = np.linalg.svdvals((points - points.mean(0)) / abs(points).max(0))[-1] / n**0.5
        flat = setting.dtype is np.float32 and thinnest < 16 * np.finfo(np.float32).eps
        assert result.rank in (rank, 4 if flat else rank), "wrong rank"
        assert flags[moved].all(), "an outlier was missed"
        assert flags[~moved].mean() < 0.15, "ties decide the flags"
    return Trial(kind, True, bool(result.converged))


def equalities(rng: np.random.Generator, m: int, d: int, setting: Setting) -> Trial:
    """From 8 digits on it must converge. With fewer it may name the digits instead."""
    form = str(rng.choice([".4f", ".6f", ".5g", ".7g", *_ENOUGH]))
    E, f = tables.redundant_equalities(rng, m, d, rng.integers(1, 4))
    A, b = (tables.printed(x, form) for x in (E, f))
    with warnings.catch_warnings(record=True, action="always") as warned:
        result = jaxjohn.round_polytope(A_eq=A, b_eq=b, bounds=(0, 1))
    if result.converged:
        assert result.rank == d - m, "wrong rank"
        misses = abs(A @ result.shift - b) + np.linalg.norm(A @ result.transform, axis=1)
        assert (misses <= 1e-6 * (abs(A).sum(1) + abs(b))).all(), "a row is missed"
    else:
        assert result.status == Status.STALLED, f"{result} for {form}"
        assert "digits" in str(warned[0].message), "the cause is not named"
    return Trial(form, form in _ENOUGH, bool(result.converged))


_ENOUGH = ".8f", ".9g", ".10f", ".12g", "float32"

# As in `stress_trials.TRIALS`.
PRINTED = {
    "printed tables": (table, 5, [(300,), (1000,), (5000,)]),
    "printed equalities": (equalities, 3, [(1, 3), (3, 8), (10, 16), (30, 40)]),
}
