"""Time the gradient of `enclosing_ellipsoid` against cvxpylayers with Moreau."""

from collections.abc import Callable

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cases import gaussian
from cvxpylayers.jax import CvxpyLayer
from timing import once, print_header, print_row, require, warm

import jaxjohn

jax.config.update("jax_enable_x64", True)


def our_loss(clouds: jax.Array) -> jax.Array:
    factors = jax.vmap(jaxjohn.enclosing_ellipsoid)(clouds).ellipsoid.factor
    return jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum()


def their_loss(n: int, d: int) -> Callable[[jax.Array], jax.Array]:
    """The ellipsoid is `|L x + shift| <= 1` for a triangular `L`. A `log_det` does not run."""
    points, entries = cvxpy.Parameter((n, d)), cvxpy.Variable(d * (d + 1) // 2)
    triangle, shift = cvxpy.vec_to_upper_tri(entries), cvxpy.Variable((1, d))
    inside = cvxpy.norm(points @ triangle + np.ones((n, 1)) @ shift, axis=1) <= 1
    diagonal = np.flatnonzero(np.equal(*np.triu_indices(d)))
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(cvxpy.log(entries[diagonal]))), [inside])
    layer = CvxpyLayer(problem, parameters=[points], variables=[entries], solver="MOREAU")
    return lambda clouds: -jnp.log(layer(clouds)[0][:, diagonal]).sum()


def layer_cells(size: int, n: int, d: int) -> list[str]:
    clouds = jnp.asarray(gaussian(size * n, d).reshape(size, n, d))
    ours, theirs = (jax.jit(jax.value_and_grad(loss)) for loss in (our_loss, their_loss(n, d)))
    first, (value, gradient) = once(lambda: ours(clouds))
    their_value, their_gradient = theirs(clouds)
    require(abs(value - their_value) < 1e-4 * size, "The volumes differ.")
    errors = jnp.linalg.norm(gradient - their_gradient, axis=(1, 2))
    difference = jnp.median(errors / jnp.linalg.norm(gradient, axis=(1, 2)))
    require(difference < 1e-2, f"The gradients differ by {difference:.0e}.")
    time, their_time = warm(lambda: ours(clouds)), once(lambda: theirs(clouds))[0]
    times = [f"{first:.1f} s", f"{1e3 * time:.1f} ms", f"{1e3 * their_time:,.0f} ms"]
    return [*times, f"{their_time / time:.0f}"]


if __name__ == "__main__":
    print_header("Batch", "First call", "Warm", "cvxpylayers", "Speed-up")
    for size, n, d in [(256, 64, 3), (32, 256, 8)]:
        print_row(f"{size} of {n} x {d}", *layer_cells(size, n, d))
