"""Run on the CPU what another kind of device would run."""

import jax

from jaxjohn._calls import programs
from jaxjohn._kernels import platforms

# Sizes at which small input takes several blocks, groups of chunks and partial sums.
SMALL = {"least_block": 2**12, "largest_block": 2**15, "chunk_work": 2**18, "longest_sum": 32}


def pretend(monkeypatch, platform, has_cpu=True):
    """JAX names `platform` as its default, and every program takes an accelerator's branches."""
    real = jax.local_devices

    def local_devices(backend=None):
        if backend == "cpu" and not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return real(backend=backend)

    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    monkeypatch.setattr(platforms, "ACCELERATOR", platforms.ACCELERATOR._replace(**SMALL))
    monkeypatch.setattr(programs, "_traced", programs._traced.__wrapped__)  # which keeps no trace
