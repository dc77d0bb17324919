"""How far one ellipsoid reaches within another, and so whether it lies inside.

In coordinates where the outer one is the unit ball, the inner one is `a + B u` for `|u| <= 1`. Let
`B'B` have the eigenvalues `s`, and let `g` be `B'a` along its eigenvectors. Every `t` above all `s`
proves that

    |a + B u|^2 <= |a|^2 + t + sum(g^2 / (t - s)),

and the root of the secular equation `|g / (t - s)| = 1` makes that exact. A member is held as the
rows `[a, B]'`, of shape (..., 1 + m, d).
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.membership import Gauge
from jaxjohn._ellipsoid.roots import solve_secular
from jaxjohn._ellipsoid.stand_ins import valid_ellipsoid
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import accurate_matmul, extra_bits, roundoff, two_sum
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import rank


def squared_reach(members: Array) -> Array:
    """Return the largest `|a + B u|^2` of each member. Rounding can only make it larger."""
    a, B = members[..., :1, :], members[..., 1:, :]
    unit, identity = roundoff(a), jnp.eye(B.shape[-2], dtype=a.dtype)
    turn = lapack.eigh(matmul(B, B.mT))[1]
    turn -= matmul(turn, matmul(turn.mT, turn) - identity) / 2  # as in `nearest.axes_of`
    axes = matmul(turn.mT, B)
    gram = matmul(axes, axes.mT)
    # What the rotation has left off the diagonal is added to it, by Gershgorin's theorem.
    s = abs(gram).sum(-1)
    top, square = s.max(-1, keepdims=True), jnp.square(a).sum(-1)
    # A floor avoids the case of no root, in which `a` is at right angles to the longest axis.
    g = jnp.maximum(abs((axes * a).sum(-1)), unit * jnp.sqrt(top * (top + square)))
    t, divisor = solve_secular(g, top - s)
    bound = (square + top + t)[..., 0] + (g * (g / divisor)).sum(-1)
    return bound * (1 + reach_rounding(members))


def reach_rounding(members: Array) -> float:
    """Return the share that `squared_reach` adds for four sums of d terms, and a few products."""
    return roundoff(members) * (4 * math.sqrt(members.shape[-1]) + 4)


def rough_squared_reach(members: Array) -> Array:
    """Bound `squared_reach` by `|a|^2 + 2 |B'a| + |B'B|`, which is sharp for small members."""
    rows = members[..., 1:, None, :]
    products = jnp.square((rows * members[..., None, :, :]).sum(-1))
    square = jnp.square(members[..., 0, :]).sum(-1)
    bound = (
        square + 2 * jnp.sqrt(products[..., 0].sum(-1)) + jnp.sqrt(products[..., 1:].sum((-2, -1)))
    )
    return bound * (1 + 2 * reach_rounding(members))


def within(gauge: Gauge, centers: Array, factors: Array) -> tuple[Array, Array]:
    """Return n members in the coordinates of one `gauge`, and how far each may be from the truth.

    The coordinates are refined once with an accurate residual, so that they keep their digits even
    if the gauge is thin. Their error is twice the next refinement, plus what the residual's own
    rounding can do. A part off a flat hull is projected in some units, so it counts as well.
    """
    (n, d, m), (center, scale, shape, inverse) = factors.shape, gauge
    offsets, rest = two_sum(centers, -center)
    extends = (shape != 0).any(0)
    rows, rest = (
        jnp.where(extends, x / scale, 0).reshape(-1, d)
        for x in (
            jnp.concatenate([offsets[:, None], factors.mT], 1),
            jnp.pad(rest[:, None], ((0, 0), (0, m), (0, 0))),
        )
    )
    u, unit = matmul(rows, inverse), roundoff(rows)
    residual = rest - accurate_matmul(u, shape, less=rows)
    step = matmul(residual, inverse)
    left = residual - matmul(step, shape)
    later = matmul(left, inverse)
    off_hull = jnp.where(rank(shape, inverse) < extends.sum(), abs(left - matmul(later, shape)), 0)
    # The rows of the gauge's factor have norms below 2.
    terms = jnp.linalg.norm(abs(step) + 2.0 ** (1 - extra_bits(u)) * abs(u), axis=1, keepdims=True)

    def of_members(errors: Array) -> Array:
        """Bound each coordinate of `a + B u`, from these `errors` of the rows."""
        errors = errors.reshape(n, 1 + m, -1)
        return abs(errors[:, 0]) + jnp.linalg.norm(errors[:, 1:], axis=1)

    moves = 2 * of_members(later) + matmul(of_members(off_hull + 2 * unit * terms), abs(inverse))
    return (u + step).reshape(n, 1 + m, -1), jnp.linalg.norm(moves, axis=1)


def tips(centers: Array, factors: Array) -> Array:
    """Return the 2 m points `c +- F e_j` of each member, which span what the member does."""
    return centers[..., None, :] + jnp.concatenate([factors.mT, -factors.mT], -2)


def contains(center: Array, factor: Array, other_center: Array, other_factor: Array) -> Array:
    """Tell whether the other ellipsoid is proved to lie inside, or has the very same arrays."""
    center, factor, valid = valid_ellipsoid(*lax.stop_gradient((center, factor)))
    *other, other_valid = valid_ellipsoid(*lax.stop_gradient((other_center, other_factor)))
    gauge = Gauge.of(center, factor)
    # This also asks whether the other one keeps to the hull of a flat one.
    near = (gauge.squares(tips(*other)) < 2).all(-1)

    def coordinates(*parts: Array) -> tuple[Array, Array]:
        members, error = within(Gauge(*parts[:4]), parts[4][None], parts[5][None])
        return members[0], error[0]

    signature = "(i,d),(i,d),(k,d),(d,k),(d),(d,m)->(r,k),()"
    members, error = jnp.vectorize(coordinates, signature=signature)(*gauge, *other)
    reach = jnp.sqrt(squared_reach(jnp.where(near[..., None, None], members, 0))) + error
    same = (center == other[0]).all(-1) & (factor.shape[-1] == other[1].shape[-1])
    same &= (factor[..., : other[1].shape[-1]] == other[1][..., : factor.shape[-1]]).all((-2, -1))
    return valid & other_valid & (same | (near & (reach <= 1)))
