"""Random bits as plain integer operations, which XLA fuses with the code that uses them."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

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
_ODD_STRIDE = np.uint32(0x9E3779B9)
_INDEX_DIGIT = 15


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


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """A node in a tree of random streams. Different ways down the tree never meet.

    The way taken is the cipher's counter: `path` has a hexadecimal digit for each step. The first
    index on the way is the counter's other word, and the second moves the key. When there is no
    room for a further step, the cipher turns the node into the root of a new tree.
    """

    key: tuple[Array, Array]
    element: Numbers = np.uint32(0)
    path: int = 0
    indices: int = 0
    """How many of the steps were taken by `at`."""
    detour: Array | None = None
    """What `fork` has added to the path."""

    def branch(self, number: int) -> "Stream":
        """One of 14 independent streams, for a purpose that is known while tracing."""
        if not 0 <= number < _INDEX_DIGIT - 1:
            raise ValueError(f"a stream has {_INDEX_DIGIT - 1} branches; use `at` for more")
        return self._step(number + 1)

    def fork(self, first: Array) -> "Stream":
        """Branch 0 where `first` holds, and otherwise branch 1."""
        node, further = self.branch(0), (~first).astype(jnp.uint32)
        detour = further if node.detour is None else node.detour + further
        return dataclasses.replace(node, detour=detour)

    def at(self, index: Array) -> "Stream":
        """An independent stream for each index: a round of a loop, or an element of an array."""
        if self.indices == 2:
            return self._rooted().at(index)
        node = self._step(_INDEX_DIGIT)
        index = index.astype(jnp.uint32)
        if node.indices == 0:
            return dataclasses.replace(node, element=index, indices=1)
        first, second = node.key
        return dataclasses.replace(node, key=(first + index * _ODD_STRIDE, second), indices=2)

    def spread(self, shape: tuple[int, ...]) -> "Stream":
        """Streams for all elements of an array of this shape."""
        if not shape:
            return self
        return self.at(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))

    def uniforms(self, count: int, dtype: DType) -> list[Array]:
        """Uniform variates strictly between 0 and 1, of 31 random bits (63 in float64)."""
        single = by_precision(dtype, True, False)
        draws = []
        for block in range((count + 1) // 2 if single else count):
            first, second = self._words(block + 1)
            if single:
                draws += [_top_bits(first, dtype) + 0.5, _top_bits(second, dtype) + 0.5]
            else:
                draws.append(_top_bits(first, dtype) + (second.astype(dtype) + 0.5) * 2.0**-32)
        below_one = 1 - float(jnp.finfo(dtype).epsneg)
        return [jnp.minimum(draw * 2.0**-31, below_one) for draw in draws[:count]]

    def uniform(self, dtype: DType) -> Array:
        (draw,) = self.uniforms(1, dtype)
        return draw

    def normal(self, dtype: DType) -> Array:
        """A standard normal variate."""
        draw, _ = normals(*self.uniforms(2, dtype))
        return draw

    def new_key(self) -> tuple[Array, Array]:
        """Two words that no variate of this tree is made from."""
        return self._words(0)

    def _words(self, last_digit: int) -> tuple[Array, Array]:
        if last_digit > 15:
            raise ValueError("too many uniforms from one stream; use `spread`")
        counter: Numbers = np.uint32(16 * self.path + last_digit)
        if self.detour is not None:
            counter += 16 * self.detour
        return threefry(self.key, self.element, counter)

    def _rooted(self) -> "Stream":
        return Stream(self.new_key())

    def _step(self, digit: int) -> "Stream":
        # The counter's last digit is kept for `_words`.
        node = self._rooted() if self.path >= 16**6 else self
        detour = None if node.detour is None else 16 * node.detour
        return dataclasses.replace(node, path=16 * node.path + digit, detour=detour)


def _top_bits(word: Array, dtype: DType) -> Array:
    return (word >> np.uint32(1)).astype(jnp.int32).astype(dtype)


Key: TypeAlias = Array | Stream


def stream(key: Key) -> Stream:
    """The stream of a JAX key of any implementation."""
    if isinstance(key, Stream):
        return key
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    return Stream((words[0], words[1]))


def as_key(words: Array) -> Array:
    """The Threefry key of two words, whichever generator is JAX's default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def seeded_key(seed: Array) -> Array:
    """The Threefry key of an int64 seed, as `jax.random.key` makes it."""
    return as_key(jnp.stack([seed >> 32, seed]).astype(jnp.uint32))


def numbered_keys(key: Key) -> Callable[[Array], Array]:
    """A Threefry key for each int32, at the cost of an addition instead of a cipher.

    Threefry's output is independent across keys however they are related (Salmon et al. 2011).
    These keys differ in their second word, as do those of small seeds; `Stream.at` moves the first.
    """
    first, second = stream(key).new_key()

    def key_for(number: Array) -> Array:
        # Stacked word by word, so that under `vmap` each word stays contiguous.
        words = [first, second + number.astype(jnp.uint32) * _ODD_STRIDE]
        return as_key(jnp.stack(words))

    return key_for


def _sine_of_turn(turn: Array) -> Array:
    """sin(2 pi turn) for |turn| <= 1/4; XLA does not vectorise its own sine on a CPU."""
    angle = 2 * math.pi * turn
    terms = range(by_precision(turn.dtype, 7, 11))
    return angle * polynomial(angle**2, [(-1) ** i / math.factorial(2 * i + 1) for i in terms])


@traced_once
def normals(u: Array, v: Array) -> tuple[Array, Array]:
    """Two independent standard normal variates from two uniform ones (Box and Muller 1958)."""
    radius = jnp.sqrt(-2 * log(u))
    turn = v - 0.5
    quarter = 0.25 - abs(turn)
    sine = jnp.sign(turn) * _sine_of_turn(0.25 - abs(quarter))
    return radius * _sine_of_turn(quarter), radius * sine
