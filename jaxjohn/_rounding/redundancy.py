"""Equalities that others imply but for their printed digits. Kept, each would cost a dimension.

The exact equalities are solved first, and the printed ones are written in their hull. There a
pivoted QR, in units of the entries' errors, puts the rows that depend on others last.

An entry's error is read from its digits. Whole numbers and short binary fractions, such as 3 or
0.25, are exact. So are short decimals in a row that has no long one, such as 1e-9 beside 1. Any
other entry may be off by half of its last digit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from jaxjohn._rounding.constraints import (
    CERTAIN,
    NOISE,
    SINGLE_NOISE,
    Constraints,
    group_max,
    row_of_entries,
)
from jaxjohn._rounding.elimination import eliminate
from jaxjohn._rounding.units import Scaled

# An error is uniform within its bound, so its root mean square is 0.58 of that. This allows for
# few entries, and for multipliers that were fitted to them.
_WITHIN_PRINTING = 2
# Nearly dependent rows may be meant, as the powers of a variable are, but there each row gains only
# a factor of about 10. So without one of its rows, a combination must miss by this many errors.
_CLEAR = 20
# A number with more digits may have been printed with this many, and then converted to other units.
_MOST_DIGITS = 11
_LONG = 3  # digits from which a coefficient shows that its row was rounded


class Implied(NamedTuple):
    """The equalities to leave out, and how far their printing lets a point `x` miss each."""

    rows: np.ndarray
    slopes: Any  # it is `slopes @ |x| + offsets`, in the caller's units
    offsets: np.ndarray

    @classmethod
    def none_of(cls, rows: Constraints) -> "Implied":
        return cls(np.zeros(len(rows.b), bool), csr_array(rows.A.shape), np.zeros(len(rows.b)))


def nearly_implied(scaled: Scaled, rows: Constraints) -> Implied:
    """Find the equalities that the others imply, up to the errors of their printed digits.

    `rows` are the constraints before they were `scaled`, which still show those digits.
    """
    n, ones = len(rows.b), np.ones(rows.A.shape[1])
    nothing = Implied.none_of(rows)
    twins = _opposite_rows(scaled.rows)
    equal = np.flatnonzero(rows.equal | (twins > np.arange(n)))
    given, own = rows.only(equal), scaled.rows.only(equal)
    of_A, of_b = relative_errors(given.A, given.b)
    if not (of_A.any() or of_b.any()):
        return nothing
    shares = csr_array((of_A, own.A.indices, own.A.indptr), own.A.shape)
    printed = (shares.sum(1) > 0) | (of_b > 0)
    exact = own._replace(noise=np.full(len(equal), NOISE))
    if not (of_A.any() or eliminate(exact, ones).clashing.any()):
        return nothing

    hull, loose = eliminate(own.only(~printed), ones), own.only(printed)
    errors = np.sqrt((shares * own.A)[printed].power(2) @ hull.basis.power(2))
    errors += CERTAIN * NOISE * (abs(loose.A) @ abs(hull.basis))
    found = dict(_combinations(hull.restricted(loose.A), errors.toarray()))
    if not found:
        return nothing

    left, gains = equal[printed][list(found)], scaled.gains[equal[printed]]
    multipliers = np.ldexp(np.abs(list(found.values())), gains - gains[list(found), None])
    places = np.r_[left, twins[left]], np.tile(np.arange(len(left)), 2)
    spread = csr_array((np.ones(2 * len(left), bool), places), (n, len(left))) @ csr_array(
        multipliers
    )
    slopes, offsets = abs(shares * given.A)[printed], np.abs(of_b * given.b)[printed]
    return Implied(np.isin(np.arange(n), places[0]), spread @ slopes, spread @ offsets)


def _opposite_rows(rows: Constraints) -> np.ndarray:
    """Return, for each inequality, the index of its exact opposite, or else its own index.

    Such a pair is an equality.
    """
    keys = rows.A @ np.random.default_rng(0).uniform(1, 2, rows.A.shape[1]) + rows.b
    keys, order = np.where(rows.equal, np.nan, keys), np.arange(len(keys))
    by_key = np.argsort(keys)
    others = by_key[np.searchsorted(keys[by_key], -keys).clip(0, len(keys) - 1)]
    return np.where(keys[others] == -keys, others, order)


def _combinations(R: np.ndarray, errors: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each row of `R` that others imply, with multipliers `y` that make `y'R` about zero.

    `errors` bounds the error of each entry of `R`.
    """
    units = errors.max(1, initial=1e-300)
    used = errors.any(0)
    peaks = (errors[:, used] / units[:, None]).max(0)
    R, errors = (x[:, used] / units[:, None] / peaks for x in (R, errors))
    triangle, order = scipy.linalg.qr(R.T, mode="r", pivoting=True)
    # In these units no error is above 1. A pivot far below that is the QR's own rounding.
    most = int(np.count_nonzero(np.abs(triangle.diagonal()) > 1 / _CLEAR))
    inverse = scipy.linalg.solve_triangular(triangle[:most, :most], np.eye(most))
    free = R.shape[1] - np.arange(most)
    suspects = np.flatnonzero(_WITHIN_PRINTING * np.linalg.norm(inverse, axis=0) * free**0.5 > 1)

    def combination(place: int, rank: int) -> np.ndarray | None:
        y, apart = np.zeros(len(R)), np.full(len(R), np.inf)
        y[order[place]], y[order[:rank]] = 1, -inverse[:rank, :rank] @ triangle[:rank, place]
        apart[order[:rank]] = 1 / np.linalg.norm(inverse[:rank, :rank], axis=1)
        return _confirmed(R, errors, y, apart)

    rank = next((k for k in suspects.tolist() if combination(k, k) is not None), most)
    for place in range(rank, len(R)):
        if (y := combination(place, rank)) is not None:
            yield order[place], y / units * units[order[place]]


