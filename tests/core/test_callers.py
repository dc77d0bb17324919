"""Every entry point under `shard_map`, symbolic export, strict promotion and transfer guards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import assert_close, assert_exports, flat

import jaxjohn
from jaxjohn import Ellipsoid

KEY = jax.random.key(0)
SIZES = {"sketch_width": 2, "sample_size": 9, "reset_width": 9}
pytestmark = pytest.mark.usefixtures("defaults")


def operations(X):
    e = Ellipsoid(X[0] / 99, X[:3])
    images = (
        e.affine(X[:2], X[0, :2]),
        e.polar(),
        e.inflated(0.5),
        e.scaled(2),
        e.project(X),
        e.bounds,
    )
    made = Ellipsoid.from_covariance(X[1], e.matrix), Ellipsoid.from_matrix(X[1], e.matrix)
    images += (*made, e.distance(X), e.signed_distance(X), e.touching_scale(made[0]))
    return e.matrix, e.volume, e.axes, e.squared_mahalanobis(X), e.support(X), e.sample(KEY), images


def pairs(X):
    e, wide = Ellipsoid(X[0] / 99, X[:3]), Ellipsoid(X[1] / 99, X[3:9].T)
    far = wide.affine(jnp.eye(3), jnp.full(3, 9.0))
    return (
        e.distance(far),
        e.outer_sum(wide),
        e.outer_intersection(wide),
        jnp.float32(wide.contains(e)),
    )


def union(X):
    return jaxjohn.enclosing_ellipsoid(Ellipsoid(X[:5], X[5:].reshape(5, 3, 3))).ellipsoid


SOLVERS = {
    "solve": lambda X: jaxjohn.solve(jnp.tile(X, 3) + jnp.eye(20, 9)).inscribed,
    "lazy": lambda X: jaxjohn.solve(X, KEY, method=jaxjohn.LazyUpdates(reset_width=2)).gap,
    "paper": lambda X: jaxjohn.paper.john_ellipsoid(X, KEY, blocks=2, rounds=2, **SIZES),
    "cloud": lambda X: jaxjohn.enclosing_ellipsoid(X).ellipsoid,
    "robust": lambda X: jaxjohn.robust_ellipsoid(X).distances,
    "polytope": lambda X: jaxjohn.inscribed_ellipsoid(X, jnp.ones(20)).ellipsoid,
    "design": lambda X: jaxjohn.optimal_design(X, criterion="I", max_weight=0.2).information,
    "runs": lambda X: jaxjohn.exact_design(X, 5, KEY, earlier=X[:2]).information,
    "scores": lambda X: (jaxjohn.lewis_weights(X, 1), jaxjohn.leverage_scores(X)),
    "operations": operations,
    "pairs": pairs,
    "union": union,
}


def gradient_of(name):
    return jax.grad(lambda X: flat(jax.vmap(SOLVERS[name])(X)).sum())


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.cpu
def test_gradients_trace_inside_shard_map_with_strict_promotion(name):
    function = gradient_of(name) if name != "lazy" else jax.vmap(SOLVERS[name])
    mesh, spec = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("b", "other")), jax.P("b")
    sharded = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
    with jax.numpy_rank_promotion("raise"):
        assert len(jax.eval_shape(sharded, np.ones((4, 20, 3), np.float32))) == 4


@pytest.mark.cpu
def test_a_data_parallel_loss_has_the_gradient_of_the_whole_batch(rng):
    def loss(shift, X):
        clouds = jax.vmap(jaxjohn.enclosing_ellipsoid)(X * shift)
        return clouds.ellipsoid.log_volume.mean()

    mesh = jax.sharding.Mesh(jax.devices(), ("b",))
    parallel = jax.shard_map(
        lambda *args: jax.lax.pmean(loss(*args), "b"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("b")),
        out_specs=jax.P(),
    )
    scale = np.float32([1, 2, 4])
    assert_close(
        jax.jit(jax.grad(parallel))(scale, rng.standard_normal((8, 20, 3))), 1 / scale, 1e-4
    )


@pytest.mark.parametrize("name", ["cloud", "polytope", "scores", "operations"])
@pytest.mark.slow
def test_gradients_export_with_a_symbolic_batch(name, rng):
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), 20, 3), np.float32)
    exported = jax.export.export(jax.jit(gradient_of(name)))(shape)
    assert exported.out_avals[0].shape == shape.shape
    if name == "operations":
        X = rng.standard_normal((3, 20, 3), np.float32)
        assert_close(exported.call(X)[:1], exported.call(X[:1]), 1e-4)


def test_a_symbolic_number_of_rows_says_to_pad():
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("n"), 3), np.float32)
    for solver in (jaxjohn.enclosing_ellipsoid, jaxjohn.optimal_design, jaxjohn.leverage_scores):
        with pytest.raises(ValueError, match="Pad it"):
            jax.export.export(jax.jit(solver))(shape)


def test_plain_calls_under_a_transfer_guard(rng):
    X, b = jax.device_put((rng.standard_normal((20, 3), np.float32), np.ones(20, np.float32)))
    with jax.transfer_guard("disallow"):
        results = [jaxjohn.enclosing_ellipsoid(X), jaxjohn.inscribed_ellipsoid(X, b)]
        flags = [*(result.converged for result in results), results[0].ellipsoid.contains(X)]
        flags.append(results[0].ellipsoid.inflated(1).contains(results[1].ellipsoid.center))
    assert flat(flags).all()


@pytest.mark.slow
def test_the_gradients_of_operations_export_at_full_precision():
    assert_exports(gradient_of("operations"), (2, 20, 3))
