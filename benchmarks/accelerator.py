"""Check the solvers on JAX's default device, and time them there and on the same machine's CPU.

Usage: python benchmarks/accelerator.py [checks] [times]

It runs with JAX's defaults, so in float32. It fails if any answer is wrong. If JAX has only one
kind of device, it checks and times that alone.
"""

import functools
import itertools
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import accelerator_checks as checks
import jax
import jax.numpy as jnp
import numpy as np
from timing import figure, once, print_header, print_row, require, warm

import jaxjohn
from jaxjohn._calls.devices import host_device

LOOSE = 0.2  # the gap for the paper's methods


class Case(NamedTuple):
    function: Callable[[Any], Any]
    shape: tuple[int, ...]
    error: Callable[[np.ndarray, Any], float] = checks.john_error
    eps: float = checks.EPS


def training_step(clouds: Any) -> Any:
    def loss(clouds: Any) -> tuple[Any, Any]:
        result = jax.vmap(jaxjohn.enclosing_ellipsoid)(clouds)
        return result.ellipsoid.log_volume.sum(), result

    return jax.grad(loss, has_aux=True)(clouds)


def by_paper(method: Any) -> Case:
    def solve(A: Any) -> Any:
        return jaxjohn.solve(A, jax.random.key(0), eps=LOOSE, method=method)

    return Case(solve, (100_000, 384), eps=LOOSE)


CASES = {
    "Small": Case(jaxjohn.solve, (1000, 10)),
    "Tall": Case(jaxjohn.solve, (4_000_000, 20)),
    "Wide": Case(jaxjohn.solve, (200_000, 256)),
    "Wide and short": Case(jaxjohn.solve, (4096, 384)),
    "Batch": Case(jax.vmap(jaxjohn.solve), (65_536, 64, 3)),
    "Batch of wider rows": Case(jax.vmap(jaxjohn.solve), (2048, 256, 8)),
    "Batch of polytopes": Case(jax.vmap(checks.inscribed), (16_384, 30, 3), checks.polytope_error),
    "Training step": Case(training_step, (256, 512, 16), lambda X, x: checks.cloud_error(X, x[1])),
    "Leverage scores": Case(
        jaxjohn.leverage_scores, (4_000_000, 20), functools.partial(checks.lewis_error, p=2)
    ),
    "`FixedPoint`": by_paper(jaxjohn.FixedPoint()),
    "`LazyUpdates`": by_paper(jaxjohn.LazyUpdates()),
}


def check_all(pool: Executor) -> bool:
    """Nearly all of the time is compiling, which threads can share."""
    print_header("Function", "Call", "Error of the answer", "Of the gradient", "Verdict")
    jobs = list(itertools.product(checks.SUBJECTS, checks.WAYS))
    futures = [pool.submit(checks.check, *job) for job in jobs]
    jobs.append(("robust_covariance", "plain, far from the origin"))
    futures.append(pool.submit(lambda: (checks.far_away_error(), None)))
    verdicts = []
    for (name, way), future in zip(jobs, futures, strict=True):
        error, slope = future.result()
        verdicts.append(error <= checks.EPS and (slope or 0) <= checks.GRADIENT_ERROR)
        errors = f"{error:.0e}", "" if slope is None else f"{slope:.0e}"
        print_row(f"`{name}`", way, *errors, "right" if verdicts[-1] else "WRONG")
    return all(verdicts)


def start_compiling(pool: Executor, case: Case, device: Any) -> Future[tuple[float, Any]]:
    """The seconds that tracing and compiling take, and the program. Tracing is done here."""
    there = jax.sharding.SingleDeviceSharding(device)
    shape = jax.ShapeDtypeStruct(case.shape, np.float32, sharding=there)
    tracing, lowered = once(lambda: jax.jit(case.function).lower(shape))

    def finish() -> tuple[float, Any]:
        compiling, program = once(lowered.compile)
        return tracing + compiling, program

    return pool.submit(finish)


@functools.lru_cache(1)
def rows_of(shape: tuple[int, ...]) -> np.ndarray:
    """Gaussian. The first rows of a polytope are its box, so that every one is bounded."""
    rows = np.random.default_rng(0).standard_normal(shape, np.float32)
    if shape == CASES["Batch of polytopes"].shape:
        rows[:, :6] = np.r_[np.eye(3), -np.eye(3)] / 4
    return rows


def seconds(name: str, program: Any, rows: Any) -> float:
    """Every problem must converge. NumPy judges a lone one, or the first 64 of a batch."""
    case, result = CASES[name], program(rows)
    last = result[-1] if isinstance(result, tuple) else result
    require(np.all(getattr(last, "converged", True)), f"{name} has not converged.")
    found = rows_of(case.shape), jax.device_get(result)
    problems = [checks.member(found, i) for i in range(64)] if rows.ndim == 3 else [found]
    error = np.max([case.error(*checks.in_double(problem)) for problem in problems])
    require(error <= case.eps, f"{name} is off by {error:.1e}.")
    return min(once(lambda: program(rows))[0] for _ in range(2 if rows.size > 1e6 else 20))


def time_all(pool: Executor) -> None:
    devices = list(dict.fromkeys([jax.devices()[0], host_device() or jax.devices()[0]]))
    futures = {name: [start_compiling(pool, CASES[name], x) for x in devices] for name in CASES}
    compiled = {name: [x.result() for x in row] for name, row in futures.items()}
    columns = ["CPU, ms", "Speed-up"] if len(devices) > 1 else []
    print_header("Case", "Shape", "Compiling, s", "Warm, ms", "Passes", *columns)
    read = jax.jit(lambda x: jnp.square(x).sum())
    for name, programs in compiled.items():
        copies = [jax.device_put(rows_of(CASES[name].shape), x) for x in devices]
        own, *cpu = (seconds(name, x[1], rows) for x, rows in zip(programs, copies, strict=True))
        one_pass = warm(functools.partial(read, copies[0]), 0.1)
        figures = [programs[0][0], 1e3 * own, own / one_pass]
        figures += [1e3 * cpu[0], cpu[0] / own] if cpu else []
        print_row(name, " x ".join(f"{x:,}" for x in CASES[name].shape), *map(figure, figures))


def main(parts: list[str]) -> None:
    require(set(parts) <= {"checks", "times"}, __doc__)
    began, cores = time.perf_counter(), os.cpu_count() or 1
    print(f"{jax.devices()[0].device_kind}, {cores} CPU cores, jax {jax.__version__}", flush=True)
    with ThreadPoolExecutor(cores) as pool:
        right = "checks" not in parts or check_all(pool)
    if "times" in parts:
        with ThreadPoolExecutor(max(cores // 4, 1)) as pool:  # so that each has cores of its own
            time_all(pool)
    require(right, "Some answers are wrong.")
    print(f"\nAll answers are right. This took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["checks", "times"])
