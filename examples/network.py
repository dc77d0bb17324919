"""Find the links of a network that are worth measuring, and draw their weights to network.png.

Each town has an unknown level, such as a height or a clock's offset. A link measures the difference
between its two towns, with a variance that grows with its length. The John weights say how to share
out the measurements so that the levels are known best: they are a D-optimal design.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from matplotlib.collections import LineCollection
from scipy.spatial import Delaunay

import jaxjohn

rng = np.random.default_rng(0)
cities = rng.random((6, 2))
towns = np.vstack([rng.random((120, 2)), rng.normal(cities.repeat(30, axis=0), 0.05)])
triangles = Delaunay(towns).simplices
links = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
lengths = np.linalg.norm(towns[links[:, 0]] - towns[links[:, 1]], axis=1)

# A row for each link: the difference of its ends, over its standard deviation.
unit = scipy.sparse.eye_array(len(towns), format="csr")
A = scipy.sparse.diags_array(lengths**-0.5) @ (unit[links[:, 0]] - unit[links[:, 1]])

leverage = jaxjohn.leverage_scores(A)
solution = jaxjohn.solve_sparse(A)
solution.raise_for_status()
print(solution)
print(f"{np.count_nonzero(solution.weights > 0.01)} of {len(links)} links get a weight above 0.01")

figure, panels = plt.subplots(1, 2, figsize=(11, 5.2), layout="constrained")
titles = "Leverage, if all links are measured alike", "John weights: the best share for each link"
for panel, values, title in zip(panels, (leverage, solution.weights), titles, strict=True):
    panel.add_collection(LineCollection(towns[links], colors="0.88", linewidths=0.5))
    lines = LineCollection(towns[links], array=values, linewidths=2.8 * values, cmap="viridis_r")
    lines.set_clim(0, 1)
    panel.add_collection(lines)
    panel.scatter(*towns.T, s=5, color="black", zorder=3)
    panel.set(title=title, aspect="equal")
    panel.set_axis_off()
figure.colorbar(lines, ax=panels, shrink=0.7)
figure.savefig("network.png", dpi=80)
