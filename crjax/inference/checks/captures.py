"""How a closed population is caught, and the likelihood that follows (Gosky 2004, chapter 2)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from crjax.numerics.elementary import log, log1p
from crjax.numerics.form import dot
from crjax.numerics.special import log_rising
from crjax.types.data import Counts, Data, Histories, histories_of, sum_before
from crjax.types.pytree import Numbers, float_dtype


class Captures(NamedTuple):
    """The weights of classes of animals, (classes,), and their chances, (classes, occasions)."""

    weights: Array
    first: Array
    again: Array

    @property
    def log_missed(self) -> Array:
        """The log of the chance of never being caught: sum_k w_k prod_j (1 - first_kj)."""
        return jax.nn.logsumexp(jnp.log1p(-self.first).sum(1), b=self.weights)


class Trials(NamedTuple):
    """The outcomes of the animals seen, on each occasion: up to the first capture, and after it."""

    first_hits: Numbers
    first_misses: Numbers
    later_hits: Numbers
    later_misses: Numbers

    @classmethod
    def of_patterns(cls, patterns: Numbers, marked: Numbers) -> "Trials":
        """Of each history. `marked` is 1 on the occasions that count as after its first capture."""
        return cls(
            first_hits=patterns * (1 - marked),
            first_misses=(1 - patterns) * (1 - marked),
            later_hits=patterns * marked,
            later_misses=(1 - patterns) * marked,
        )

    @classmethod
    def of_counts(cls, counts: Counts) -> "Trials":
        """Summed over the animals."""
        waiting = counts.seen - jnp.cumsum(counts.new)
        if counts.recaptured is None:
            none = jnp.zeros_like(counts.new)
            return cls(counts.new, waiting, none, none)
        return cls(counts.new, waiting, counts.recaptured, counts.at_large - counts.recaptured)


def log_chances(p: Array) -> tuple[Array, Array]:
    """Finite even at 0 and 1, so that a count of none contributes nothing, and no NaN gradient."""
    limits = jnp.finfo(p.dtype)
    log_hit = log(jnp.maximum(p, float(limits.tiny)))
    log_miss = log1p(-jnp.minimum(p, 1 - float(limits.epsneg)))
    return log_hit, log_miss


def log_of_rows(
    log_weights: Array, logs: Sequence[Array], trials: Sequence[Array], frequencies: Array
) -> Array:
    """sum_h f_h log sum_k w_k P(h | k), where log P(h | k) is the sum of trials times their logs.

    Each of `logs` has the shape (classes, probabilities), and of `trials` (rows, probabilities).
    """
    by_class = sum(dot(own, part.T) for own, part in zip(logs, trials, strict=True))
    return dot(logsumexp(log_weights[:, None] + by_class, 0), frequencies)


def log_seen(captures: Captures, data: Data) -> Array:
    """The log chance of the histories of the animals seen."""
    logs = jnp.concatenate([*log_chances(captures.first), *log_chances(captures.again)], 1)
    if len(captures.weights) == 1:
        return dot(logs[0], jnp.concatenate(Trials.of_counts(data.counts())))
    patterns, frequencies = histories_of(data, "a model with classes").weighted()
    trials = Trials.of_patterns(patterns, marked=jnp.minimum(sum_before(patterns), 1))
    return log_of_rows(log(captures.weights), [logs], [jnp.concatenate(trials, 1)], frequencies)


def _log_orderings(data: Data) -> Array:
    """The log of the product of the factorials of the frequencies of the distinct histories."""
    if not isinstance(data, Histories):
        return jnp.zeros((), float_dtype(data))
    patterns, frequencies = data.weighted()
    words = jnp.packbits(patterns > 0, axis=1)
    *columns, frequencies = jax.lax.sort([*words.T, frequencies], num_keys=words.shape[1])
    changes = jnp.stack([jnp.diff(word, prepend=word[:1]) != 0 for word in columns]).any(0)
    totals = jnp.zeros_like(frequencies).at[jnp.cumsum(changes.astype(jnp.int32))].add(frequencies)
    return gammaln(totals + 1).sum()


def log_whole(captures: Captures, N: Array, data: Data) -> Array:
    """The log of N! / (N - seen)! P(never)^(N - seen) prod_h P(h)^f_h."""
    seen = data.counts().seen
    unseen = N - seen
    missed = unseen * jnp.maximum(captures.log_missed, -1e30)
    return log_rising(unseen + 1, seen) + missed + log_seen(captures, data)


def log_multinomial(captures: Captures, N: Array, data: Data) -> Array:
    """The same, over prod_h f_h!."""
    return log_whole(captures, N, data) - _log_orderings(data)
