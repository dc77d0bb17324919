"""Inputs of the kinds that users bring."""

import numpy as np
from sklearn.datasets import load_digits, load_sample_image


def gaussian(n: int, d: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((n, d))


def heavy_tailed(n: int, d: int) -> np.ndarray:
    """Multivariate Student rows with 5 degrees of freedom."""
    return gaussian(n, d) * np.random.default_rng(2).gamma(2.5, 0.4, (n, 1)) ** -0.5


def quadratic_design(levels: int, factors: int) -> np.ndarray:
    points = np.indices([levels] * factors).reshape(factors, -1).T * 2 / (levels - 1) - 1
    first, second = np.triu_indices(factors + 1)
    return _lift(points)[:, first] * _lift(points)[:, second]


def digit_images() -> np.ndarray:
    """Without the blank pixels, because the baseline needs full rank."""
    images = load_digits().data
    return _lift(images[:, images.any(0)])


def photo_patches() -> np.ndarray:
    """Every 3 x 3 patch of a colour photograph."""
    photo = load_sample_image("china.jpg") / 255
    height, width = photo.shape[0] - 2, photo.shape[1] - 2
    shifted = [photo[i : i + height, j : j + width] for i in range(3) for j in range(3)]
    return _lift(np.concatenate(shifted, axis=2).reshape(-1, 27))


def _lift(points: np.ndarray) -> np.ndarray:
    return np.insert(points, 0, 1, axis=1)


CASES = {
    "Gaussian 8 x 2": lambda: gaussian(8, 2),
    "Gaussian 1,000 x 10": lambda: gaussian(10**3, 10),
    "Gaussian 1,000,000 x 20": lambda: gaussian(10**6, 20),
    "Gaussian 100,000 x 100": lambda: gaussian(10**5, 100),
    "Student 100,000 x 100": lambda: heavy_tailed(10**5, 100),
    "Quadratic design 161,051 x 21": lambda: quadratic_design(11, 5),
    "Digits 1,797 x 62": digit_images,
    "Photo patches 271,150 x 28": photo_patches,
    "Polynomial design 2,001 x 9": lambda: np.vander(np.linspace(-1, 1, 2001), 9),
}
