"""The base of the immutable pytrees that users hold.

They behave as Equinox's modules do. Importing Equinox would add a fifth to a short script, so it is
loaded only to print or compare one.
"""

import dataclasses
from typing import Any, dataclass_transform

import jax

STATIC = {"static": True}
"""The metadata of a field that belongs to a tree's structure, and is no leaf."""


@dataclass_transform(field_specifiers=(dataclasses.field,))
class Record:
    """A subclass is a dataclass and a pytree, each of whose fields can be set once.

    JAX rebuilds a tree around leaves of any kind, so that passes `__init__` and its checks by.
    """

    _has_own_init = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._has_own_init |= "__init__" in vars(cls)
        made: Any = dataclasses.dataclass(cls, init=not cls._has_own_init, repr=False, eq=False)
        fields = dataclasses.fields(made)
        static = [field.name for field in fields if field.metadata.get("static")]
        data = [field.name for field in fields if field.name not in static]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(record, n) for n in data], tuple(getattr(record, n) for n in static)

        def with_keys(record: Record) -> tuple[Any, tuple[Any, ...]]:
            children, structure = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            record = object.__new__(cls)
            vars(record).update(zip(static + data, (*structure, *children), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or name not in self._names():
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")

    def __hash__(self) -> int:
        return hash(tuple(getattr(self, name) for name in self._names()))

    def __eq__(self, other: object) -> Any:
        from equinox import tree_equal

        return tree_equal(self, other)

    def __repr__(self) -> str:
        from equinox import tree_pformat

        return tree_pformat(self)

    def _names(self: Any) -> list[str]:
        return [field.name for field in dataclasses.fields(self)]
