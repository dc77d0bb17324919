"""Find the 8 x 8 digit images that span the whole collection, with a certificate.

The images are the rows. Three pixels are blank in all of them, so the rank is 61 and not 64.
Data: E. Alpaydin and C. Kaynak's optical digits, as shipped with scikit-learn.
"""

import jax
import numpy as np
from sklearn.datasets import load_digits

import jaxjohn

images = load_digits().data
solution = jaxjohn.solve(images, jax.random.key(0))
solution.raise_for_status()
print(solution)

weights = np.asarray(solution.weights, float)
print(f"{np.count_nonzero(weights)} of {len(images)} images hold all the weight")
print(f"every image inside the enclosing ellipsoid: {solution.enclosing.contains(images).all()}")
print(f"its volume is within a factor {(1 + solution.gap) ** (solution.rank / 2):.4f} of the least")

scores = np.einsum("ij,ij->i", images @ np.linalg.pinv(images.T * weights @ images), images)
print(f"the gap, recomputed in NumPy: {scores.max() - 1:.1e}")
