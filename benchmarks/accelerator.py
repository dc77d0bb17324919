"""Check the solvers on JAX's default device, and time them there and on the same machine's CPU.

Usage: python benchmarks/accelerator.py [checks] [times]

It runs with JAX's defaults, so in float32. It fails if any answer is wrong. If JAX has only one
kind of device, it checks and times that alone. On a GPU it also times each program without XLA's
autotuning, which is how plain calls are compiled.
"""

import functools
import itertools
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import accelerator_checks as checks
import jax
import numpy as np
from timing import figure, once, print_header, print_row, require, warm

import jaxjohn
from jaxjohn._calls.devices import host_device
from jaxjohn._calls.runtime import GPU_OPTIONS

LOOSE = 0.2  # the gap for the paper's methods


class Case(NamedTuple):
    function: Callable[[Any], Any]
    shape: tuple[int, ...]
    error: Callable[[np.ndarray, Any], float] = checks.john_error
    eps: float = checks.EPS


def training_step(fit: Callable[[Any], Any], shape: tuple[int, ...], error: Any) -> Case:
    """The gradient of the log volume of one cloud, or of a batch of them."""

    def loss(clouds: Any) -> tuple[Any, Any]:
        result = (jax.vmap(fit) if len(shape) == 3 else fit)(clouds)
        return result.ellipsoid.log_volume.sum(), result

    return Case(jax.grad(loss, has_aux=True), shape, lambda X, both: error(X, both[1]))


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
    "Polytope": Case(checks.inscribed, (2000, 50), checks.polytope_error),
    "Union of ellipsoids": Case(checks.union, (100_000, 3), checks.union_error),
    "Batch of unions": Case(jax.vmap(checks.union), (1024, 32, 3), checks.union_error),
    "Training step": training_step(jaxjohn.enclosing_ellipsoid, (256, 512, 16), checks.cloud_error),
    "Soft training step": training_step(checks.soft, (256, 512, 16), checks.soft_error),
    "Soft step, wide": training_step(checks.soft, (4096, 128), checks.soft_error),
    "Soft step, tall": training_step(checks.soft, (1_000_000, 16), checks.soft_error),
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


def lowered(case: Case, device: Any) -> Any:
    there = jax.sharding.SingleDeviceSharding(device)
    rows = jax.ShapeDtypeStruct(case.shape, np.float32, sharding=there)
    return jax.jit(case.function).lower(rows)


@functools.lru_cache(1)
def rows_of(shape: tuple[int, ...]) -> np.ndarray:
    """Gaussian. The first rows of a polytope are its box, so that every one is bounded."""
    rows = np.random.default_rng(0).standard_normal(shape, np.float32)
    if shape in (CASES["Polytope"].shape, CASES["Batch of polytopes"].shape):
        d = shape[-1]
        rows[..., : 2 * d, :] = np.r_[np.eye(d), -np.eye(d)] / 4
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
    return warm(lambda: program(rows), 0.2)


def time_all(pool: Executor) -> None:
    """The device's programs are compiled one at a time, so that each has all the cores."""
    device, cpu = jax.devices()[0], host_device()
    ways, columns, on_cpu = [{}], ["Compiling, s", "Warm, ms"], {}
    if device.platform == "gpu":
        ways.append(GPU_OPTIONS)
        columns += ["Compiling without autotuning, s", "Warm without it, ms"]
    if cpu not in (None, device):
        programs = pool.map(lambda x: x.compile(), [lowered(case, cpu) for case in CASES.values()])
        on_cpu = dict(zip(CASES, programs, strict=True))
        columns += ["CPU, ms", "Speed-up"]
    print_header("Case", "Shape", *columns)
    for name, case in CASES.items():
        jax.clear_caches()
        tracing, traced = once(functools.partial(lowered, case, device))
        rows, figures = rows_of(case.shape), []
        for options in ways:
            compiling, program = once(functools.partial(traced.compile, options))
            figures += [tracing + compiling, 1e3 * seconds(name, program, jax.device_put(rows))]
        if on_cpu:
            slow = 1e3 * seconds(name, on_cpu[name], jax.device_put(rows, cpu))
            figures += [slow, slow / figures[1]]
        print_row(name, " x ".join(f"{x:,}" for x in case.shape), *map(figure, figures))


def main(parts: list[str]) -> None:
    require(set(parts) <= {"checks", "times"}, __doc__)
    began, cores = time.perf_counter(), os.cpu_count() or 1
    print(f"{jax.devices()[0].device_kind}, {cores} CPU cores, jax {jax.__version__}", flush=True)
    with ThreadPoolExecutor(cores) as pool:
        right = "checks" not in parts or check_all(pool)
        if "times" in parts:
            time_all(pool)
    require(right, "Some answers are wrong.")
    print(f"\nAll answers are right. This took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["checks", "times"])
