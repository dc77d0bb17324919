"""Time the paper's methods against the default, and plot their cost against the width."""

import argparse
import pathlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from baseline import gap
from cases import gaussian, heavy_tailed
from timing import once, print_header, print_row, require, warm

import jaxjohn
from jaxjohn._core.certificate import certify
from jaxjohn._core.method import Problem
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn.paper._multiplicative import BlockStart, Iterates, Multiplicative
from jaxjohn.paper._sketches import Slabs

DOCS = pathlib.Path(__file__).parent.parent / "docs"
KEY = jax.random.key(0)
METHODS = [jaxjohn.FixedPoint(), jaxjohn.LazyUpdates(), jaxjohn.WorkingSet()]
# The rows, and the values of eps at which all methods are timed.
INPUTS = {
    "Gaussian 100,000 x 20": (lambda: gaussian(100_000, 20), [0.2, 0.01]),
    "Student 50,000 x 128": (lambda: heavy_tailed(50_000, 128), [0.2, 0.01]),
    "Gaussian 200,000 x 512": (lambda: gaussian(200_000, 512), [0.2]),
}


def measure(A: jax.Array, method: object, eps: float) -> float:
    """The time of a compiled solve, whose gap NumPy checks."""
    run = jax.jit(lambda A: jaxjohn.solve(A, KEY, eps=eps, method=method)).lower(A).compile()
    seconds, solution = once(lambda: run(A))
    if seconds < 0.5:
        seconds = warm(lambda: run(A))
    found = gap(np.asarray(A, float), solution.weights)
    require(found <= eps, f"{method} stopped at a gap of {found:.1e}.")
    return seconds


def cost_against_width() -> None:
    """A fixed number of iterations of each method, without the certificate that ends them."""
    widths, costs = [64, 128, 256, 512, 1024, 2048], []
    for d in widths:
        n = max(100_000, 64 * d)
        A = jax.random.normal(KEY, (n, d))
        costs.append([iteration_seconds(A, method) / n for method in METHODS[:2]])
    figure, panel = plt.subplots(figsize=(5.5, 3.6), layout="tight")
    panel.loglog(widths, 1e6 * np.array(costs), "o-", label=["exact iteration", "lazy round"])
    panel.set_xticks(widths, map(str, widths))
    panel.set(xlabel="columns d", ylabel="microseconds for each row")
    panel.tick_params(axis="x", which="minor", bottom=False)
    panel.legend()
    figure.savefig(DOCS / "cost_against_width.png", dpi=90)


def iteration_seconds(A: jax.Array, method: Multiplicative) -> float:
    """From equal weights, with the sizes for an `eps` of 0.2. Lazy rounds include their reset."""
    (n, d), method = A.shape, method._with_sizes(*A.shape, 0.2)
    identity, weights, active = jnp.eye(d), jnp.full(n, d / n), jnp.ones(d, bool)

    def exact(A: jax.Array) -> jax.Array:
        problem = Problem(A, active, jnp.arange(d), 0.2, jnp.uint32(0))
        return certify(problem, dense_weighting(weights), jnp.float32(0.2))[1]

    def lazy(A: jax.Array) -> Iterates:
        slabs, start = Slabs(method.reset_width, jnp.int32(1)), jnp.log(weights)
        block = BlockStart(A, active, start, identity / d**0.5, identity, slabs, KEY)
        return method._cheap_iterations(
            block, Iterates(start, 0 * start, jnp.int32(0)), jnp.float32(0), 6
        )

    run = jax.jit(lazy if isinstance(method, jaxjohn.LazyUpdates) else exact).lower(A).compile()
    seconds, result = once(lambda: run(A))
    seconds = warm(lambda: run(A), 0.3) if seconds < 0.2 else seconds
    return seconds / int(getattr(result, "length", 1))


def methods() -> None:
    print_header("Input", "eps", *(f"`{type(x).__name__}`" for x in METHODS), "Exact over lazy")
    for title, (build, tolerances) in INPUTS.items():
        A = jnp.asarray(build(), jnp.float32)
        for eps in tolerances:
            times = [measure(A, method, eps) for method in METHODS]
            print_row(title, f"{eps}", *(f"{t:.3g} s" for t in times), f"{times[0] / times[1]:.1f}")


def leverage() -> None:
    A = jnp.asarray(gaussian(200_000, 512), jnp.float32)
    exact = warm(lambda: jaxjohn.leverage_scores(A))
    sketched = warm(lambda: jaxjohn.approx_leverage_scores(A, KEY, eps=0.5))
    ratio = jaxjohn.approx_leverage_scores(A, KEY, eps=0.5) / jaxjohn.leverage_scores(A)
    print_header("Leverage scores", "Exact", "eps = 0.5", "Speed-up", "Ratio to exact")
    times = [f"{exact:.2f} s", f"{sketched:.2f} s", f"{exact / sketched:.1f}"]
    print_row("Gaussian 200,000 x 512", *times, f"{ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    parts = {x.__name__: x for x in (leverage, methods, cost_against_width)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    for name in parser.parse_args().parts or parts:
        parts[name]()
