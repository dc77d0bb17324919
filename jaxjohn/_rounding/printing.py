"""How far numbers may be from what was meant, judged by the digits that they show.

Whole numbers and short binary fractions, such as 3 and 0.25, are exact. So are the short decimals
of a row that has no long one, such as 1e-9 beside 1. Others are off by half their last digit.
"""

from typing import Any

import numpy as np

from jaxjohn._rounding.constraints import SINGLE_NOISE, group_max, row_of_entries

# A number with more digits may have been printed with this many, and then converted to other units.
_MOST_DIGITS = 11
_LONG = 3  # digits from which a coefficient shows that its row was rounded


def uses_single_digits(values: np.ndarray) -> np.ndarray:
    """Which use over half of float32's bits, unlike 3 or 0.25."""
    return np.modf(np.frexp(values)[0] * 2**12)[0] != 0


def relative_errors(A: Any, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the entries of the CSR array `A`, and of the sides.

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
    """Each value's significant digits, the last one's power of ten, and whether it may be rounded.

    The fourth is the relative error of a value that has passed through float32, in any dtype.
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
