"""Metaclasses that make a public class pickle by its public name, wherever its code moves."""

import abc
import copyreg
import enum
import pkgutil
import sys
from typing import Any


class Public(abc.ABCMeta):
    pass


class PublicEnum(enum.EnumType):
    pass


def _reduce(kind: Any) -> Any:
    """Tell `pickle` to find a public class by its public name.

    Setting `__module__` would do that too, but it would hide the source from editors and `inspect`.
    """
    name = kind.__name__
    if getattr(sys.modules["jaxjohn"], name, None) is kind:
        return pkgutil.resolve_name, (f"jaxjohn:{name}",)
    return kind.__qualname__


copyreg.pickle(Public, _reduce)
copyreg.pickle(PublicEnum, _reduce)
