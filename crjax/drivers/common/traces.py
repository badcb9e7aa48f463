"""A function's traced program as text, which changes if what it computes does."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def trace_of(function: Callable[..., Any], *arguments: Any) -> str:
    # JAX would otherwise reuse the trace of a function whose globals have changed.
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return text_of(traced) + hashlib.sha256(b"".join(_constants(traced))).hexdigest()


def text_of(traced: ClosedJaxpr) -> str:
    return re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(traced))


def _constants(part: Any) -> Iterator[bytes]:
    """The text of a program leaves out its arrays."""
    if isinstance(part, ClosedJaxpr):
        yield from map(_as_bytes, part.consts)
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        for equation in part.eqns:
            yield from (_as_bytes(x.val) for x in equation.invars if isinstance(x, Literal))
            yield from _constants(list(equation.params.values()))
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)


def _as_bytes(value: Any) -> bytes:
    is_key = isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
