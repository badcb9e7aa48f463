"""The base class of every record that crosses `jit`, and the rule for its precision."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Numbers: TypeAlias = Any
"""A number, a list of numbers, or a NumPy or JAX array, traced or not."""
DType: TypeAlias = Any
Rules: TypeAlias = dict[str, Numbers]
"""Each condition on some values, in words, and where it holds."""
Tree = TypeVar("Tree")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the structure: a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """A frozen dataclass that JAX can trace. Lists of numbers become arrays on the way in."""

    holds_counts = False
    """Whether whole numbers stay integers, and so leave the choice of precision to the caller."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

        def flatten(self: Pytree) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            fixed, traced = _field_names(cls)
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return leaves, tuple(getattr(self, name) for name in fixed)

        def unflatten(structure: tuple[object, ...], leaves: Iterable[object]) -> Pytree:
            # JAX passes placeholders and `in_axes` as leaves, so the constructor must not run.
            fixed, traced = _field_names(cls)
            self = object.__new__(cls)
            vars(self).update(zip(fixed + traced, [*structure, *leaves], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, field in fields_of(type(self)).items():
            if not is_static(field):
                vars(self)[name] = _as_leaf(getattr(self, name), self.holds_counts)

    def rules(self) -> Rules:
        """Each condition on the fields, in words, and where it holds."""
        return {}

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _as_leaf(value: Numbers, holds_counts: bool) -> Numbers:
    if holds_counts:
        return as_array(value)
    # An int and a float would compile separately.
    if type(value) is int:
        return float(value)
    return as_array(value, float)


def is_finite(value: Numbers) -> Numbers:
    """Elementwise, on the host or traced, as a rule must be."""
    return abs(value) < np.inf


def whole_if_it_is(value: Any) -> Any:
    """1e3 as 1000, also in a list; all else as it is."""
    if type(value) is list:
        return list(map(whole_if_it_is, value))
    is_whole = isinstance(value, float | np.integer) and float(value).is_integer()
    return int(value) if is_whole and abs(value) <= 2**53 else value


def fields_of(kind: type) -> dict[str, dataclasses.Field[object]]:
    return {field.name: field for field in dataclasses.fields(kind)}


def is_static(field: dataclasses.Field[object]) -> bool:
    return bool(field.metadata.get("static"))


def _field_names(kind: type) -> tuple[list[str], list[str]]:
    """The static fields and the traced ones.

    They are looked up at each use, because cloudpickle makes a class empty and fills it later.
    """
    fields = fields_of(kind)
    fixed = [name for name, field in fields.items() if is_static(field)]
    traced = [name for name in fields if name not in fixed]
    return fixed, traced


def has_default(field: dataclasses.Field[object]) -> bool:
    """By type, since a class that was pickled has a copy of `MISSING`."""
    return not isinstance(field.default, type(dataclasses.MISSING))


def as_array(value: Numbers, dtype: DType = None) -> Numbers:
    """Turn a list, tuple or pandas object into one array; leave all else alone."""
    if type(value) not in (list, tuple, range) and not hasattr(value, "to_numpy"):
        return value
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype)
    return np.asarray(value, dtype)


def float_dtype(*trees: object) -> DType:
    """The widest float type that the arrays state; JAX's default if they state none."""
    stated = [
        leaf.dtype
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    wide = not stated or any(dtype.itemsize == 8 for dtype in stated)
    return jnp.result_type(float) if wide else np.dtype(np.float32)


def cast(tree: Tree, dtype: DType) -> Tree:
    """Every leaf as a JAX array of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)


def floats(*values: Numbers) -> list[jax.Array]:
    """The values as float arrays of one type and one shape."""
    dtype = float_dtype(values)
    return jnp.broadcast_arrays(*(jnp.asarray(value).astype(dtype) for value in values))


def choose(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
