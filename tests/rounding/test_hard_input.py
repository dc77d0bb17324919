"""Units, origins, large caps and rounded data, on generated polytopes with known answers."""

import contextlib

import networks
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxjohn import Status, round_polytope
from jaxjohn._rounding import cones, rounded
from jaxjohn._rounding.constraints import NoPolytope, make_constraints
from jaxjohn._rounding.elimination import dense_hull, eliminate
from jaxjohn._rounding.feasibility import feasible_point

pytestmark = pytest.mark.usefixtures("defaults")
seeds = st.integers(0, 10**6)


def with_rank(rank, *args, **problem):
    result = round_polytope(*args, **problem)
    assert result.converged and result.rank == rank
    return result


def cut_cube(rng):
    """Of rank 4, with one equality stated and one hidden. The last variable has only bounds."""
    inner, cuts, planes = rng.uniform(0.3, 0.7, 6), *np.split(rng.normal(size=(6, 6)), [4])
    cuts[:, 5] = planes[:, 4:] = 0
    A = np.r_[cuts, planes[1:], -planes[1:]]
    b = A @ inner + np.r_[rng.uniform(0.1, 0.5, 4), 0, 0]
    bounds = np.tile([0.0, 1], (6, 1))
    return {"A": A, "b": b, "A_eq": planes[:1], "b_eq": planes[:1] @ inner, "bounds": bounds}


@given(seeds)
def test_units_origins_and_scales_change_nothing(seed):
    problem = cut_cube(rng := np.random.default_rng(seed))
    unit, origin = 10 ** rng.uniform(-15, 15, 6), rng.choice([0, 0, 1e2, -1e4], 6)
    tame, wild = (
        with_rank(4, **p) for p in (problem, networks.disguised(problem, unit, origin, rng))
    )
    transform = wild.transform / unit[:, None]
    np.testing.assert_allclose(wild.shift / unit - origin, tame.shift, atol=1e-5)
    np.testing.assert_allclose(
        transform @ transform.T, tame.transform @ tame.transform.T, atol=1e-5
    )


@given(seeds)
def test_a_box_in_physical_units(seed):
    rng = np.random.default_rng(seed)
    low = 10 ** rng.uniform(-20, 20, 2) * rng.choice([-1, 1], 2)
    box = np.c_[low, low + np.abs(low) * 10 ** rng.uniform(-9, 3, 2)]
    result, half = with_rank(2, bounds=box), np.ptp(box, axis=1) / 2
    np.testing.assert_allclose(np.linalg.norm(result.transform, axis=1), half, rtol=1e-5)
    assert (np.abs(result.shift - box.mean(1)) < 1e-5 * half).all()


@pytest.mark.parametrize("far", [1e6, 1e12, 1e24])
def test_a_distant_variable_hides_nothing(far):
    result = with_rank(2, A_eq=[[1, 1, 0]], b_eq=[1], bounds=[(0, 1), (0, 1), (far, 2 * far)])
    np.testing.assert_allclose(result.shift, [0.5, 0.5, 1.5 * far], rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="NO_INTERIOR.*bound of variable 0"):
        round_polytope(bounds=[(1, 0.99), (far, 2 * far)])
    with pytest.warns(RuntimeWarning, match="NO_INTERIOR.*row 0 of A_eq"):
        round_polytope(A_eq=[[1, 1, 0]], b_eq=[2.01], bounds=[(0, 1), (0, 1), (far, 2 * far)])


@pytest.mark.parametrize("tiny", [1e-9, 1e-12, 1e-20])
def test_a_tiny_coefficient_counts(tiny):
    result = with_rank(2, [[-1, -tiny], [1, 1]], [-1, 10 / tiny], bounds=[(0, 0.5), (0, None)])
    assert result.shift @ [1, tiny] > 2


