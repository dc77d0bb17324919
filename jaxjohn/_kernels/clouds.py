"""Points that the kernels read as rows, without a shifted or lifted copy."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Cloud:
    """The rows `points - origin`, after a leading 1 if `lifted`, and zero where `mask` is false."""

    points: Array
    origin: Array
    mask: Array | None
    lifted: bool = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points), self.points.shape[1] + self.lifted

    @property
    def dtype(self) -> jnp.dtype:
        return self.points.dtype

    def __len__(self) -> int:
        return len(self.points)

    def rows(self) -> Array:
        """Compute the rows as one array."""
        rows = self.points - self.origin
        if self.lifted:
            rows = jnp.pad(rows, ((0, 0), (1, 0)), constant_values=1)
        return rows if self.mask is None else jnp.where(self.mask[:, None], rows, 0)

    def offsets(self) -> Array:
        """Return the size of what was subtracted from each column.

        The points were rounded at that size, so their errors are that large even after the shift.
        """
        return jnp.pad(jnp.abs(self.origin), (int(self.lifted), 0))


Rows = Array | Cloud
