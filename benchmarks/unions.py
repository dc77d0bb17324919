"""Time the ellipsoid around ellipsoids against Clarabel."""

import sys
from pathlib import Path

import jax
import numpy as np
from timing import figure, once, print_header, print_row, require, warm

import jaxjohn
from jaxjohn import Ellipsoid

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import solids

SHAPES = [(10, 3), (100, 6), (1000, 3), (100_000, 3), (200, 12), (20, 30)]


def members(n: int, d: int) -> Ellipsoid:
    rng = np.random.default_rng(0)
    centers, factors = rng.standard_normal((n, d)), rng.standard_normal((n, d, d))
    return Ellipsoid(np.float32(centers), np.float32(0.3 / d**0.5 * factors))


def union_cells(n: int, d: int) -> list[str]:
    given, enclose = members(n, d), jax.jit(jaxjohn.enclosing_ellipsoid)
    first, result = once(lambda: enclose(given))
    ours, arrays = solids.arrays(result.ellipsoid), solids.arrays(given)
    require(result.converged and solids.reach(ours, arrays).max() <= 1, "A member is outside.")
    time = warm(lambda: enclose(given))
    cells = [f"{first:.1f} s", f"{figure(1e3 * time)} ms"]
    if n > 1000 or d > 12:  # Clarabel would take minutes
        return [*cells, "", ""]
    theirs, their_time = solids.conic_union(*arrays)
    difference = abs(np.linalg.slogdet(ours[1])[1] - np.linalg.slogdet(theirs[1])[1]) / d
    require(difference < 1e-4, "The volumes differ.")
    return [*cells, f"{figure(1e3 * their_time)} ms", figure(their_time / time)]


if __name__ == "__main__":
    print_header("Members", "First call", "Warm", "Clarabel", "Speed-up")
    for n, d in SHAPES:
        print_row(f"{n:,} in {d}-D", *union_cells(n, d))
