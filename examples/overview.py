"""Draw the three problems that jaxjohn solves, side by side. Writes overview.png."""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import jaxjohn
from jaxjohn import plot

rng = np.random.default_rng(4)
figure, (around, inside, runs) = plt.subplots(1, 3, figsize=(10.5, 3.5), layout="constrained")

points = rng.standard_normal((80, 2)) @ [[1, 0.45], [0, 0.6]]
plot.points(points, jaxjohn.enclosing_ellipsoid(points), ax=around, fill=True)
around.set_title("The smallest ellipsoid\naround points")

angles = np.arange(6) + rng.random(6) / 2
A, b = np.c_[np.cos(angles), np.sin(angles)] @ [[0.7, 0], [-0.3, 1]], rng.uniform(1, 1.5, 6)
plot.polytope(A, b, jaxjohn.inscribed_ellipsoid(A, b), ax=inside, fill=True, color="C1")
inside.set_title("The largest ellipsoid\ninside a polytope")

grid = np.array(list(itertools.product(np.linspace(-1, 1, 11), repeat=2)))
x, y = (grid := grid[grid.sum(1) < 1.1]).T
design = jaxjohn.optimal_design(np.c_[x**0, x, y, x * x, x * y, y * y])
plot.design(grid, design, ax=runs, color="C2")
runs.set_title("The most informative settings\nfor an experiment")

for panel in figure.axes:
    panel.set(xticks=[], yticks=[], xlabel="", ylabel="")
figure.savefig("overview.png", dpi=90)
