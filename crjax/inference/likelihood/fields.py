"""Which fields of a user's likelihood are traced, and which are part of its structure."""

import dataclasses
import inspect
import re
from typing import Any

import jax
import numpy as np

from crjax.types.pytree import static
from crjax.types.status import Error

_STRUCTURAL = r"(int|str|bool|Literal\[.*\]|Callable(\[.*\])?|tuple\[(int|str), \.\.\.\])"
_MAY_BE_REPLACED = ("design",)
"""No driver calls it on the model, and it is a natural name for a matrix."""


def declare_fields(kind: type, base: type) -> None:
    """Prepare the annotated attributes of a new subclass for `dataclass`."""
    if "__init__" in vars(kind):
        raise Error(
            f"{kind.__name__} must not define __init__. Declare each argument as a field, as in "
            "`rate: float = 1.0`"
        )
    for name, annotation in inspect.get_annotations(kind).items():
        default, text = vars(kind).get(name, dataclasses.MISSING), _as_text(annotation)
        inherited = getattr(base, name, None)
        is_taken = inspect.isfunction(inherited) or isinstance(inherited, property)
        if is_taken and name not in _MAY_BE_REPLACED:
            raise Error(f"{kind.__name__}: every model has a method {name}; rename that field")
        if isinstance(default, dataclasses.Field) or text.startswith("ClassVar"):
            continue
        is_optional = rf"{_STRUCTURAL}( \| None)?|Optional\[{_STRUCTURAL}\]"
        if (
            re.fullmatch(is_optional, text)
            or isinstance(default, str)
            or inspect.isfunction(default)
        ):
            setattr(kind, name, static(default=default))
        elif isinstance(default, list | np.ndarray | jax.Array):
            # A dataclass takes no default that could be changed. A tuple becomes an array again.
            setattr(kind, name, _frozen(np.asarray(default).tolist()))


def _as_text(annotation: object) -> str:
    text = annotation.__name__ if type(annotation) is type else str(annotation)
    return text.replace("typing.", "").replace("collections.abc.", "")


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
