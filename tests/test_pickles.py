"""What each release stored still loads, and what is stored now names no private module."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import assert_certified
from scipy.sparse import issparse
from stored import ROWS, leaves

import jaxjohn

OLD, SECOND, THIRD, FOURTH = (
    Path(__file__).parent / f"stored_by_{x}.pickle" for x in ("0_1_0", "c9ab375", "0_2_0", "0_3_0")
)
COVARIANCE, SAMPLES, SPARSE = (
    Path(__file__).parent / f"stored_{x}.pickle" for x in ("covariance", "samples", "sparse")
)
CLASSES = [x for x in map(vars(jaxjohn).get, jaxjohn.__all__) if isinstance(x, type)]
LATER = [jaxjohn.EnclosingStreamSolution, jaxjohn.RobustSolution, jaxjohn.RoundedPolytope]


def assert_same_leaves(value, stored):
    def dense(found):
        return [(path, x.toarray() if issparse(x) else x) for path, x in found]

    np.testing.assert_equal(dense(leaves(value)), dense(stored))


@pytest.fixture(params=[OLD, SECOND, THIRD, FOURTH], ids=lambda path: path.stem)
def loaded(request):
    return pickle.loads(request.param.read_bytes())


def test_every_class_has_been_stored():
    paths = OLD, SECOND, COVARIANCE, SAMPLES, SPARSE
    first, second, *newer = ({type(x) for x, _ in pickle.loads(p.read_bytes())} for p in paths)
    third = set().union(*newer)
    assert set(CLASSES) - first == set(LATER) | third and set(CLASSES) - second == third
    assert set(CLASSES) <= {type(x) for x, _ in pickle.loads(FOURTH.read_bytes())}


def test_a_stored_covariance_keeps_its_leaves_and_works():
    ((result, stored),) = pickle.loads(COVARIANCE.read_bytes())
    np.testing.assert_equal(leaves(result), stored)
    assert result.converged and (result.ellipsoid.contains(ROWS) != result.outliers).all()


def test_stored_samples_keep_their_leaves_and_work():
    ((samples, stored),) = pickle.loads(SAMPLES.read_bytes())
    np.testing.assert_equal(leaves(samples), stored)
    assert "CONVERGED, size=200" in repr(samples) and (samples.points @ ROWS.T <= 1).all()


def test_a_stored_sparse_solution_keeps_its_leaves_and_works():
    ((solution, stored),) = pickle.loads(SPARSE.read_bytes())
    assert_same_leaves(solution, stored)
    assert "CONVERGED" in repr(solution)
    np.testing.assert_allclose(solution.Q.toarray(), [[5, 3], [3, 5]], atol=1e-2)


def test_old_objects_keep_their_leaves(loaded):
    for value, stored in loaded:
        assert_same_leaves(value, stored)


def test_old_objects_work(loaded):
    by_class = {type(x): x for x, _ in reversed(loaded)}
    assert_certified(ROWS, by_class[jaxjohn.Solution])
    assert by_class[jaxjohn.Ellipsoid].volume == pytest.approx(2 * np.pi)
    assert by_class[jaxjohn.WorkingSet] == jaxjohn.WorkingSet(max_steps=7)
    statuses = [x for x, _ in loaded if isinstance(x, jaxjohn.Status)]
    assert len(statuses) >= 8 and statuses == list(jaxjohn.Status)[: len(statuses)]
    functions = [x for x, _ in loaded if inspect.isfunction(x)]
    assert functions and all(x is getattr(jaxjohn, x.__name__) for x in functions)


def test_the_second_releases_own_results_work():
    by_class = {type(x): x for x, _ in pickle.loads(SECOND.read_bytes())}
    streamed, robust, rounded = map(by_class.get, LATER)
    assert all(x.converged and "CONVERGED" in repr(x) for x in (streamed, robust, rounded))
    assert streamed.ellipsoid.contains(ROWS).all()
    assert robust.ellipsoid.contains(ROWS[robust.inliers]).all()
    assert (rounded.ellipsoid.support(ROWS) <= 1).all()
    assert by_class[jaxjohn.EnclosingSolution].ellipsoid.contains(ROWS + 5e6).all()


def test_a_stored_soft_ellipsoid_and_union_work():
    by_class = {type(x): x for x, _ in pickle.loads(FOURTH.read_bytes())}
    soft, union = by_class[jaxjohn.Ellipsoid], by_class[jaxjohn.EnclosingSolution]
    assert soft.volume == pytest.approx(np.pi * abs(np.linalg.det(soft.factor)))
    assert soft.contains(ROWS).sum() >= 2
    assert union.converged and union.ellipsoid.contains([[3, 0], [-3, -3]]).all()


@pytest.mark.slow
def test_an_old_pickle_loads_before_the_package_is_imported():
    code = f"import pickle; pickle.load(open({str(OLD)!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=OLD.parent.parent)


def test_new_pickles_name_the_public_path(loaded):
    for value, stored in loaded:
        data = pickle.dumps(value)
        assert_same_leaves(pickle.loads(data), stored)
        assert type(value) not in CLASSES or b"jaxjohn." not in data
    structures = [jax.tree.structure(x) for x, _ in loaded if type(x) in CLASSES]
    for kinds in (CLASSES, structures):
        data = pickle.dumps(kinds)
        assert pickle.loads(data) == kinds and b"jaxjohn." not in data


class Mine(jaxjohn.Ellipsoid):
    pass


def test_a_callers_subclass_pickles_by_its_own_name():
    assert type(pickle.loads(pickle.dumps(Mine([0], [[1]])))) is Mine
