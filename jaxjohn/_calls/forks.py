"""Refuse to compute in a forked process whose JAX has lost its threads.

A fork copies the backend that the parent has started, but not that backend's threads, so the child
would wait for them for ever. JAX has no public way to ask whether it has started. A forked process
therefore tries one small product before its first call.
"""

import functools
import multiprocessing
import os
import threading

import jax
import numpy as np

_IMPORTED_BY = os.getpid()
_PATIENCE = 10  # seconds, for a product that takes a tenth of one to compile and run
_SIDE = 256  # XLA spreads a product of this size over its threads


def require_working_backend() -> None:
    if not _works(os.getpid()):
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot compute in it. Start "
            'the workers with "spawn", as in `multiprocessing.get_context("spawn").Pool()`, or use '
            "threads."
        )


@functools.cache
def _works(process: int) -> bool:
    """Tell whether JAX can compute in the process with this id. Only a forked one is tested."""
    is_worker = multiprocessing.parent_process() is not None
    if process == _IMPORTED_BY and not (is_worker and multiprocessing.get_start_method() == "fork"):
        return True
    jax.devices()  # starting a backend may take long, so it is not timed
    ones = np.ones((_SIDE, _SIDE), np.float32)
    product = jax.jit(lambda x: (x + 1) @ x + 1)
    trial = threading.Thread(target=lambda: product(ones).block_until_ready(), daemon=True)
    trial.start()
    trial.join(_PATIENCE)
    return not trial.is_alive()
