"""The likelihood of any closed model, and the criteria that choose among them (Gosky 2004)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from crjax.models.base import Captures, Model
from crjax.numerics.elementary import log, log1p
from crjax.numerics.special import log_rising
from crjax.types.data import Data, Histories, sum_before
from crjax.types.pytree import cast, float_dtype

CRITERIA = ("posterior_aic", "dic_mean", "dic_median")


def _log_chances(p: Array) -> tuple[Array, Array]:
    """Finite even at 0 and 1, so that a count of none contributes nothing, and no NaN gradient."""
    tiny, gap = (float(x) for x in (jnp.finfo(p.dtype).tiny, jnp.finfo(p.dtype).epsneg))
    return log(jnp.maximum(p, tiny)), log1p(-jnp.minimum(p, 1 - gap))


def log_seen(captures: Captures, data: Data) -> Array:
    """The log chance of the histories of the animals seen."""
    weights, *probabilities = captures
    chances = jnp.concatenate([part for p in probabilities for part in _log_chances(p)], 1)
    if len(weights) == 1:
        counts = data.counts()
        again = jnp.zeros_like(counts.new) if counts.recaptured is None else counts.recaptured
        marked = again if counts.recaptured is None else counts.at_large
        waiting = counts.seen - jnp.cumsum(counts.new)
        return chances[0] @ jnp.concatenate([counts.new, waiting, again, marked - again])
    patterns, frequencies = data.weighted()  # type: ignore[attr-defined]
    marked = jnp.minimum(sum_before(patterns), 1)
    trials = [
        outcome * phase for phase in (1 - marked, marked) for outcome in (patterns, 1 - patterns)
    ]
    return (
        logsumexp(chances @ jnp.concatenate(trials, 1).T + log(weights)[:, None], 0) @ frequencies
    )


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


def log_likelihood(model: Model, draw: dict[str, Array], data: Data) -> Array:
    """The multinomial log likelihood of a closed model at one draw, a scalar.

    `draw` is named and shaped as in `sample`; its N may be any real number from the number seen.
    Counts do not tell which histories occurred, so with them a constant is left out.
    """
    seen = data.counts().seen
    draw = cast(draw, seen.dtype)
    captures, unseen = model.captures(draw, data.occasions), draw["N"] - seen
    missed = unseen * jnp.maximum(captures.log_missed, -1e30)
    return log_rising(unseen + 1, seen) + missed + log_seen(captures, data) - _log_orderings(data)


def criteria(model: Model, data: Data, draws: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The criteria and their pD, from draws of shape (draws, ...); and each draw's deviance.

    `posterior_aic` is the mean deviance plus twice the parameters. DIC (Spiegelhalter et al. 2002)
    is the mean deviance plus pD, its excess over the deviance at the posterior mean or median.
    """

    def with_centres(values: Array) -> Array:
        centres = [values.mean(0), jnp.sort(values, 0)[(len(values) - 1) // 2]]
        return jnp.concatenate([values, jnp.stack(centres)])

    found = jax.vmap(lambda draw: -2 * log_likelihood(model, draw, data))(
        jax.tree.map(with_centres, draws)
    )
    deviances, mean = found[:-2], found[:-2].mean()
    values = {"posterior_aic": mean + 2 * model.parameters(data)}
    at_mean = jnp.where(model.sizes(data)["N"].has_moment(1), found[-2], jnp.nan)
    for name, at_centre in [("mean", at_mean), ("median", found[-1])]:
        values |= {f"dic_{name}": 2 * mean - at_centre, f"pd_{name}": mean - at_centre}
    return values, deviances


def weights(values: Array) -> Array:
    """Proportional to exp(-criterion / 2) along the first axis; none where it is NaN."""
    return jax.nn.softmax(jnp.where(jnp.isnan(values), -jnp.inf, -values / 2), axis=0)