@pytest.mark.parametrize("sides", [4, 12])
def test_the_cosine_of_a_right_angle_is_zero(sides):
    angles = np.arange(sides) * 2 * np.pi / sides
    A = np.c_[np.cos(angles), np.sin(angles)]
    result = with_rank(2, A, np.ones(sides))
    np.testing.assert_allclose(result.transform @ result.transform.T, np.eye(2), atol=1e-5)
    with pytest.warns(RuntimeWarning, match="UNBOUNDED"):
        round_polytope(A[: sides // 2 + 1], np.ones(sides // 2 + 1))


@pytest.mark.parametrize("cap", [1e9, 1e20, 1e30])
def test_a_cap_does_not_make_a_coefficient_look_like_noise(cap, rng):
    """Only the first variable has real bounds, and its unit makes its entries tiny as well."""
    A, unit = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), np.array([1e9, 1e-9])
    bounds = np.array([(99, 101), (-cap, cap)]) * unit[:, None]
    result = with_rank(2, A / unit, 1 + A @ [100, 7], bounds=bounds)
    np.testing.assert_allclose(result.shift / unit, [100, 7], rtol=1e-6)


def test_a_dropped_coefficient_never_shrinks_the_polytope():
    """Without the first entry of the first row, the result would still meet every row."""
    unit, bounds = np.array([1e9, 1e-9]), np.array([(0, 1), (0, 1e30)])
    result = with_rank(2, np.array([[-1, 1]]) / unit, [0.1], bounds=bounds * unit[:, None])
    expected = with_rank(2, [[-1, 1]], [0.1], bounds=[(0, 1), (0, None)])
    np.testing.assert_allclose(result.shift / unit, expected.shift, rtol=1e-5)


def test_noise_in_a_pair_of_opposite_rows_pins_nothing():
    with_rank(2, [[1, 1, 1e-17], [-1, -1, 1e-17]], [1, -1], bounds=(0, 1))


@pytest.mark.parametrize("slope", [1e-6, 1e-11])
def test_a_sharp_wedge_is_not_flat(slope, rng):
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    result = with_rank(2, np.array([[-slope, 1], [-slope, -1], [1, 0]]) @ turn, [0, 0, 1])
    np.testing.assert_allclose(abs(np.linalg.det(result.transform)), slope / 27**0.5, rtol=1e-3)


@pytest.mark.parametrize("cap", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.slow
def test_networks_with_loops_and_scarce_cofactors(cap, seed):
    rng = np.random.default_rng(seed)
    net = networks.network(rng, 6, cap)
    networks.check_rounding(net, round_polytope(**net.arguments()), rng)
    unit, origin = 10 ** rng.uniform(-9, 9, len(net.limits)), rng.choice([0, -100], len(net.limits))
    moved = round_polytope(**networks.disguised(net.arguments(), unit, origin, rng))
    networks.check_rounding(net, moved, rng, unit, origin)


def test_a_redundant_balance_stays_redundant_beside_a_scarce_cofactor():
    """Solving for growth puts a huge term into each row, whose rounding outlasts it."""
    for seed in range(60):
        net = networks.network(np.random.default_rng(seed), 4, tiny=1e-5)
        rows = make_constraints(net.S, 0.0, True)
        sizes = np.where((net.S[4:6] > 0).any(0), 1e-3, 1e3)
        assert eliminate(rows, sizes).needed.sum() == np.linalg.matrix_rank(net.S)


@given(seeds, st.sampled_from(["float32", 10, 12]))
def test_rounded_equalities_may_be_redundant(seed, digits):
    rng = np.random.default_rng(seed)
    exact = np.r_[np.eye(2), rng.uniform(0.5, 2, (2, 2))] @ rng.normal(size=(2, 6))
    sides = exact @ rng.uniform(0.3, 0.7, 6)
    A, b = (x.astype(digits) if digits == "float32" else x.round(digits) for x in (exact, sides))
    result = with_rank(4, A_eq=A, b_eq=b, bounds=(0, 1))
    expected = with_rank(4, A_eq=exact[:2], b_eq=sides[:2], bounds=(0, 1))
    np.testing.assert_allclose(result.shift, expected.shift, atol=1e-4)


def test_float32_shares_that_miss_their_total():
    groups = np.float32([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]])
    with_rank(2, A_eq=groups, b_eq=np.float32([0.1, 0.9, 1]), bounds=(0, 1))
    with pytest.warns(RuntimeWarning, match="NO_INTERIOR"):
        round_polytope(A_eq=groups, b_eq=np.float32([0.1, 0.9001, 1]), bounds=(0, 1))


@pytest.mark.parametrize(("kind", "seed"), [(np.float32, 0), *((float, k) for k in (0, 7, 75))])
def test_dense_equalities_with_redundant_rows_and_a_pinned_variable(kind, seed):
    """On some CPUs these seeds leave errors of up to 1e-12 in a linear program's multipliers."""
    rng = np.random.default_rng(seed)
    E = rng.normal(size=(156, 160)) * 10 ** rng.uniform(-3, 3, 160)
    E = np.r_[E, rng.normal(size=(3, 156)) @ E].astype(kind)
    half, others = 1 / np.abs(E).max(0).astype(float), np.arange(160) != 7
    result = with_rank(3, A_eq=E, b_eq=np.zeros(159), bounds=np.c_[-half, half] * others[:, None])
    null = np.linalg.svd((E[:156] * half)[:, others])[2][-3:].T
    expected = with_rank(3, np.r_[null, -null], np.ones(318)).transform
    volumes = [np.linalg.det(x.T @ x) for x in (expected, result.transform / half[:, None])]
    np.testing.assert_allclose(*volumes, rtol=1e-3)
    assert not result.transform[7].any()


@pytest.mark.parametrize("opposite", [True, False])
def test_a_proof_is_tried_again_without_multipliers_that_are_only_error(opposite, rng, monkeypatch):
    """The test above needs this on some CPUs. Here the first attempt stalls on all of them."""

    def stalling(rows, guess):
        sizes.append(len(guess))
        if len(sizes) == 1:
            raise NoPolytope(Status.STALLED, "")
        return feasible_point(rows, guess)

    # Two opposite bounds pin a variable. Bounds on two variables leave room, and prove nothing.
    bounds, sizes = np.eye(40)[[7, 7 if opposite else 8]] * [[1], [-1]], []
    tight = make_constraints(np.r_[rng.normal(size=(30, 40)), bounds], 0.0, np.arange(32) < 30)
    monkeypatch.setattr(cones, "feasible_point", stalling)
    doubt = contextlib.nullcontext() if opposite else pytest.raises(NoPolytope, match="unclear")
    with doubt, np.errstate(all="ignore"):
        assert cones._freeing_direction(tight, np.r_[1e-12 * rng.normal(size=30), 1, 1]) is None
    assert sizes == [32, 2]


def test_qr_leaves_an_entry_below_its_noise_to_the_elimination():
    for entry, taken in ((0.5, True), (0, True), (1e-20, False)):
        rows = make_constraints(np.array([[2, 0, 1], [0, 2, entry]]), 0.0, True)
        assert (dense_hull(rows, np.ones(3), rows.b) is not None) == taken


def test_a_tall_polytope_far_from_the_origin(rng):
    A = rng.normal(size=(3000, 2))
    A /= np.linalg.norm(A, axis=1)[:, None]
    result = with_rank(2, A, np.where(np.arange(3000) % 100 == 1, 1, 5) + A @ [70, -30])
    np.testing.assert_allclose(result.shift, [70, -30], atol=0.1)


@pytest.mark.parametrize(
    "problem",
    [
        {"bounds": np.array([(0, None)] * 3, float), "b_eq": 1},
        {"bounds": pd.DataFrame({"low": [0, 0, 0], "high": [None, 1, 2]}), "b_eq": pd.Series([1])},
        {"bounds": pd.DataFrame({"low": [0] * 3, "high": [None, 1, 2]}, dtype="Int64"), "b_eq": 1},
        {"bounds": [(0, None)], "b_eq": [[1]], "A": np.zeros((0, 3)), "b": []},
        {"bounds": [[0], [np.inf]], "b_eq": np.float64(1)},
        {"bounds": scipy.optimize.Bounds(0, np.inf), "b_eq": 1, "A": [[1, 0, 0]], "b": 2},
    ],
)
def test_the_forms_that_linprog_takes(problem):
    np.testing.assert_allclose(with_rank(2, A_eq=[[1, 1, 1]], **problem).shift, 1 / 3, rtol=1e-6)


@given(seeds)
def test_a_ray_is_named_before_anything_is_fitted(seed):
    problem, sign = cut_cube(np.random.default_rng(seed)), seed % 2
    problem["bounds"][5, sign] = np.nan
    order = np.random.default_rng(seed).permutation(6)
    problem |= {name: problem[name][:, order] for name in ("A", "A_eq")}
    complaint = f"UNBOUNDED.*Variable {order.argmax()} has no {['lower', 'upper'][sign]} limit"
    with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match=complaint):
        patch.setattr(rounded, "inscribe", lambda *_, **__: pytest.fail("it was fitted"))
        round_polytope(**problem | {"bounds": problem["bounds"][order]})


def test_a_line_is_named(rng):
    A = np.insert(rng.normal(size=(200, 3)), 1, 0, axis=1)
    with pytest.warns(RuntimeWarning, match="Variable 1 has no limit on either side"):
        round_polytope(A, np.ones(200))
