"""Measure the soft enclosing ellipsoid: a training step, and its prediction regions.

Everything is in float32 under `jit`, as in a model. The tables of real data are those that come
with scikit-learn and statsmodels.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from sklearn.datasets import load_digits, load_sample_image
from timing import figure, in_turns, once, print_header, print_row, require

import jaxjohn

OUTSIDE, FLOOR = 0.1, 0.05
COVERAGES, SPLITS, MOST_ROWS = (0.9, 0.95, 0.99), 10, 2000
fit = jax.jit(jaxjohn.enclosing_ellipsoid)


def soft_loss(points: jax.Array, outside: float, floor: float) -> jax.Array:
    result = jaxjohn.enclosing_ellipsoid(points, outside=outside, min_radius=floor)
    return jnp.where(result.converged, result.ellipsoid.log_volume, jnp.nan)


def hard_loss(points: jax.Array, _: float, floor: float) -> jax.Array:
    return jaxjohn.enclosing_ellipsoid(points).ellipsoid.inflated(floor).log_volume


def covariance_loss(points: jax.Array, _: float, floor: float) -> jax.Array:
    d = points.shape[1]
    shape = d * jnp.cov(points.T, bias=True) + floor**2 * jnp.eye(d)
    return jnp.log(jnp.linalg.cholesky(shape).diagonal()).sum()


def training_step(loss: Callable[..., jax.Array], n: int, d: int) -> tuple[float, Any]:
    """The time to trace and compile `value_and_grad`, and a call of it."""
    args = jnp.float32(np.random.default_rng(0).standard_normal((n, d))), OUTSIDE, FLOOR
    seconds, program = once(lambda: jax.jit(jax.value_and_grad(loss)).lower(*args).compile())
    require(np.isfinite(program(*args)[0]), f"{loss.__name__} failed at {n} x {d}.")
    return seconds, functools.partial(program, *args)


def steps() -> None:
    others = "The hard ellipsoid compiles in", "Its step", "A step of `log det`"
    print_header("Points", "Compiling", "A step", *others)
    for n, d in (256, 3), (256, 16), (1024, 64), (4096, 128), (10**6, 16):
        soft, hard, usual = (
            training_step(x, n, d) for x in (soft_loss, hard_loss, covariance_loss)
        )
        times = [f"{figure(1e3 * x)} ms" for x in in_turns(soft[1], hard[1], usual[1])[1]]
        compiling = f"{soft[0]:.1f} s", f"{hard[0]:.1f} s"
        print_row(f"{n:,} x {d}", compiling[0], times[0], compiling[1], *times[1:])


def tables() -> Iterator[tuple[str, np.ndarray]]:
    for name in "china", "flower":
        yield f"Colours of {name}.jpg", load_sample_image(f"{name}.jpg").reshape(-1, 3)
    survey = sm.datasets.fair.load().data[["age", "yrs_married", "children", "affairs"]]
    yield "Fair's survey of marriages, 4 columns", survey.to_numpy()
    visits = sm.datasets.randhie.load().data[["mdvis", "lncoins", "lpi", "fmde", "disea"]]
    yield "RAND's health insurance experiment, 5 columns", visits.to_numpy()
    pixels = load_digits().data
    components = np.linalg.svd(pixels - pixels.mean(0), full_matrices=False)[0]
    yield "Digits, 4 principal components", components[:, :4]
    yield "Gaussian, 4 columns", np.random.default_rng(0).standard_normal((3 * MOST_ROWS, 4))


def conformal_log_volume(shape: jaxjohn.Ellipsoid, points: np.ndarray, coverage: float) -> float:
    """The log volume of the `shape`, scaled to hold this share of new points like the `points`."""
    factor = np.float64(shape.factor)
    radii = np.linalg.norm(np.linalg.solve(factor, (points - np.float64(shape.center)).T), axis=0)
    radius = np.sort(radii)[math.ceil(coverage * (len(points) + 1)) - 1]
    return np.linalg.slogdet(radius * factor)[1]


def log_ratio(table: np.ndarray, coverage: float, seed: int) -> float:
    size = min(len(table) // 3, MOST_ROWS)
    shuffled = np.random.default_rng(seed).permutation(table)
    training, calibration = shuffled[:size], shuffled[size : 2 * size]
    soft = fit(np.float32(training), outside=2 * (1 - coverage))
    soft.raise_for_status()
    usual = jaxjohn.Ellipsoid.from_covariance(training.mean(0), np.cov(training.T))
    ours, theirs = (conformal_log_volume(x, calibration, coverage) for x in (soft.ellipsoid, usual))
    return ours - theirs


def regions() -> None:
    print_header("Table", *(f"Volume at {x:.0%}" for x in COVERAGES))
    for name, table in tables():
        table = (table - table.mean(0)) / table.std(0)
        means = (np.mean([log_ratio(table, x, seed) for seed in range(SPLITS)]) for x in COVERAGES)
        print_row(name, *(f"{np.exp(x):.2f}" for x in means))


if __name__ == "__main__":
    steps()
    regions()
