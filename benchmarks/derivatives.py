"""Print what a gradient costs next to the solve itself."""

import functools
import math

import jax
import jax.numpy as jnp
from cases import gaussian
from timing import in_turns, print_header, print_row

import jaxjohn

jax.config.update("jax_enable_x64", True)
SHAPES = {"1e5 x 20": (10**5, 20), "1e5 x 100": (10**5, 100), "4,096 of 64 x 3": (4096, 64, 3)}


def solve(A: jax.Array) -> jaxjohn.Solution:
    return jaxjohn.solve(A) if A.ndim == 2 else jax.vmap(jaxjohn.solve)(A)


def general(A: jax.Array) -> jax.Array:
    return jnp.sin(solve(A).Q).sum()


def log_volume(A: jax.Array) -> jax.Array:
    return solve(A).inscribed.log_volume.sum()


def cells(A: jax.Array) -> list[str]:
    functions = [jax.jit(solve), *(jax.jit(jax.value_and_grad(f)) for f in (general, log_volume))]
    first, (forward, *gradients) = in_turns(*(functools.partial(f, A) for f in functions))
    return [
        *(f"{t / forward:.2f}" for t in gradients),
        f"{first[1]:.1f} s",
    ]


if __name__ == "__main__":
    print_header("Input", "dtype", "Function of `Q`", "`log_volume`", "First gradient")
    for dtype in ("float64", "float32"):
        for name, (*batch, d) in SHAPES.items():
            rows = gaussian(math.prod(batch), d).reshape(*batch, d)
            print_row(name, dtype, *cells(jnp.asarray(rows, dtype)))
