"""Time `vmap(inscribed_ellipsoid)` and its gradient, beside plain calls and cvxpylayers."""

from collections.abc import Callable

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from timing import once, print_header, print_row, require, warm

import jaxjohn

FEW = 128  # of each batch go to the slower solvers


def polytopes(size: int, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """A box, cut by random planes near a random point."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((size, n, d))
    A /= np.linalg.norm(A, axis=2, keepdims=True)
    b = (A * rng.uniform(-1, 1, (size, 1, d))).sum(2) + rng.uniform(0.2, 1.5, (size, n))
    A[:, : 2 * d], b[:, : 2 * d] = np.r_[np.eye(d), -np.eye(d)], 3
    return A.astype("f"), b.astype("f")


def our_loss(A: jax.Array, b: jax.Array) -> jax.Array:
    return jax.vmap(jaxjohn.inscribed_ellipsoid)(A, b).ellipsoid.log_volume.sum()


def their_loss(n: int, d: int) -> Callable[..., jax.Array]:
    """The factor is triangular, so that the volume is the product of its diagonal."""
    A, b = cvxpy.Parameter((n, d)), cvxpy.Parameter(n)
    entries, center = cvxpy.Variable(d * (d + 1) // 2), cvxpy.Variable(d)
    inside = cvxpy.norm(A @ cvxpy.vec_to_upper_tri(entries), axis=1) + A @ center <= b
    diagonal = np.flatnonzero(np.equal(*np.triu_indices(d)))
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(cvxpy.log(entries[diagonal]))), [inside])
    layer = CvxpyLayer(problem, parameters=[A, b], variables=[entries], solver="MOREAU")
    return lambda A, b: jnp.log(layer(A, b)[0][:, diagonal]).sum()


def cells(size: int, n: int, d: int) -> list[str]:
    A, b = polytopes(size, n, d)
    batch = jax.device_put((A, b))
    forward = jax.jit(jax.vmap(jaxjohn.inscribed_ellipsoid))
    backward = jax.jit(jax.grad(our_loss, (0, 1)))
    first, result = once(lambda: forward(*batch))
    require(result.converged.all(), f"No answer: {result}")
    times = [warm(lambda f=f: f(*batch)) / size for f in (forward, backward)]
    times.append(warm(lambda: list(map(jaxjohn.inscribed_ellipsoid, A[:FEW], b[:FEW]))) / FEW)
    gradient = np.asarray(backward(*batch)[1][:FEW])
    with jax.enable_x64(True):
        few, loss = [jnp.asarray(x[:FEW], float) for x in (A, b)], their_loss(n, d)
        theirs = loss, jax.grad(loss, (0, 1))
        times += [warm(lambda f=f: f(*few)) / FEW for f in theirs]
        error = np.linalg.norm(theirs[1](*few)[1] - gradient) / np.linalg.norm(gradient)
    require(error < 0.01, f"The gradients differ by {error:.1e}.")
    return [f"{first:.1f} s", *(f"{1e6 * x:,.0f} us" for x in times)]


if __name__ == "__main__":
    ours = "First call", "Solve", "With gradient", "Plain calls"
    print_header("Batch", *ours, "cvxpylayers", "With its gradient")
    for size, n, d in [(4096, 30, 3), (1024, 60, 7)]:
        print_row(f"{size:,} of {n} x {d}", *cells(size, n, d))
