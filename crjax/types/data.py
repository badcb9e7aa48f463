"""Capture data. The last axis of every count is the occasion."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from crjax.types.pytree import Numbers, Pytree, as_array, cast, float_dtype


class Data(Pytree):
    """What every form of data can tell."""

    def _as_leaf(self, value: Any) -> Any:
        return as_array(value)

    @property
    def occasions(self) -> int:
        raise NotImplementedError

    @property
    def seen(self) -> Numbers:
        """The number of distinct animals caught."""
        raise NotImplementedError

    def counts(self) -> "Counts":
        """The counts per occasion, as float arrays, with `at_large` worked out."""
        raise NotImplementedError

    def is_valid(self) -> Array:
        """Whether these could be real data, with at least one capture."""
        raise NotImplementedError


class Counts(Data):
    """Numbers of animals per occasion, each of shape (occasions,).

    Attributes:
        new: caught for the first time.
        recaptured: caught and already marked; leave it out for removal data.
        released: returned alive and marked; by default all that were caught.
        at_large: marked and at large before the occasion; by default worked out from `released`.
    """

    new: Numbers
    recaptured: Numbers = None
    released: Numbers = None
    at_large: Numbers = None

    @property
    def occasions(self) -> int:
        return self.new.shape[-1]

    @property
    def seen(self) -> Numbers:
        return self.new.sum(-1)

    @property
    def caught(self) -> Numbers:
        """All animals caught on each occasion."""
        return self.new if self.recaptured is None else self.new + self.recaptured

    def counts(self) -> "Counts":
        self = cast(self, float_dtype(self))
        if self.recaptured is None or self.at_large is not None:
            return self
        added = self.new if self.released is None else self.released - self.recaptured
        return self.replace(at_large=sum_before(added))

    def is_valid(self) -> Array:
        self = self.counts()
        valid = are_counts(self.new) & (self.seen > 0)
        if self.recaptured is not None:
            valid &= are_counts(self.recaptured) & are_counts(self.at_large - self.recaptured)
        if self.released is not None:
            valid &= are_counts(self.released) & jnp.all(self.released <= self.caught)
        return valid


class Histories(Data):
    """Whole capture histories.

    Attributes:
        patterns: 0 or 1, shape (histories, occasions).
        frequencies: animals with each pattern, shape (histories,); by default one each. Rows of
            frequency 0 are padding, which lets data sets with different histories batch.
    """

    patterns: Numbers
    frequencies: Numbers = None

    @property
    def occasions(self) -> int:
        return self.patterns.shape[-1]

    @property
    def seen(self) -> Numbers:
        caught = self.patterns.any(-1)
        return caught.sum(-1) if self.frequencies is None else (self.frequencies * caught).sum(-1)

    def weighted(self) -> tuple[Array, Array]:
        """Patterns and frequencies as float arrays."""
        self = cast(self, float_dtype(self))
        if self.frequencies is None:
            return self.patterns, jnp.ones_like(self.patterns[..., 0])
        return self.patterns, self.frequencies

    def counts(self) -> Counts:
        patterns, frequencies = self.weighted()
        caught = patterns * frequencies[..., None]
        new = jnp.where(sum_before(patterns) == 0, caught, 0).sum(-2)
        return Counts(new, caught.sum(-2) - new).counts()

    def is_valid(self) -> Array:
        patterns, frequencies = self.weighted()
        binary = jnp.all((patterns == 0) | (patterns == 1))
        observable = jnp.all((patterns.sum(-1) > 0) | (frequencies == 0))
        return binary & observable & are_counts(frequencies) & (frequencies.sum() > 0)


def sum_before(values: Array) -> Array:
    """The total over the earlier occasions."""
    return jnp.cumsum(values, axis=-1) - values


def are_counts(values: Array) -> Array:
    """Whether all values are whole, finite and not negative."""
    return jnp.all((values >= 0) & (values == jnp.floor(values)) & jnp.isfinite(values))
