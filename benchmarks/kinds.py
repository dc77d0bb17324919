"""Time the input that is hard to be fast on: rows that nearly tie, and wide polytopes."""

import functools

import jax
import numpy as np
from cases import gaussian
from timing import once, print_header, print_row, require, warm

import jaxjohn

jax.config.update("jax_enable_x64", True)


def unit_rows(n: int, d: int) -> np.ndarray:
    rows = gaussian(n, d)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def chebyshev(n: int, d: int) -> tuple[np.ndarray]:
    return (np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, n), d - 1),)


def noisy_sphere(n: int, d: int) -> tuple[np.ndarray]:
    return (unit_rows(n, d) * np.random.default_rng(2).normal(1, 1e-3, (n, 1)),)


def grid(side: int) -> tuple[np.ndarray]:
    """The edges of a square grid of nodes, one of which is grounded. Every row keeps weight."""
    path, nodes = np.diff(np.eye(side), axis=0), np.eye(side)
    return (np.r_[np.kron(path, nodes), np.kron(nodes, path)][:, 1:],)


def cut_box(n: int, d: int, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """A box, and random planes near its middle."""
    A = np.r_[np.eye(d), -np.eye(d), unit_rows(n - 2 * d, d)]
    b = np.r_[np.full(2 * d, 3), np.random.default_rng(2).uniform(0.2, 1.5, n - 2 * d)]
    return np.tile(A, (copies, 1)), np.tile(b, copies)


def order_polytope(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The unit cube, with 3 d random relations `x_i <= x_j` for i < j."""
    pairs = np.random.default_rng(2).choice(np.c_[np.triu_indices(d, 1)], 3 * d, replace=False)
    axes = np.eye(d)
    return np.r_[axes, -axes, axes[pairs[:, 0]] - axes[pairs[:, 1]]], 1.0 * (np.arange(5 * d) < d)


CASES = {
    "Chebyshev basis 20,001 x 21": (jaxjohn.solve, lambda: chebyshev(20_001, 21)),
    "Noisy sphere 20,000 x 30": (jaxjohn.solve, lambda: noisy_sphere(20_000, 30)),
    "Grid network 924 x 483, to a gap of 1e-4": (
        functools.partial(jaxjohn.solve, eps=1e-4),
        lambda: grid(22),
    ),
    "Cut box 1,000 x 100, every side three times": (
        jaxjohn.inscribed_ellipsoid,
        lambda: cut_box(1000, 100, 3),
    ),
    "Order polytope 1,500 x 300": (jaxjohn.inscribed_ellipsoid, lambda: order_polytope(300)),
}

if __name__ == "__main__":
    print_header("Hard input", "First call", "Warm")
    for name, (solver, build) in CASES.items():
        run = functools.partial(solver, *build())
        first, result = once(run)
        require(result.converged, f"{name}: {result}")
        print_row(name, f"{first:.1f} s", f"{1e3 * warm(run, 0.3):.3g} ms")
