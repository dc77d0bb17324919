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
    """How one kind of device likes its work cut up."""

    least_block: int  # entries in a block of rows
    largest_block: int
    chunk_work: int  # multiplications that one trip over the chunks of a working set should hold
    longest_sum: int  # rows that one product may add up in a Gram matrix; 0 for any number
    vector: int  # columns that a narrow product is best made a multiple of
    unrolls: bool  # whether loops of a few short steps are written out
    lockstep: bool  # whether independent jobs run all at once, and not in turn
    serial_factors: bool  # whether to factor in pieces too small to wake LAPACK's threads
    most_padded: int  # entries of its arrays that a plain call copies, so as to share a program
    most_fetched: int  # entries that go to the host for that, where a new size compiles nothing

    def block_size(self, n: int, d: int, parts: int = 1) -> int:
        """How many rows to take at a time. Work with many temporaries asks for several `parts`."""
        entries = min(max(-(-n // parts) * d, self.least_block), self.largest_block)
        return min(n, max(4 * d, entries // d))


# 2^15 entries and their temporaries fit in a core's second-level cache. Copying 2^20 takes 1 ms.
CPU = Tuning(
    least_block=2**15,
    largest_block=2**15,
    chunk_work=0,
    longest_sum=0,
    vector=16,
    unrolls=False,
    lockstep=False,
    serial_factors=True,
    most_padded=2**20,
    most_fetched=2**20,
)
# An H100 reads 3 TB and multiplies 2.5e13 pairs of float32 in a second. So reading the least block
# takes as long as starting a kernel, 5 us. The largest block and a trip over chunks outlast a wait
# for the host, 30 us. A product sums in sequence, which errs by `sqrt(terms)` roundoffs and keeps
# few cores busy, so long sums are split. It copies 2^27 entries in under 1 ms, and sends 2^14 to
# the host in less time than one wait.
ACCELERATOR = Tuning(
    least_block=2**22,
    largest_block=2**25,
    chunk_work=2**32,
    longest_sum=1024,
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
    """Trace for this platform alone, or with None for any.

    JAX's caches do not see this setting, so it is part of the key of each kept program.
    """
    return set_temporarily(_known, platform and tuning_of(platform))


def tuned(choose: Callable[[Tuning], Choice], compute: Callable[[Choice], Tree]) -> Tree:
    """`compute(choose(tuning))`, with the tuning of the device that the program runs on."""
    if known := _known.get():
        return compute(choose(known))
    cpu, other = choose(CPU), choose(ACCELERATOR)
    if cpu == other:
        return compute(cpu)
    return lax.platform_dependent(
        cpu=lambda: varying(compute(cpu)), default=lambda: varying(compute(other))
    )


def short_loop(count: int, advance: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`fori_loop` from 0 to a small `count`. Written out, its steps can share their kernels."""

    def run(unrolls: bool) -> Tree:
        if not unrolls:
            return fori_loop(jnp.int32(0), count, advance, start)
        step = jax.jit(lambda state, i: advance(i, state))  # which traces it only once
        return functools.reduce(step, np.arange(count, dtype=np.int32), varying(start))

    return tuned(lambda tuning: tuning.unrolls, run)


def map_jobs(function: Callable[[Any], Tree], jobs: Any, group: int | None = None) -> Tree:
    """`function` along the first axis of `jobs`: all at once, or in turn by `group` at a time."""

    def run(lockstep: bool) -> Tree:
        return jax.vmap(function)(jobs) if lockstep else lax.map(function, jobs, batch_size=group)

    return tuned(lambda tuning: tuning.lockstep, run)


def shortcoming(platform: str, dtype: np.dtype) -> str:
    """Why the solvers cannot run on `platform` in `dtype`, or nothing if they can."""
    if platform.lower() == "metal":
        return "Apple's Metal has no Cholesky factorisation"
    if platform == "tpu" and dtype == np.float64:
        return "A TPU only emulates float64, and the rounding margins do not hold for that"
    return ""
