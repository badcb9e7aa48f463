"""Random bits as plain integer operations, which XLA fuses with the code that uses them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.numerics.elementary import log, polynomial
from crjax.numerics.tracing import traced_once
from crjax.types.pytree import DType, Numbers
from crjax.types.status import by_precision

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_ODD_STRIDE = 0x9E3779B9


@jax.jit
def threefry(key: tuple[Array, Array], x0: Numbers, x1: Numbers) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the cipher behind JAX's own keys."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    x0, x1 = x0 + schedule[0], x1 + schedule[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[:4] if block % 2 else _ROTATIONS[4:]:
            x0 = x0 + x1
            x1 = (x1 << np.uint32(turn) | x1 >> np.uint32(32 - turn)) ^ x0
        x0 = x0 + schedule[block % 3]
        x1 = x1 + schedule[(block + 1) % 3] + np.uint32(block)
    return x0, x1


class Stream(NamedTuple):
    """A key and a place in its output. Moving to another place runs no cipher."""

    key: tuple[Array, Array]
    element: Numbers
    path: Numbers

    def branch(self, number: int) -> "Stream":
        """One of 15 independent streams; branches nest at most eight deep."""
        assert 0 <= number < 15 and self.path < 16**7
        return self._replace(path=self.path * 16 + number + 1)

    def at(self, element: Array) -> "Stream":
        """An independent stream for each element of an array."""
        return self._replace(element=self.element + element.astype(jnp.uint32))

    def spread(self, shape: tuple[int, ...]) -> "Stream":
        """Streams for all elements of an array of this shape."""
        if not shape:
            return self
        size = math.prod(shape)
        own = jnp.arange(size, dtype=jnp.uint32).reshape(shape)
        return self._replace(element=self.element * np.uint32(size) + own)

    def round(self, index: Array) -> "Stream":
        """An independent stream for each round of a loop. Nested loops need a `branch` between."""
        stride = np.uint32(_ODD_STRIDE * (2 * self.path + 1) % 2**32)
        step = (index.astype(jnp.uint32) + np.uint32(1)) * stride
        return self._replace(key=(self.key[0], self.key[1] + step))

    def uniforms(self, count: int, dtype: DType) -> list[Array]:
        """Uniform variates strictly between 0 and 1, of 31 random bits (63 in float64)."""
        single = by_precision(dtype, True, False)
        draws = []
        for block in range((count + 1) // 2 if single else count):
            words = threefry(self.key, self.element, np.uint32(self.branch(block).path))
            high, low = ((word >> np.uint32(1)).astype(jnp.int32).astype(dtype) for word in words)
            draws += (
                [high + 0.5, low + 0.5]
                if single
                else [high + (words[1].astype(dtype) + 0.5) * 2.0**-32]
            )
        below_one = 1 - float(jnp.finfo(dtype).epsneg)
        return [jnp.minimum(draw * 2.0**-31, below_one) for draw in draws[:count]]


Key: TypeAlias = Array | Stream


def stream(key: Key) -> Stream:
    """The stream of a JAX key of any implementation."""
    if isinstance(key, Stream):
        return key
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    return Stream((words[0], words[1]), np.uint32(0), 0)


def numbered_keys(key: Array) -> Callable[[Array], Array]:
    """A Threefry key for each int32, at the cost of an addition instead of a cipher.

    Threefry's output is independent across keys however they are related (Salmon et al. 2011).
    """
    first, second = threefry(stream(key).key, np.uint32(0), np.uint32(0))

    def key_for(number: Array) -> Array:
        # Stacked word by word, so that under `vmap` each word stays contiguous.
        words = [first + np.uint32(_ODD_STRIDE) * number.astype(jnp.uint32), second]
        return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")

    return key_for


def _sine_of_turn(turn: Array) -> Array:
    """sin(2 pi turn) for |turn| <= 1/4; XLA does not vectorise its own sine on a CPU."""
    angle = 2 * math.pi * turn
    terms = range(by_precision(turn.dtype, 7, 11))
    return angle * polynomial(angle**2, [(-1) ** i / math.factorial(2 * i + 1) for i in terms])


@traced_once
def normals(u: Array, v: Array) -> tuple[Array, Array]:
    """Two independent standard normal variates from two uniform ones (Box and Muller 1958)."""
    radius, turn = jnp.sqrt(-2 * log(u)), v - 0.5
    quarter = 0.25 - abs(turn)
    sine = jnp.sign(turn) * _sine_of_turn(0.25 - abs(quarter))
    return radius * _sine_of_turn(quarter), radius * sine
