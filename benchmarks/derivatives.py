"""Print what a gradient costs next to the solve itself, in float32."""

import functools
import math

import jax
import jax.numpy as jnp
from cases import gaussian
from timing import in_turns, print_header, print_row

import jaxjohn

SHAPES = {
    "100,000 x 20": (10**5, 20),
    "100,000 x 100": (10**5, 100),
    "4,096 of 64 x 3": (4096, 64, 3),
}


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
    print_header("Input", "Function of `Q`", "`log_volume`", "First gradient")
    for name, (*batch, d) in SHAPES.items():
        print_row(name, *cells(jnp.asarray(gaussian(math.prod(batch), d).reshape(*batch, d))))
