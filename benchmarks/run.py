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
from timing import figure, in_new_process, once, print_header, print_row, require, warm

import jaxjohn

jax.config.update("jax_enable_x64", True)
EPS = 1e-6


def check(A: np.ndarray, weights: np.ndarray) -> None:
    found = gap(A, weights)
    require(found <= 1.001 * EPS, f"A solver stopped at a gap of {found:.1e}.")


def single() -> None:
    """One problem at a time."""
    print_header("Input", "First call", "Warm", "Baseline", "Speed-up", "Passes")
    for name, build in CASES.items():
        print_row(name, *_single_cells(build()))


def _single_cells(A: np.ndarray) -> list[str]:
    jax.clear_caches()
    rows, key, square = jnp.asarray(A), jax.random.key(0), jnp.eye(A.shape[1])
    first, solution = once(lambda: jaxjohn.solve(rows, key))
    ours = warm(lambda: jaxjohn.solve(rows, key))
    score = jax.jit(lambda rows, square: jnp.square(rows @ square).sum(1))
    one_pass = warm(lambda: score(rows, square), 0.3)
    theirs, weights = once(lambda: wolfe_atwood(A, EPS))
    if theirs < 0.3:
        theirs = warm(lambda: wolfe_atwood(A, EPS))
    check(A, solution.weights)
    check(A, weights)
    times = [f"{first:.1f} s", *(f"{figure(1e3 * x)} ms" for x in (ours, theirs))]
    return [*times, figure(theirs / ours), f"{ours / one_pass:.1f}"]


def batched() -> None:
    """`jit(vmap(solve))` against a loop of the baseline."""
    print_header("Batch", "First call", "Warm, each", "Baseline, each", "Speed-up")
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
    """Time and memory as n grows, each size in a process of its own."""
    print_header("Input", "Size of A", "Warm", "Solve's buffers", "Peak of the process")
    for n in 2 * 10**6, 10**7:
        print_row(f"Gaussian {n:,} x 20", *in_new_process(_tall, n))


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
    tables = {table.__name__: table for table in (scaling, cached, single, batched)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print one table")
    only = parser.parse_args().only
    print(f"jax {jax.__version__} on {jax.default_backend()}")
    for table in [tables[only]] if only else tables.values():
        table()
