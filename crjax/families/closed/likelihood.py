"""The likelihood that M0, Mt, Mb, Mtb and removal share (Otis et al. 1978; Lee and Chen 1998).

Capture trials that have the same probability form a group g. With unseen = N - seen,

    L(N, p) = N! / (N - seen)!  prod_g  p_g^caught_g (1 - p_g)^(repeats_g unseen + missed_g)
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from crjax.inference.models.effects import Groups
from crjax.inference.sizes import size
from crjax.numerics.elementary import log, log1p, softplus
from crjax.numerics.loops import sum_rows
from crjax.numerics.special import log_rising
from crjax.numerics.tracing import traced_once
from crjax.types.priors import Beta, Prior, SizePrior
from crjax.types.pytree import cast
from crjax.types.status import Error

SomePrior = TypeVar("SomePrior", bound=Prior)


class Recaptures(NamedTuple):
    """The prior and the trials of probabilities of recapture, which say nothing about N."""

    law: Beta
    groups: Groups


def per_group(prior: SomePrior, groups: Groups) -> SomePrior:
    """The prior with one value of each parameter for each group."""
    shape = groups.caught.shape

    def spread(parameter: Array) -> Array:
        if parameter.shape not in ((), (1,), shape):
            raise Error(
                f"the prior has {parameter.size} values of a parameter, but the model has "
                f"{shape[0]} such {'probability' if shape == (1,) else 'probabilities'}"
            )
        return jnp.broadcast_to(parameter, shape)

    return jax.tree.map(spread, cast(prior, groups.caught.dtype))


def conditional(law: Beta, group: Groups, unseen: Array) -> Beta:
    """p | N ~ Beta(a + caught, b + repeats unseen + missed)."""
    return Beta(law.a + group.caught, law.b + group.misses(unseen))


def log_missed(groups: Groups, logit: Array) -> Array:
    """The log of the chance of never being caught: sum_g repeats_g log(1 - p_g)."""
    return -sum_rows(lambda repeats, logit: repeats * softplus(logit), groups.repeats, logit)


def log_bernoulli(hits: Array, misses: Array, logit: Array) -> Array:
    """hits log p + misses log(1 - p)."""
    return jnp.where(logit < 0, hits, -misses) * logit - (hits + misses) * softplus(-abs(logit))


@traced_once
def log_joint(law: Beta, group: Groups, unseen: Array, logit: Array) -> Array:
    """The log of prior times likelihood as a density of logit p, less the prior's constant."""
    given = conditional(law, group, unseen)
    return log_bernoulli(given.a, given.b, logit)


class Problem(NamedTuple):
    """A model with Beta priors and a data set, reduced to the shared likelihood."""

    seen: Array
    size_prior: SizePrior
    groups: Groups
    law: Beta

    @property
    def power(self) -> Array:
        """The likelihood, with the probabilities integrated out, falls as N^-power."""
        recaptures = self.groups.caught.sum() - self.seen
        return recaptures + self.law.a.sum()

    def log_weight(self, unseen: Array) -> Array:
        """The log posterior of the number unseen, less a constant; elementwise.

        It is prior(N) N! / (N - seen)! prod_g B(a_g + caught_g, b_g + misses_g). Each factor is
        taken relative to its own power of N, so that no two large logs cancel.
        """

        def integrated(law: Beta, group: Groups) -> Array:
            given = conditional(law, group, unseen)
            return -log_rising(given.b, given.a, (self.seen + unseen) * group.repeats)

        total = sum_rows(integrated, self.law, self.groups)
        return total + size.log_weight(self.size_prior, self.seen, unseen, self.power)


def profile(groups: Groups, seen: Array, unseen: Array) -> Array:
    """The log likelihood at the best probabilities, caught / (caught + misses), less a constant."""
    N = seen + unseen

    def term(group: Groups) -> Array:
        misses = jnp.maximum(group.misses(unseen), 1e-30)
        of_hits = -group.caught * log((group.caught + misses) / N)
        return of_hits - misses * log1p(group.caught / misses)

    recaptures = groups.caught.sum() - seen
    return log_rising(unseen + 1, seen, N) - recaptures * log(N) + sum_rows(term, groups)
