"""All that differs between a CPU and an accelerator: sizes, unrolling, and what can run where.

There is one algorithm. A CPU runs it in pieces that stay in a core's cache. A GPU takes some
microseconds to start a kernel, and waits for the host at every branch and at every trip of a loop
whose length is not known. So it gets few pieces, and large ones. A TPU gets the same.

Under a caller's trace, nothing tells where the program will run. Both forms are then traced, and
JAX drops one of them before it compiles. A plain call knows its device, and traces only that form.
"""

import contextlib
import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels.tracing import Tree, fori_loop, set_temporarily, varying

Choice = TypeVar("Choice")


class Tuning(NamedTuple):
    """The sizes and switches by which one kind of device has its work cut up."""

    least_block: int  # a block of rows has at least this many entries, and at most the next
    largest_block: int
    chunk_work: int  # multiplications that one trip over the chunks of a working set should hold
    longest_sum: int  # rows that one product may add up in a Gram matrix; 0 for any number
    terms_per_column: int  # but at least this many, so that the d x d partial sums stay small
    vector: int  # columns that a narrow product is best made a multiple of
    unrolls: bool  # whether loops of a few short steps are written out
    lockstep: bool  # whether independent jobs run all at once, and not in turn
    serial_factors: bool  # whether to factor in pieces too small to wake LAPACK's threads
    most_padded: int  # the most entries that a plain call copies, to pad them to a shared size
    # the most entries that it pads on the host, where a new size compiles nothing
    most_fetched: int

    def block_size(self, n: int, d: int, parts: int = 1) -> int:
        """Return how many of n rows to take at a time.

        Work that has many temporary arrays asks for several `parts`.
        """
        entries = min(max(-(-n // parts) * d, self.least_block), self.largest_block)
        return min(n, max(4 * d, entries // d))


# 2^15 entries and their temporaries fit in a core's second-level cache. Copying 2^20 takes 1 ms.
CPU = Tuning(
    least_block=2**15,
    largest_block=2**15,
    chunk_work=0,
    longest_sum=0,
    terms_per_column=8,
    vector=16,
    unrolls=False,
    lockstep=False,
    serial_factors=True,
    most_padded=2**20,
    most_fetched=2**20,
)
# An H100 reads 3 TB and multiplies 2.5e13 pairs of float32 in a second. So reading the least block
# takes as long as starting a kernel, which is 5 us. One trip over chunks takes about as long as a
# wait for the host, which is 30 us; longer trips spend more on chunks that are not in use. A loop
# over blocks copies each of them, so the largest is as large as a small card allows: a pass needs
# four arrays of its size, or 2 GiB. A product sums in sequence and keeps few cores busy, so a sum
# is cut where it would take longer than starting a kernel, at 20 ns for each term. The device
# copies 2^27 entries in under 1 ms, and sends 2^14 to the host in less time than one wait.
ACCELERATOR = Tuning(
    least_block=2**22,
    largest_block=2**27,
    chunk_work=2**30,
    longest_sum=256,
    terms_per_column=2,
    vector=4,  # a load of 16 bytes
    unrolls=True,
    lockstep=True,
    serial_factors=False,
    most_padded=2**27,
    most_fetched=2**14,
)

_known: ContextVar[Tuning | None] = ContextVar("known", default=None)


def tuning_of(platform: str) -> Tuning:
    return CPU if platform == "cpu" else ACCELERATOR


def compiling_for(platform: str | None) -> contextlib.AbstractContextManager[None]:
    """Within this context, trace the code for this platform alone, or with None for any.

    JAX's caches do not see this setting, so it is part of the key of each cached program.
    """
    return set_temporarily(_known, platform and tuning_of(platform))


def tuned(choose: Callable[[Tuning], Choice], compute: Callable[[Choice], Tree]) -> Tree:
    """Return `compute(choose(tuning))`, for the `Tuning` of the device that the program runs on.

    If that device is not known yet and the choices differ, both are traced.
    """
    if known := _known.get():
        return compute(choose(known))
    cpu, other = choose(CPU), choose(ACCELERATOR)
    if cpu == other:
        return compute(cpu)
    return lax.platform_dependent(
        cpu=lambda: varying(compute(cpu)), default=lambda: varying(compute(other))
    )


def short_loop(count: int, advance: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """Run `fori_loop` from 0 to a small `count`. An accelerator unrolls it, to fuse its steps."""

    def run(unrolls: bool) -> Tree:
        if not unrolls:
            return fori_loop(jnp.int32(0), count, advance, start)
        step = jax.jit(lambda state, i: advance(i, state))  # which traces it only once
        return functools.reduce(step, np.arange(count, dtype=np.int32), varying(start))

    return tuned(lambda tuning: tuning.unrolls, run)


def map_jobs(function: Callable[[Any], Tree], jobs: Any, group: int | None = None) -> Tree:
    """Map `function` over the first axis of `jobs`.

    An accelerator takes all jobs at once, and a CPU takes `group` of them at a time.
    """

    def run(lockstep: bool) -> Tree:
        return jax.vmap(function)(jobs) if lockstep else lax.map(function, jobs, batch_size=group)

    return tuned(lambda tuning: tuning.lockstep, run)


def shortcoming(platform: str, dtype: np.dtype) -> str:
    """Say why the solvers cannot run on `platform` in `dtype`, or return "" if they can."""
    if platform.lower() == "metal":
        return "Apple's Metal has no Cholesky factorisation"
    if platform == "tpu" and dtype == np.float64:
        return "A TPU only emulates float64, and the rounding margins do not hold for that"
    return ""
