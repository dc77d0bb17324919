"""Track a vehicle whose pushes and sensor errors are bounded. Writes tracking.png.

The state is a position and a velocity in the plane. An ellipsoid holds every state that is still
possible, so the vehicle is certain to be inside it.
"""

import jax
import jax.numpy as jnp

from jaxjohn import Ellipsoid, plot

STEPS, eye, origin = 40, jnp.eye(2), jnp.zeros(4)
motion = jnp.block([[eye, eye], [0 * eye, eye]])
pushes = Ellipsoid(origin, 0.08 * jnp.vstack([eye / 2, eye]))  # flat: two forces move four numbers
# The sensor reads the position to within 0.5. It says nothing of the velocity, which is below 50.
errors, unseen = Ellipsoid(origin[:2], 0.5 * eye), jnp.diag(jnp.array([0.505, 0.505, 400, 400]))


def predicted(possible):
    return possible.affine(motion).outer_sum(pushes)


def step(known, key):
    (state, possible), (push, error) = known, jax.random.split(key)
    state = motion @ state + pushes.sample(push)
    reading = origin.at[:2].set(state[:2] + errors.sample(error))
    possible = predicted(possible).outer_intersection(Ellipsoid(reading, unseen))
    return (state, possible), (state, possible)


start = jnp.array([0, 0, 1, 0.3]), Ellipsoid(origin, 2 * jnp.eye(4))
states, sets = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), STEPS))[1]
unobserved = jax.lax.fori_loop(0, STEPS, lambda _, possible: predicted(possible), start[1])

places = sets.affine(jnp.eye(2, 4))
widths, blind = places.axes.lengths[:, 0], unobserved.affine(jnp.eye(2, 4)).axes.lengths[0]
print("The vehicle is always inside:", sets.contains(states).all())
print(f"Its last position is known to within {widths[-1]:.2f}, and without readings {blind:.0f}.")

ax = plot.ellipsoid(places, fill=True, linewidth=0.7)
ax.plot(*states[:, :2].T, "k.-")
ax.figure.savefig("tracking.png", dpi=90)
