"""What ellipsoids and results share as containers of arrays: indexing, and Flax's checkpoints."""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import numpy as np
import wrapt

from jaxjohn._core.public import Public

Kind = TypeVar("Kind", bound=type)


class Record(metaclass=Public):
    """A frozen pytree whose leaves all start with the same batch axes, or with none.

    It has no `__iter__`, because pandas would then take a single record for a list. Python still
    iterates over a batch, through `__getitem__`.
    """

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self._batch("has no len()")[0]

    def __getitem__(self, index: Any) -> Self:
        """Return the members of a batch that `index` picks, as it would from an array."""
        batch = self._batch("cannot be indexed")
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(x) if isinstance(x, list) else x for x in parts)
        if not any(isinstance(x, jax.core.Tracer) for x in parts):
            np.broadcast_to(0, batch)[parts]  # raises where JAX would clamp the index
        return jax.tree.map(lambda x: x[(*parts, *[slice(None)] * (x.ndim - len(batch)))], self)

    def _batch(self, complaint: str) -> tuple[int, ...]:
        if not self._batch_shape:
            raise TypeError(f"A single {type(self).__name__} {complaint}, since it is no batch.")
        return self._batch_shape


def register_with_flax(kind: Kind) -> Kind:
    """Let `flax.serialization` store this dataclass, as soon as the caller has imported that."""
    names = [x.name for x in dataclasses.fields(kind)]

    @wrapt.when_imported("flax.serialization")
    def register(flax: Any) -> None:
        def to_state(record: Any) -> dict[str, Any]:
            return {name: flax.to_state_dict(getattr(record, name)) for name in names}

        def from_state(like: Any, state: dict[str, Any]) -> Any:
            record: Any = object.__new__(kind)
            for name in names:
                vars(record)[name] = flax.from_state_dict(getattr(like, name), state[name])
            return record

        flax.register_serialization_state(kind, to_state, from_state)

    return kind
