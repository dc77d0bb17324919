"""Measure again the constants in the source that were fitted, and not derived."""

import argparse
import functools
import gc
import itertools
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from scipy.optimize import nnls
from timing import print_header, print_row, require, warm

import jaxjohn
from jaxjohn._calls import programs
from jaxjohn._designs.tabu import tabu_search
from jaxjohn._ellipsoid import touching
from jaxjohn._newton.criteria import Criterion, Experiment
from jaxjohn.paper import _lazy_updates

RNG = np.random.default_rng(0)


def forget_programs() -> None:
    programs._programs.clear()
    jax.clear_caches()
    gc.collect()


def print_fit(names: list[str], terms: list[list[float]], seconds: list[float]) -> None:
    """The rates with the least relative error, and the worst ratio that they leave."""
    relative = np.array(terms) / np.array(seconds)[:, None]
    rates = nnls(relative / relative.max(0), np.ones(len(seconds)))[0] / relative.max(0)
    print_header(*names, "Worst ratio")
    print_row(*(f"{x:.1e}" for x in rates), f"{np.exp(abs(np.log(relative @ rates)).max()):.1f}")


def work() -> None:
    """The rates of `padding.rough_seconds`."""
    terms, seconds = [], []
    for n, d in [(10**6, 3), (10**6, 20), (10**5, 50), (10**5, 100), (2000, 60), (4000, 150)]:
        A = jax.device_put(RNG.standard_normal((n, d)))
        terms.append([n * d, n * d * d, min(n, 20 * d) * d * d])
        seconds.append(warm(functools.partial(jaxjohn.solve, A)))
    print_fit(["Each entry", "Each product", "Each in the working set"], terms, seconds)


def maps() -> None:
    """`programs._MAPS`, on Linux. A flat input adds the full program to the lean one."""
    A = RNG.standard_normal((5000, 12))
    calls = {
        "light": lambda: jaxjohn.Ellipsoid(A[0], A[:12]).contains(A),
        "lean": lambda: jaxjohn.solve(A),
        "full": lambda: jaxjohn.solve(A * (np.arange(12) > 0)),
    }
    jaxjohn.solve(A[:50])  # loads the libraries
    print_header("Program", "Memory maps")
    for name, call in calls.items():
        before = Path("/proc/self/maps").read_text().count("\n")
        call()
        print_row(name, str(Path("/proc/self/maps").read_text().count("\n") - before))


def moves() -> None:
    """The rates of `SearchPlan._move_seconds`. A walk makes half to all of its 200 moves."""
    terms, seconds = [], []
    for n, d, runs in [
        (64, 6, 8),
        (4096, 10, 12),
        (4096, 30, 60),
        (30_000, 16, 20),
        (8192, 40, 40),
    ]:
        rows = jax.device_put(RNG.standard_normal((n, 1, d)))
        counts = (np.arange(n) < runs).astype(np.int32)
        args = Experiment(rows, None, Criterion(None)), counts, np.full(n, runs, np.int32)
        walk = jax.jit(functools.partial(tabu_search, runs=runs, moves=200, seed=np.uint32(0)))
        terms.append([1, n * runs, n * d])
        seconds.append(warm(functools.partial(walk, *args)) / 150)
    print_fit(["Each move", "Each pair", "Each entry"], terms, seconds)


def trust() -> None:
    """`_lazy_updates._TRUST`. Too much costs failed certificates, and too little costs rounds."""
    inputs = [RNG.standard_t(df, (30_000, 128)).astype(np.float32) for df in (3, 100)]
    solve = functools.partial(jaxjohn.solve, method=jaxjohn.LazyUpdates())
    cases = list(itertools.product(inputs, range(4), (0.1, 0.3, 1.0)))
    print_header("Trust", "At first", "Certificates", "Seconds")
    for later, first in [(1.25, 1.25), (1.1, 1.1), (0.96, 0.96), (0.96, 0.7), (0.7, 0.5)]:
        forget_programs()
        with mock.patch.multiple(_lazy_updates, _TRUST=later, _FIRST_TRUST=first):
            calls = [functools.partial(solve, A, jax.random.key(k), eps=e) for A, k, e in cases]
            require(all(call().converged for call in calls), "A lazy solve failed.")
            start = time.perf_counter()
            steps = np.mean([call().steps for call in calls])
            seconds = (time.perf_counter() - start) / len(calls)
        print_row(str(later), str(first), f"{steps:.2f}", f"{seconds:.3f}")


def hold() -> None:
    """`touching.HOLD`: the worst relative errors for a disc and a rod, which meet in one point."""

    def found(z: jax.Array) -> jax.Array:
        center, axes = z[:3], z[3:].reshape(3, 3)
        disc = jaxjohn.Ellipsoid(center, axes * np.array([1, 1, 0]))
        return disc.touching_scale(jaxjohn.Ellipsoid(0 * center, axes * np.array([0, 0, 1])))

    def exact(z: jax.Array) -> jax.Array:
        y = jax.numpy.linalg.solve(z[3:].reshape(3, 3), z[:3])
        return jax.numpy.maximum(jax.numpy.hypot(y[0], y[1]), abs(y[2]))

    def errors(order: Any, points: np.ndarray) -> str:
        ours, right = (jax.jit(jax.vmap(order(f)))(points).reshape(50, -1) for f in (found, exact))
        return f"{(abs(ours - right).max(1) / abs(right).max(1)).max():.0e}"

    points = RNG.standard_normal((50, 12))
    print_header("Exponent", "First derivatives", "Second derivatives")
    for exponent in (0.25, 1 / 3, 0.42, 0.5, 0.6):
        forget_programs()
        with mock.patch.object(touching, "HOLD", exponent):
            print_row(f"{exponent:.2f}", errors(jax.grad, points), errors(jax.hessian, points))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (work, maps, moves, trust, hold)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(parts)}; by default all")
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names or parts:
        print(f"\n{parts[name].__doc__}")
        parts[name]()
