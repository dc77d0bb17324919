"""Time `optimal_design` for each of its criteria."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from cases import gaussian, quadratic_design
from timing import in_turns, print_header, print_row, require

import jaxjohn

jax.config.update("jax_enable_x64", True)


def cells(candidates: np.ndarray) -> list[str]:
    F = jnp.asarray(candidates)
    runs = [functools.partial(jaxjohn.optimal_design, F, criterion=c) for c in "DAI"]
    first, times = in_turns(*runs)
    require(all(run().efficiency >= 0.999999 for run in runs), "A design did not converge.")
    return [f"{max(first):.1f} s", *(f"{1e3 * time:.0f} ms" for time in times)]


if __name__ == "__main__":
    print_header("Candidates", "Slowest first call", "D, warm", "A, warm", "I, warm")
    print_row("Quadratic model 59,049 x 21", *cells(quadratic_design(9, 5)))
    print_row("Gaussian 100,000 x 10", *cells(gaussian(10**5, 10)))