def _confirmed(
    R: np.ndarray, errors: np.ndarray, y: np.ndarray, apart: np.ndarray
) -> np.ndarray | None:
    """Return multipliers near `y` that cancel each column of `R` to within its errors, or None.

    `apart` is each row's distance from the span of the others, or infinite if it is not among them.
    """
    row = np.isinf(apart) & (y != 0)
    # A multiplier's standard error is `|y| / apart`. One within a few of those is taken for zero.
    gains = np.abs(y) * np.where(np.isinf(apart), 0, apart) / np.linalg.norm(y)
    others = gains > 4
    for support in (y != 0) & ~row, others:
        y, used = y * (support | row), errors[support | row].any(0)
        bounds = np.sqrt(np.square(y) @ np.square(errors))[used]
        if support is others:
            weighted = R[support][:, used] / bounds, R[row][0, used] / bounds
            y[support] = -np.linalg.lstsq(weighted[0].T, weighted[1])[0]
        free = used.sum() - support.sum()
        if free <= 0:
            return y
        fits = np.linalg.norm((y @ R)[used] / bounds) <= _WITHIN_PRINTING * free**0.5
        if fits and (not support.any() or gains.max() >= _CLEAR * free**0.5):
            return y
    return None


def uses_single_digits(values: np.ndarray) -> np.ndarray:
    """Return which values use more than half of float32's bits, unlike 3 or 0.25."""
    return np.modf(np.frexp(values)[0] * 2**12)[0] != 0


def relative_errors(A: Any, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the relative printing error of each entry of the CSR array `A`, and of `b`.

    A row may have been printed with so many decimals, or so many significant digits. Its longest
    entries show both counts, and the coarser of the two holds for each entry.
    """
    owners, (digits, last, rounded, least) = row_of_entries(A), _digits(A.data)
    long = rounded & (digits >= _LONG)
    # A small row shows fewer digits, but it ends at the decimal where the table's long entries do.
    long |= rounded & (digits > 1) & (last == last[long].min(initial=np.inf))
    finest = -group_max(-last[long], owners[long], len(b), -np.inf)[owners]
    most = group_max(digits[long], owners[long], len(b))[owners]
    places = np.where(digits >= _LONG, np.maximum(finest, last + digits - most), finest)
    printed = (places <= last) & (rounded | (digits >= _LONG))
    of_A = np.where(printed, 10.0**places / 2 / np.abs(A.data), 0) + least
    digits, last, rounded, least = _digits(b)
    return of_A, np.where(rounded & (digits > 1), 10.0**last / 2 / np.abs(b), 0) + least


def _digits(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Read from each value how it may have been printed, and return four arrays.

    They hold its number of significant digits, the power of ten of the last one, whether it may
    have been rounded, and its relative error if it has passed through float32.
    """
    sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
    single, first = sizes.astype(np.float32) == sizes, np.floor(np.log10(sizes))
    leading, digits = sizes / 10.0**first, np.full(len(sizes), _MOST_DIGITS)
    whole = (sizes == np.round(sizes)) & (sizes < 2**24)
    noise = np.where(single & ~whole, SINGLE_NOISE / 2, 2.0**-50)
    for count in reversed(range(1, _MOST_DIGITS)):
        digits[np.abs(leading.round(count - 1) - leading) <= noise * leading] = count
    rounded = ~whole & uses_single_digits(sizes)
    return digits, first + 1 - digits, rounded, SINGLE_NOISE * (single & rounded)
