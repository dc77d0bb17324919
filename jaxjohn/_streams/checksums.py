"""Checksums of rows that ignore their order. Each is a sum of hashes of one projection."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import cached_jit
from jaxjohn._kernels.linalg import matmul


def checksum(rows: Any) -> tuple[Any, Any]:
    """Of a device array or a sparse matrix, and whether all its entries are finite."""
    d = rows.shape[1]
    # So small that finite rows cannot overflow.
    probe = ((2 + np.sin(np.arange(d))) / (4 * d)).astype(rows.dtype)
    if isinstance(rows, Array):
        return _on_device(rows, probe)
    return _hash(rows @ probe), np.isfinite(rows.data).all()


@cached_jit
def _on_device(rows: Array, probe: Array) -> tuple[Array, Array]:
    image = matmul(rows, probe)
    return _hash(image), jnp.isfinite(image).all()


def _hash(values: Any) -> Any:
    """Zeros add nothing, so padding does not count."""
    width = 8 * values.dtype.itemsize
    bits = values.view(f"uint{width}")
    bits = (bits ^ (bits >> width // 2)).astype(np.uint32) * np.uint32(0x85EBCA6B)
    return (bits ^ (bits >> 15)).sum(dtype=np.uint32)
