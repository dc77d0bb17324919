"""Everyday mistakes get a message that names their cause, and tables and Flax just work."""

import importlib.metadata
import subprocess
import sys

import chex
import numpy as np
import pandas
import pytest

import jaxjohn
from jaxjohn import enclosing_ellipsoid

X = np.random.default_rng(0).standard_normal((50, 2))
TABLE = pandas.DataFrame(X, columns=["x", "y"])


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda: enclosing_ellipsoid(TABLE.assign(species="a")), "column 'species'"),
        (lambda: jaxjohn.solve(TABLE.assign(when=pandas.Timestamp(0))), "'when' holds dates"),
        (lambda: enclosing_ellipsoid(TABLE.x), "one-dimensional"),
        (lambda: jaxjohn.solve(X, np.ones(50)), "inscribed_ellipsoid"),
        (lambda: jaxjohn.solve(X, 1e-3), "eps=0.001"),
        (lambda: jaxjohn.exact_design(X, 8, 7), r"jax.random.key\(7\)"),
        (lambda: jaxjohn.inscribed_ellipsoid(X.T, np.ones(50)), "transposed"),
        (lambda: jaxjohn.Ellipsoid([0], [[1]]).sample(100), "key comes first"),
    ],
)
def test_mistakes(mistake, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        mistake()


def test_a_transposed_cloud_warns():
    with pytest.warns(UserWarning, match="transpose") as caught:
        enclosing_ellipsoid(X[:20].T)
    assert caught[0].filename == __file__


def test_missing_values_are_nan():
    table = TABLE.convert_dtypes().mask(TABLE > 1.5)
    found = enclosing_ellipsoid(table, mask=table.notna().all(axis=1))
    expected = enclosing_ellipsoid(X[(X <= 1.5).all(1)])
    np.testing.assert_allclose(found.ellipsoid.factor, expected.ellipsoid.factor, atol=1e-5)


def test_the_version_is_the_packages():
    assert jaxjohn.__version__ == importlib.metadata.version("jaxjohn")


def test_flax_stores_and_restores_results():
    from flax import serialization

    stored, other = enclosing_ellipsoid(X), enclosing_ellipsoid(2 * X)
    restored = serialization.from_bytes({"fit": other}, serialization.to_bytes({"fit": stored}))
    chex.assert_trees_all_equal(restored["fit"], stored)
    assert restored["fit"].ellipsoid.volume == stored.ellipsoid.volume


@pytest.mark.slow
def test_flax_may_be_imported_after_a_result_is_made():
    code = (
        "import jaxjohn; made = jaxjohn.Ellipsoid([0], [[1]]); from flax import serialization\n"
        "assert list(serialization.to_state_dict(made)) == ['center', 'factor']"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
