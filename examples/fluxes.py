"""Sample the steady states of a small reaction network, and draw them to fluxes.png.

The fluxes obey `S v = 0` and bounds of very different widths, so their polytope is flat and thin.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxjohn

METABOLITES, REACTIONS = 12, 24
rng = np.random.default_rng(0)
S = rng.integers(-2, 3, (METABOLITES, REACTIONS)) * (rng.random((METABOLITES, REACTIONS)) < 0.3)
widths = np.where(np.arange(REACTIONS) < 8, 0.01, 100)
bounds = np.column_stack([np.where(np.arange(REACTIONS) % 3, -widths, 0), widths])

rounded = jaxjohn.round_polytope(A_eq=S, b_eq=np.zeros(METABOLITES), bounds=bounds)
samples = jaxjohn.sample_polytope(rounded, jax.random.key(0), 4000)
samples.raise_for_status()
fluxes = samples.points
print(rounded, samples, sep="\n")
print(f"the largest imbalance of any sample is {abs(fluxes @ S.T).max():.0e}")

wide, other = np.argsort(-fluxes.std(0))[[0, 3]]
figure, (pair, marginal, trace) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
pair.scatter(fluxes[:, wide], fluxes[:, other], s=3, alpha=0.5)
pair.set(title="4,000 steady states", xlabel=f"flux {wide}", ylabel=f"flux {other}")
marginal.hist(fluxes[:, wide], bins=30)
marginal.set(title=f"worth {samples.ess[wide]:,.0f} independent ones", xlabel=f"flux {wide}")
trace.plot(samples.by_chain[:3, :100, wide].T, linewidth=0.8)
trace.set(title=f"three of the chains; R-hat {samples.r_hat[wide]:.3f}", xlabel="draw")
figure.savefig("fluxes.png", dpi=80)
