"""Time `inscribed_ellipsoid` against PolyRound. Further polytopes may be given as .ine files."""

import argparse
from pathlib import Path

import jax
import numpy as np
from cases import gaussian
from PolyRound.static_classes.rounding.maximum_volume_ellipsoid import (
    MaximumVolumeEllipsoidFinder,
)
from scipy.optimize import linprog
from timing import once, print_header, print_row, require, warm

import jaxjohn

jax.config.update("jax_enable_x64", True)
EPS = 1e-6


def read_ine(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """cdd's format: after `begin` come the size and a type, and then the rows `b -A`."""
    rows, columns, _, *entries = path.read_text().split("begin")[1].split("end")[0].split()
    table = np.array(entries, float).reshape(int(rows), int(columns))
    return -table[:, 1:], table[:, 0]


def random_polytope(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    return gaussian(n, d), np.random.default_rng(2).uniform(1, 2, n)


def overreach(A: np.ndarray, b: np.ndarray, center: np.ndarray, factor: np.ndarray) -> float:
    """The factor by which an ellipsoid must shrink to be inside."""
    return (np.linalg.norm(A @ factor, axis=1) / (b - A @ center)).max()


def polyround(A: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Its time from a Chebyshev centre, which is not counted, and its log determinant."""
    d = A.shape[1]
    widened = np.column_stack([A, np.linalg.norm(A, axis=1)])
    start = linprog(-np.eye(d + 1)[d], widened, b, bounds=(None, None)).x[:d, None]

    def run() -> tuple:
        return MaximumVolumeEllipsoidFinder.solve_mve(A, b[:, None], start, 1e-10, 150, EPS)

    time, (center, shape, converged, *_) = min((once(run) for _ in range(2)), key=lambda x: x[0])
    center = center + (0 if converged else start[:, 0])  # it adds the start only when it converges
    factor = np.linalg.cholesky(shape)
    return time, np.linalg.slogdet(factor / overreach(A, b, center, factor))[1]


def cells(A: np.ndarray, b: np.ndarray) -> list[str]:
    (n, d), arguments = A.shape, jax.device_put((A, b))
    first, result = once(lambda: jaxjohn.inscribed_ellipsoid(*arguments))
    ours = warm(lambda: jaxjohn.inscribed_ellipsoid(*arguments))
    center, factor = jax.device_get(jax.tree.leaves(result.ellipsoid))
    require(result.converged and overreach(A, b, center, factor) <= 1, f"No answer: {result}")
    value = np.linalg.slogdet(factor)[1]
    own = [f"{n:,} x {d}", f"{first:.1f} s", f"{1e3 * ours:.1f} ms", f"{value:.5f}"]
    if n > 5000:  # PolyRound holds several n x n matrices
        return [*own, "", "", ""]
    theirs, their_value = polyround(A, b)
    require(value >= their_value - d / 2 * EPS, "PolyRound found a larger ellipsoid.")
    return [*own, f"{1e3 * theirs:,.0f} ms", f"{their_value:.5f}", f"{theirs / ours:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    files = parser.parse_args().files
    print_header(
        "Polytope", "Size", "First call", "Warm", "log det", "PolyRound", "Its log det", "Speed-up"
    )
    for path in files:
        print_row(path.stem, *cells(*read_ine(path)))
    for size in [(1000, 100), (2000, 20), (10**6, 20)]:
        print_row("random", *cells(*random_polytope(*size)))
