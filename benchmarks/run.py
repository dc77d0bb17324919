"""Time `solve` against a NumPy baseline. Every answer is checked in NumPy before it counts."""

import argparse
import resource
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from baseline import gap, wolfe_atwood
from cases import CASES, gaussian
from embeddings import sentence_model_rows
from timing import compiling, figure, in_new_process, once, print_header, print_row, require, warm

import jaxjohn

jax.config.update("jax_enable_x64", True)
EPS = 1e-6
COLUMNS = "First call", "Compiling under `jit`", "Warm", "Wolfe-Atwood", "Speed-up"


def check(A: np.ndarray, weights: np.ndarray, eps: float = EPS) -> None:
    found = gap(A, weights)
    require(found <= 1.001 * eps, f"A solver stopped at a gap of {found:.1e}.")


def single() -> None:
    """One problem at a time."""
    print_header("Input", *COLUMNS)
    for name, build in CASES.items():
        print_row(name, *against_the_baseline(build(), EPS))


def embeddings() -> None:
    """A real model's rows, with JAX's default settings."""
    print_header("Embeddings", *COLUMNS)
    with jax.enable_x64(False):
        for name, A in sentence_model_rows().items():
            print_row("{} {:,} x {}".format(name, *A.shape), *against_the_baseline(A, 1e-4))


def against_the_baseline(A: np.ndarray, eps: float) -> list[str]:
    """We get the rows as they are. The baseline gets them in float64, with columns of one size."""
    rows, key, clean = jnp.asarray(A), jax.random.key(0), np.float64(A) / abs(A).max(0)
    traced = compiling(jaxjohn.solve, rows, key)
    jax.clear_caches()
    first, solution = once(lambda: jaxjohn.solve(rows, key))
    ours = warm(lambda: jaxjohn.solve(rows, key))
    theirs, weights = once(lambda: wolfe_atwood(clean, eps))
    if theirs < 0.3:
        theirs = warm(lambda: wolfe_atwood(clean, eps))
    require(solution.converged, f"No answer: {solution}")
    check(clean, solution.weights, eps)
    check(clean, weights, eps)
    times = (f"{figure(1e3 * x)} ms" for x in (ours, theirs))
    return [f"{first:.1f} s", f"{traced:.1f} s", *times, figure(theirs / ours)]


def batched() -> None:
    """`jit(vmap(solve))` against a loop of the baseline."""
    print_header("Batch", "First call", "Warm, each", "Wolfe-Atwood, each", "Speed-up")
    for size, n, d in [(4096, 64, 3), (1024, 256, 8)]:
        print_row(
            f"{size:,} of {n} x {d}", *_batch_cells(gaussian(size * n, d).reshape(size, n, d))
        )


def _batch_cells(A: np.ndarray) -> list[str]:
    rows, keys = jnp.asarray(A), jax.random.split(jax.random.key(0), len(A))
    solve = jax.jit(jax.vmap(jaxjohn.solve))
    first, solutions = once(lambda: solve(rows, keys))
    ours = warm(lambda: solve(rows, keys)) / len(A)
    theirs = once(lambda: [wolfe_atwood(problem, EPS) for problem in A])[0] / len(A)
    for problem, weights in zip(A, np.asarray(solutions.weights), strict=True):
        check(problem, weights)
    times = [f"{first:.1f} s", f"{1e6 * ours:.0f} us", f"{1e6 * theirs:,.0f} us"]
    return [*times, f"{theirs / ours:.0f}"]


def scaling() -> None:
    """Time and memory for very many rows, in a process of its own."""
    print_header("Input", "Size of A", "Warm", "Solve's buffers", "Peak of the process")
    print_row("Gaussian 10,000,000 x 20", *in_new_process(_tall, 10**7))


def _tall(n: int) -> list[str]:
    # Blocks keep the generator's temporaries out of the peak.
    keys = jax.random.split(jax.random.key(1), n // 10**4)
    draw = jax.jit(
        lambda: jax.lax.map(lambda k: jax.random.normal(k, (10**4, 20)), keys).reshape(n, 20)
    )
    rows = draw()
    ours, solution = warm(lambda: jaxjohn.solve(rows)), jaxjohn.solve(rows)
    memory = jax.jit(jaxjohn.solve).lower(rows).compile().memory_analysis()
    buffers = memory.temp_size_in_bytes + memory.output_size_in_bytes
    peak = _peak_bytes()
    check(np.asarray(rows), solution.weights)
    sizes = [f"{size / 1e6:,.0f} MB" for size in (rows.nbytes, buffers, peak)]
    return [sizes[0], f"{1e3 * ours:.0f} ms", *sizes[1:]]


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def cached() -> None:
    """The first call of a new process, before and after JAX's compilation cache is filled."""
    print_header("Compilation cache", "First call")
    with tempfile.TemporaryDirectory() as folder:
        for state in ("empty", "filled"):
            print_row(state, f"{in_new_process(_first_call, folder):.1f} s")


def _first_call(cache: str) -> float:
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    rows = jnp.asarray(gaussian(10**5, 30))
    return once(lambda: jaxjohn.solve(rows))[0]


if __name__ == "__main__":
    # Scaling goes first because a child process inherits its parent's peak memory.
    tables = {table.__name__: table for table in (scaling, cached, single, embeddings, batched)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print one table")
    only = parser.parse_args().only
    print(f"jax {jax.__version__} on {jax.default_backend()}")
    for table in [tables[only]] if only else tables.values():
        table()
