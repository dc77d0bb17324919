"""Which device a call computes on."""

from typing import Any

import jax
import numpy as np

from jaxjohn._calls import runtime
from jaxjohn._kernels.platforms import shortcoming


def committed_sharding(tree: Any) -> Any:
    """Return the sharding of the first array that the caller has put on a device, or None."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return next((x.sharding for x in arrays if not runtime.is_traced(x) and x.committed), None)


def platform_of(tree: Any) -> str:
    """Return where JAX would run a program on these arguments, such as "cpu", "gpu" or "tpu"."""
    sharding = committed_sharding(tree)
    device = next(iter(sharding.device_set)) if sharding else runtime.setting("default_device")
    return getattr(device, "platform", device) or jax.default_backend()


def host_device() -> Any:
    """Return JAX's CPU device, or None if `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def allows_callbacks() -> bool:
    """Tell whether a host callback can run.

    JAX moves a callback's arguments to its CPU device, on one of XLA's threads. So that device must
    exist, and the global transfer guard must allow the move.
    """
    guarded = "disallow_explicit" in runtime.global_settings().values()
    return host_device() is not None and not guarded


def can_compute(platform: str, dtype: np.dtype) -> bool:
    """Tell whether a plain call can use `dtype`, on `platform` or else on the CPU."""
    return not shortcoming(platform, dtype) or host_device() is not None


def substitute(platform: str, dtype: np.dtype, prefers_host: bool) -> Any:
    """Return the CPU device if a plain call has to move there, and otherwise None."""
    if not can_compute(platform, dtype):
        raise RuntimeError(
            f"{_obstacle(platform, dtype)} To compute on the CPU instead, start JAX with one, as "
            f"in JAX_PLATFORMS={platform},cpu."
        )
    return host_device() if prefers_host or shortcoming(platform, dtype) else None


def moved_to(device: Any, tree: Any) -> Any:
    """Move all JAX arrays of `tree` to `device`. Any that stayed would draw the work back to it."""
    return jax.tree.map(
        lambda x: jax.device_put(x, device) if isinstance(x, jax.Array) else x, tree
    )


def require_able(platform: str, dtype: np.dtype) -> None:
    """Raise unless `platform` can compute in `dtype`. A traced or sharded call cannot be moved."""
    if shortcoming(platform, dtype):
        raise ValueError(
            f"{_obstacle(platform, dtype)} To compute on the CPU instead, make the call outside "
            'jit and off any mesh, or trace it within `jax.default_device(jax.devices("cpu")[0])`.'
        )


def _obstacle(platform: str, dtype: np.dtype) -> str:
    remedy = "" if shortcoming(platform, np.dtype("float32")) else " Pass float32 arrays."
    return f"{shortcoming(platform, dtype)}.{remedy}"
