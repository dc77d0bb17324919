"""Timers, worker processes and table output."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def compiling(function: Callable[..., Any], *args: Any) -> float:
    """The seconds that tracing and compiling take under a caller's `jit`, with no cache."""
    jax.clear_caches()
    return once(lambda: jax.jit(function).lower(*args).compile())[0]


def warm(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median of 5 to 200 calls, as many as fit in `budget` seconds, after one to warm up."""
    once(function)
    times: list[float] = []
    while len(times) < 5 or (sum(times) < budget and len(times) < 200):
        times.append(once(function)[0])
    return statistics.median(times)


def in_turns(*functions: Callable[[], Any], turns: int = 15) -> tuple[list[float], list[float]]:
    """First and median warm times. Taking turns lets a slow spell of the machine hit all alike."""
    first, *later = [[once(function)[0] for function in functions] for _ in range(turns + 1)]
    return first, [statistics.median(times) for times in zip(*later, strict=True)]


def in_processes(jobs: int) -> ProcessPoolExecutor:
    """Each task gets a new process, since JAX keeps every traced program."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads would spin on the others' cores
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """For a first call or a peak of memory. It has every core, as a user's process does."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def require(condition: Any, complaint: str) -> None:
    """A time counts only if the answer is right."""
    if not condition:
        raise SystemExit(complaint)


def figure(x: float) -> str:
    """Two digits, or more before the point."""
    return f"{x:.2g}" if x < 10 else f"{x:,.0f}"


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)
