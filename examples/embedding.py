"""Train a small network to pack each digit's images into a small ellipse of the plane.

Every step solves ten ellipses under `vmap`, each started from its weights of the step before.
Data: E. Alpaydin and C. Kaynak's optical digits, as shipped with scikit-learn.
Writes embedding.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxjohn

pixels, labels = load_digits(return_X_y=True)
counts = np.bincount(labels)
present = np.arange(counts.max()) < counts[:, None]
images = np.zeros((*present.shape, 64), np.float32)  # one padded stack for each digit
images[present] = pixels[np.argsort(labels, kind="stable")] / 16 - 0.3
places = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(10) * np.pi / 5])
optimiser = optax.adam(optax.cosine_decay_schedule(2e-2, 1000))


def embed(layers):
    """Each digit's centre, and its points around that centre, with zero rows as padding."""
    points = jnp.tanh(images @ layers[0]) @ layers[1]
    centres = points.mean(1, where=present[..., None])
    return centres, jnp.where(present[..., None], points - centres[:, None], 0)


def loss(layers, weights):
    """The ellipses' mean area, with each centre tied to its own place on a ring."""
    centres, offsets = embed(layers)
    solutions = jax.vmap(lambda A, w: jaxjohn.solve(A, initial_weights=w))(offsets, weights)
    return solutions.enclosing.volume.mean() + jnp.square(centres - places).sum(), solutions


def step(state, _):
    layers, optimiser_state, weights = state
    (value, solutions), gradient = jax.value_and_grad(loss, has_aux=True)(layers, weights)
    updates, optimiser_state = optimiser.update(gradient, optimiser_state)
    state = (optax.apply_updates(layers, updates), optimiser_state, solutions.weights)
    return state, (value, embed(layers), solutions.enclosing)


first, second = jax.random.split(jax.random.key(0))
layers = [jax.random.normal(first, (64, 32)) / 8, jax.random.normal(second, (32, 2)) / 6]
start = (layers, optimiser.init(layers), jnp.asarray(present, jnp.float32))
_, (losses, (centres, offsets), ellipses) = jax.lax.scan(step, start, length=1000)
print(f"loss {losses[0]:.2f} -> {losses[-1]:.3f}")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), layout="tight")
panels[0].semilogy(losses)
panels[0].set(xlabel="step", ylabel="loss")
angles = np.linspace(0, 2 * np.pi, 100)
circle = np.array([np.cos(angles), np.sin(angles)])
for panel, time, title in [(panels[1], 0, "before"), (panels[2], -1, "after")]:
    for digit, centre in enumerate(np.asarray(centres[time])):
        panel.scatter(*(centre + offsets[time, digit]).T, s=2)
        panel.plot(*(centre[:, None] + ellipses.factor[time, digit] @ circle), linewidth=1)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("embedding.png", dpi=90)
