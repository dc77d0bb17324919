"""Equalities that are redundant but for the digits that they were printed with."""

import warnings

import numpy as np
import pytest
import tables
from hypothesis import given
from hypothesis import strategies as st

from jaxjohn import Status, round_polytope

pytestmark = pytest.mark.usefixtures("defaults")
MARGINS = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]


@given(
    st.integers(0, 10**6),
    st.sampled_from([".4f", ".6f", ".8f", ".9f", ".13f", ".5g", ".9g", "float32"]),
    st.sampled_from([1, 3, 12]),
    st.booleans(),
)
def test_the_rank_is_right_and_too_few_digits_are_named(seed, form, m, as_pairs):
    rng = np.random.default_rng(seed)
    E, f = tables.redundant_equalities(rng, m, m + 4, rng.integers(1, 4))
    A, b = (tables.printed(x, form) for x in (E, f))
    rows = {"A": np.r_[A, -A], "b": np.r_[b, -b]} if as_pairs else {"A_eq": A, "b_eq": b}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = round_polytope(**rows, bounds=(0, 1))
    assert result.rank == 4
    if result.converged:
        assert not caught and np.abs(A @ result.transform).max() < 1e-5 * np.abs(A).sum(1).max()
    else:
        assert form in (".4f", ".5g", ".6f") and result.status == Status.STALLED
        assert "digits are the likely cause" in str(caught[0].message)
    expected = round_polytope(A_eq=E, b_eq=f, bounds=(0, 1))
    np.testing.assert_allclose(result.shift, expected.shift, atol=0.02)


def test_a_small_row_has_the_decimals_of_its_table():
    A = [[0.8644, 0.2787, 0.4471, 0.0573], [0.0024, 0.0008, 0.0012, 0.0002]]
    with pytest.warns(RuntimeWarning, match="STALLED.*Too few digits"):
        assert round_polytope(A_eq=A, b_eq=[0.7862, 0.0022], bounds=(0, 1)).rank == 3


def test_margins_that_miss_by_their_printing():
    def table(third):
        return round_polytope(A_eq=MARGINS, b_eq=[third] * 3 + [0.5, 0.25, 0.25], bounds=(0, None))

    assert table(0.3333333).rank == table(0.33333333).rank == 4
    with pytest.warns(RuntimeWarning, match=r"STALLED.*digits: row \d of A_eq.*Too few digits"):
        assert table(0.333).rank == 4
    for third in 0.332, 0.3333331:  # which no rounding of a third gives
        with pytest.warns(RuntimeWarning, match="NO_INTERIOR"):
            table(third)


@pytest.mark.parametrize("tiny", [1e-9, 1.234e-9, 1e-12])
def test_an_exact_tiny_coefficient_beside_printed_ones_counts(tiny):
    A = [[0.123456, 0.654321, 0, 0], [0.123456, 0.654321, tiny, 0], [0.31234, 0.2, 0.7777, 0.4]]
    result = round_polytope(A_eq=A, b_eq=[0, 0, 0.1], bounds=(-1, 1))
    assert result.converged and result.rank == 1 and not result.transform[2].any()


@pytest.mark.parametrize("m", [5, 6, 8])
def test_the_powers_of_short_decimals_are_exact(m):
    powers = np.vander(np.arange(m + 4) / 10, m).T
    result = round_polytope(A_eq=powers, b_eq=powers.mean(1), bounds=(0, None))
    assert result.converged and result.rank == 4


def test_a_line_that_a_left_out_row_would_end_names_that_row():
    with pytest.warns(RuntimeWarning, match=r"UNBOUNDED.*digits: row \d of A_eq"):
        round_polytope(A_eq=[[0.3333, 0.7143], [0.6667, 1.4286]], b_eq=[1, 2])
