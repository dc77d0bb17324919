"""`jaxjohn.plot`, judged by the coordinates of what it draws."""

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from matplotlib.colors import to_rgba
from reference import grid, quadratic_model
from scipy.spatial import ConvexHull

import jaxjohn
from jaxjohn import Ellipsoid, plot

BOX = np.vstack([np.eye(4), -np.eye(4)])


@pytest.fixture(autouse=True)
def _figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def test_points_with_their_contacts_and_a_shadow(rng):
    points, given = rng.standard_normal((30, 4)), plt.subplots()[1]
    result = jaxjohn.enclosing_ellipsoid(points)
    ax = plot.points(points, result, ax=given, dims=(3, 1))
    assert ax is given and ax.get_xlabel() == "$x_{3}$"
    contacts = labelled(ax, "contacts").get_offsets()
    np.testing.assert_array_equal(contacts, points[result.weights > 1e-4][:, [3, 1]])
    shadow = result.ellipsoid.affine(np.eye(4)[[3, 1]])
    np.testing.assert_allclose(shadow.squared_mahalanobis(ax.lines[0].get_xydata()), 1)
    assert plot.points(points, result, dims=(0, 1, 2)).name == "3d"


def test_outliers_are_crossed_and_lie_outside_the_rule(rng):
    points = rng.standard_normal((50, 2)) + 9 * (np.arange(50) < 5)[:, None]
    result = jaxjohn.robust_covariance(points)
    ax = plot.points(points, result)
    np.testing.assert_array_equal(labelled(ax, "outliers").get_offsets(), points[result.outliers])
    np.testing.assert_allclose(result.ellipsoid.squared_mahalanobis(ax.lines[0].get_xydata()), 1)


def test_the_shadows_of_a_polytope(rng):
    change = rng.standard_normal((4, 4))
    A, b, corners = BOX @ np.linalg.inv(change), np.ones(8), grid(2, 4) @ change.T
    result = jaxjohn.inscribed_ellipsoid(A, b)
    ax = plot.polytope(A, b, result)
    outline = labelled(ax, "polytope").get_xy()
    assert ConvexHull(outline).volume == pytest.approx(ConvexHull(corners[:, :2]).volume)
    expected = np.sort((BOX @ change.T)[:, 0])
    np.testing.assert_allclose(
        np.sort(labelled(ax, "contacts").get_offsets()[:, 0]), expected, atol=1e-5
    )
    ax = plot.polytope(A, b, result, dims=(0, 1, 2))
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_paths()) == 12  # a rhombic dodecahedron


def test_both_ellipsoids_of_solve():
    A = np.array([[1, 1], [1, -1]])
    solution = jaxjohn.solve(A)
    outline = labelled(plot.polytope(A, 1, solution), "polytope").get_xy()
    np.testing.assert_allclose(np.abs(outline).sum(1), 1)
    slabs = np.r_[np.eye(3), [[0.5, 0.6, 0.5]]]  # with faces of three to five corners
    assert np.abs(plot.polytope(slabs, 1, jaxjohn.solve(slabs)).get_w_lims()).max() < 1.5
    assert len(labelled(plot.points(A, solution), "contacts").get_offsets()) == 4


def test_a_batch_with_a_flat_and_a_failed_member():
    batch = Ellipsoid(np.zeros((3, 2)), [np.eye(2), [[1, 0], [2, 0]], np.full((2, 2), np.nan)])
    circle, segment = plot.ellipsoid(batch, color="red").lines
    assert circle.get_color() == "red"
    np.testing.assert_allclose(segment.get_ydata(), 2 * segment.get_xdata(), atol=1e-12)


def test_designs():
    settings = grid(3, 2)
    result = jaxjohn.optimal_design(quadratic_model(settings))
    labels = sorted(text.get_text() for text in plot.design(settings, result).texts)
    assert labels == ["10%"] + ["15%"] * 4 + ["8%"] * 4
    np.testing.assert_array_equal(
        plot.design(np.arange(9), result).lines[1].get_ydata(), result.weights
    )


def test_what_cannot_be_drawn():
    with pytest.warns(RuntimeWarning):
        empty = jaxjohn.inscribed_ellipsoid(BOX, -np.ones(8))
    with pytest.raises(ValueError, match="NO_INTERIOR"):
        plot.polytope(BOX, -np.ones(8), empty)
    with pytest.raises(ValueError, match="one row for each"):
        plot.points(BOX[1:], empty)
    for dims in [(0, 0), (0, 4), (1,), (0, 1, 2)]:
        with pytest.raises(ValueError, match="dims must name 2 of the 4"):
            plot.ellipsoid(empty.ellipsoid, dims=dims, ax=plt.subplots()[1])


def test_styles_behave_as_in_matplotlib(rng):
    table = pandas.DataFrame(rng.standard_normal((30, 2)), columns=["length", "depth"])
    result, ax = (
        jaxjohn.enclosing_ellipsoid(table),
        plt.subplots(1, 2, sharex=True, sharey=True)[1][0],
    )
    plot.ellipsoid(Ellipsoid(np.zeros((2, 2)), [np.eye(2)] * 2), ax=ax, label="pair")
    plot.points(table, result, ax=ax, label="group", fill=True)
    plot.ellipsoid(result.ellipsoid, ax=ax, c="r", facecolor="b")
    plot.points(table, result, ax=ax, c=table.depth, label="_shaded")
    expected = ["C0", "C0", "C1", "r", "C2"]
    assert [to_rgba(line.get_color()) for line in ax.lines] == [to_rgba(x) for x in expected]
    assert [patch.get_facecolor() for patch in ax.patches] == [to_rgba("C1", 0.2), to_rgba("b")]
    assert ax.get_legend_handles_labels()[1] == ["pair", "group"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("length", "depth")
