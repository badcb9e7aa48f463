"""What identifies a user's function when JAX cannot trace it."""

import dataclasses
import dis
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from jax import Array

_MOST_NESTED = 8
_CHANGE = r"\.(append|extend|insert|add|update|setdefault)\(|(\[[^\]]*\]|\.\w+)+ *[-+*/]?=[^=]"
"""What follows the name of a container that the function itself fills, such as a cache."""


def source_of(function: Callable[..., Any], met: tuple[object, ...] = ()) -> list[object]:
    """Its text, with the values that it reads, and its helpers in the same module."""
    if isinstance(function, functools.partial):
        return [source_of(function.func, met), _as_constant([function.args, function.keywords])]
    if not inspect.isfunction(function):
        state = getattr(getattr(function, "__self__", function), "__dict__", {})
        inner = getattr(function, "__func__", type(function).__call__)
        code = source_of(inner, met) if inspect.isfunction(inner) else [type(function).__name__]
        kept = {name: x for name, x in state.items() if not _changes(str(code[0]), name)}
        return [code, _as_constant(kept)]
    try:
        text = inspect.getsource(function)
    except OSError:
        codes = _codes(function.__code__)
        text = repr([(code.co_code.hex(), _as_constant(code.co_consts)) for code in codes])
    found: list[object] = [text, _as_constant([function.__defaults__, function.__kwdefaults__])]
    for name, value in sorted(_read_by(function).items()):
        if not inspect.isfunction(value):
            found.append(None if _changes(text, name) else _as_constant(value))
        elif value.__module__ == function.__module__ and value not in (*met, function):
            found.append(source_of(value, (*met, function)))
    return found


def _codes(code: CodeType) -> Iterator[CodeType]:
    """With those of the functions and generators inside it."""
    yield code
    for inner in (x for x in code.co_consts if isinstance(x, CodeType)):
        yield from _codes(inner)


def _read_by(function: FunctionType) -> dict[str, object]:
    """The variables outside it that it reads, and never assigns."""
    steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    outside = {name: x for name, x in function.__globals__.items() if name in read}
    outside |= inspect.getclosurevars(function).nonlocals
    return {name: x for name, x in outside.items() if name not in written}


def _changes(text: str, name: str) -> bool:
    return bool(re.search(rf"\b{name}({_CHANGE}| *[-+*/]=)", text))


def _as_constant(value: object, depth: int = 0) -> object:
    """Numbers, texts, arrays and plain containers of them; None for anything else."""
    if depth > _MOST_NESTED:
        return None
    if isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(type(value)):
        value = getattr(value, "__dict__", None)
    if isinstance(value, Mapping):
        return sorted(repr(_as_constant(item, depth + 1)) for item in value.items())
    if isinstance(value, tuple | list):
        return [_as_constant(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic | Array):
        return str(np.asarray(value).tolist())
    return repr(value) if isinstance(value, str | int | float) else None
