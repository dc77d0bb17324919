"""Time `optimal_design` against `solve`, and against cvxpy with Clarabel on blocks."""

import argparse
import functools
from pathlib import Path

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cases import gaussian, quadratic_design
from timing import in_turns, once, print_header, print_row, require, warm

import jaxjohn

jax.config.update("jax_enable_x64", True)


def criteria_rows(name: str, candidates: np.ndarray) -> None:
    F = jnp.asarray(candidates)
    runs = [functools.partial(jaxjohn.optimal_design, F, criterion=c) for c in "DAI"]
    first, (core, *times) = in_turns(lambda: jaxjohn.solve(F), *runs)
    require(all(run().efficiency >= 0.999999 for run in runs), "A design did not converge.")
    cells = (f"{1e3 * time:.0f} ms, {time / core:.1f}" for time in times)
    print_row(name, f"{max(first):.1f} s", f"{1e3 * core:.0f} ms", *cells)


def decay_blocks() -> np.ndarray:
    """Sensitivities of five responses to five rates, for 420 settings at 31 times."""
    rates = np.random.default_rng(0).uniform(0.1, 2, (420, 1, 5, 5))
    times = np.linspace(0, 5, 31)[:, None, None]
    return (times * np.exp(-rates * times)).reshape(-1, 5, 5)


def clarabel(atoms: np.ndarray) -> np.ndarray | None:
    """The weights, or None if it fails. The information is one matrix product, its fastest form."""
    n, d, _ = atoms.shape
    weights = cvxpy.Variable(n, nonneg=True)
    information = cvxpy.reshape(atoms.reshape(n, -1).T @ weights, (d, d), order="C")
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(information)), [cvxpy.sum(weights) == 1])
    try:
        problem.solve(solver="CLARABEL")
    except cvxpy.SolverError:
        return None
    return weights.value


def block_cells(blocks: np.ndarray) -> list[str]:
    F, atoms = jnp.asarray(blocks), np.einsum("nri,nrj->nij", blocks, blocks)

    def value(weights: np.ndarray) -> float:
        weights = np.maximum(weights, 0)
        return np.linalg.slogdet(np.tensordot(weights / weights.sum(), atoms, 1))[1]

    first, result = once(lambda: jaxjohn.optimal_design(F))
    ours = warm(lambda: jaxjohn.optimal_design(F))
    own = [f"{first:.1f} s", f"{1e3 * ours:.1f} ms", f"{value(result.weights):.5f}"]
    theirs, weights = min((once(lambda: clarabel(atoms)) for _ in range(2)), key=lambda x: x[0])
    if weights is None:
        return [*own, f"fails after {theirs:.1f} s", "", ""]
    require(value(result.weights) >= value(weights) - 1e-5, "Clarabel found a better design.")
    return [*own, f"{1e3 * theirs:,.0f} ms", f"{value(weights):.5f}", f"{theirs / ours:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help=".npy files of shape (n, r, d)")
    files = parser.parse_args().files
    print_header("Candidates", "First call", "`solve`", "D", "A", "I")
    criteria_rows("Quadratic 9^5 x 21", quadratic_design(9, 5))
    criteria_rows("Gaussian 1e5 x 10", gaussian(10**5, 10))
    print_header("Blocks", "First call", "Warm", "log det", "Clarabel", "Its log det", "Speed-up")
    print_row("decay", *block_cells(decay_blocks()))
    for path in files:
        print_row(path.stem, *block_cells(np.load(path)))
