"""`enclose_stream` against `enclosing_ellipsoid`, with containment checked in NumPy."""

import numpy as np
import pytest
import scipy.sparse

from jaxjohn import Status, enclose_stream, enclosing_ellipsoid, solve_stream

pytestmark = pytest.mark.usefixtures("defaults")


def chunks_of(points):
    return lambda: iter(np.array_split(points, 7))


def reach(result, points):
    center, factor = (
        np.asarray(x, float) for x in (result.ellipsoid.center, result.ellipsoid.factor)
    )
    inside = np.linalg.lstsq(factor[:, factor.any(0)], (points - center).T)[0]
    return np.linalg.norm(inside, axis=0).max()


@pytest.mark.parametrize("shift", [0, [5e5, 5e6, 100]])
@pytest.mark.parametrize("fixed", [False, True])
def test_it_agrees_with_the_solve_in_memory(shift, fixed, rng):
    points = rng.standard_normal((20_000, 3)) * [1, 2, 3] + shift
    center = points[0] if fixed else None
    result, best = (
        enclose_stream(chunks_of(points), center=center),
        enclosing_ellipsoid(points, center=center),
    )
    assert result.converged and reach(result, points) <= 1 and result.passes <= 3
    assert result.ellipsoid.volume == pytest.approx(float(best.ellipsoid.volume), rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_flat_cloud_at_map_coordinates(rng):
    points = rng.standard_normal((20_000, 2)) @ rng.standard_normal((2, 3)) + [5e5, 5e6, 4e6]
    result = enclose_stream(points)
    assert result.converged and result.rank == 2 and result.ellipsoid.contains(points).all()


def test_sparse_rows_of_zeros_are_points(rng):
    points = (1 + rng.random((5000, 3))) * (rng.random((5000, 1)) < 0.999)
    result = enclose_stream(scipy.sparse.csr_array(points))
    assert not points.all() and result.converged and reach(result, points) <= 1
    assert result.passes <= solve_stream(points).passes + 1


def test_an_iterator_holds_every_point_after_one_pass(rng):
    points = rng.standard_normal((20_000, 3)) + 5e6
    with pytest.warns(RuntimeWarning, match="ONE_PASS"):
        result = enclose_stream(chunks_of(points)())
    assert result.status == Status.ONE_PASS and result.passes == 1 and reach(result, points) <= 1


def test_faults_are_named():
    with pytest.raises(ValueError, match="Row 3, in chunk 1"):
        enclose_stream([np.eye(3), np.full((2, 3), np.nan)])
    with pytest.raises(ValueError, match="center must have shape"):
        enclose_stream(np.eye(3), center=[0, 0])
    with pytest.raises(TypeError, match="enclose_stream"):
        enclosing_ellipsoid(chunks_of(np.eye(3)))
