"""Read pandas' tables, and match their rows and columns by their labels, as pandas does."""

import numbers
from typing import Any

import numpy as np


def is_table(value: Any) -> bool:
    """Tell whether `value` is a pandas DataFrame or Series, without importing pandas."""
    return hasattr(value, "iloc")


def labels_of(value: Any) -> tuple[Any, Any]:
    """Return the labels of a table's rows and of its columns. Each is None if there are none."""
    return (value.index, getattr(value, "columns", None)) if is_table(value) else (None, None)


def aligned(value: Any, name: str, *wanted: Any) -> Any:
    """Reorder each axis of the table `value` to match the `wanted` labels, if both have labels.

    If the labels differ, it raises, unless one side has pandas' default labels 0, 1, 2 and so on.
    The two are then paired by position. An axis of another length is left to the check of shapes.
    """
    for axis, (own, labels) in enumerate(zip(labels_of(value), wanted, strict=False)):
        if own is None or labels is None or len(own) != len(labels) or own.equals(labels):
            continue
        same = own.isin(labels).all() and labels.isin(own).all()
        if same and own.is_unique:
            value = value.take(own.get_indexer(labels), axis=axis)
        elif same or not any(list(x) == list(range(len(x))) for x in (own, labels)):
            raise ValueError(
                f"The {('index', 'columns')[axis]} of {name} cannot be matched to the table's: the "
                f"labels {'repeat, in another order' if same else 'differ'}. Take both from the "
                "same table, or use `.to_numpy()` to pair them by position."
            )
    return value


def to_array(table: Any, name: str) -> np.ndarray:
    """Convert a table of numbers to a NumPy array, with NaN for its missing values."""
    array = np.asarray(table)
    if array.dtype.kind in "biuf":
        return array
    columns = []
    for label, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        missing, values = np.asarray(column.isna()), np.asarray(column.dropna())
        kind = values.dtype.kind
        if not (kind in "biuf" or (kind == "O" and all(map(is_real, values)))):
            dated = column.dtype.kind in "mM"
            found = "dates or times" if dated else f"values like {values[:1].tolist()}"
            raise TypeError(
                f"{name} must hold real numbers, but its column {label!r} holds {found}. "
                "Convert it, or leave it out, as `select_dtypes('number')` does."
            )
        columns.append(np.full(len(column), np.nan))
        columns[-1][~missing] = values
    return np.stack(columns, -1).reshape(array.shape)


def is_real(entry: Any) -> bool:
    return isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, complex)
