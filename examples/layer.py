"""Train an Equinox model through a soft ellipsoid: masks, warm starts, devices and a checkpoint.

Each of 16 classes has a ragged set of inputs. The model learns to map every class into a small
ellipse of its own. To try several devices on a CPU, set `JAX_NUM_CPU_DEVICES=4`.
"""

import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxjohn

CLASSES, MOST, FLOOR = 16, 24, 0.05
rng = np.random.default_rng(0)
inputs = rng.normal(size=(CLASSES, 1, 8)) + 0.3 * rng.normal(size=(CLASSES, MOST, 8))
mask = np.arange(MOST) < rng.integers(8, MOST + 1, (CLASSES, 1))
targets = np.indices((4, 4)).reshape(2, -1).T - 1.5

model = eqx.nn.MLP(8, 2, 64, 2, key=jax.random.key(0))
parameters, structure = eqx.partition(model, eqx.is_array)
optimiser = optax.adam(3e-3)
mesh = jax.sharding.Mesh(jax.devices(), ("classes",))


def class_loss(parameters, inputs, mask, target, weights):
    points = jax.vmap(eqx.combine(parameters, structure))(inputs)
    # The farther half of a class gets a gradient. The floor leaves little to gain by flattening.
    soft = {"outside": 0.5, "min_radius": FLOOR}
    fit = jaxjohn.enclosing_ellipsoid(points, mask=mask, initial_weights=weights, **soft)
    found = jnp.isfinite(fit.gap)
    center = jnp.where(found, fit.ellipsoid.center, target)
    size = jnp.where(found, fit.ellipsoid.log_volume, 0)
    return size + 4 * jnp.square(center - target).sum(), fit


@jax.shard_map(
    mesh=mesh, in_specs=(jax.P(), jax.P("classes")), out_specs=(jax.P(), jax.P("classes"))
)
def batch_loss(parameters, batch):
    losses, fits = jax.vmap(class_loss, (None, 0, 0, 0, 0))(parameters, *batch)
    return jax.lax.pmean(losses.mean(), "classes"), fits


@jax.jit
def train(parameters, weights):
    def step(state, _):
        parameters, moments, weights = state
        gradient_of = jax.value_and_grad(batch_loss, has_aux=True)
        (loss, fits), gradient = gradient_of(parameters, (inputs, mask, targets, weights))
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(parameters, updates), moments, fits.weights), (loss, fits)

    start = parameters, optimiser.init(parameters), weights
    (parameters, _, _), (losses, fits) = jax.lax.scan(step, start, length=400)
    return parameters, losses, jax.tree.map(lambda x: x[-1], fits)


parameters, losses, fits = train(parameters, jnp.ones((CLASSES, MOST)))
floor = np.log(np.pi * FLOOR**2)
print(f"loss {losses[0]:.2f} -> {losses[-1]:.2f}, above its floor of {floor:.2f}; {fits}")

# A result is a pytree of arrays, so it goes into a checkpoint beside the parameters.
with tempfile.TemporaryDirectory() as folder:
    eqx.tree_serialise_leaves(Path(folder) / "state.eqx", (parameters, fits))
    _, restored = eqx.tree_deserialise_leaves(Path(folder) / "state.eqx", (parameters, fits))
print("restored:", restored)
