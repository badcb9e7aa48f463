"""The exact posterior under Beta priors, whose probabilities integrate out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from crjax.families.closed.likelihood import Problem, Recaptures, conditional
from crjax.inference.models.effects import Effects, Groups
from crjax.inference.sizes import size
from crjax.inference.sizes.distribution import SizeDistribution, size_distribution
from crjax.numerics.form import dot
from crjax.numerics.special import log_rising
from crjax.types.priors import Beta, Poisson
from crjax.types.pytree import static
from crjax.updates.bits import stream
from crjax.updates.variates import draw_beta


class BetaMixture(NamedTuple):
    """The posterior of probabilities: Beta(a, b) given N, mixed over N.

    `weights` has shape (nodes,); `a` and `b` have shape (nodes,) or (nodes, occasions).
    """

    weights: Array
    a: Array
    b: Array

    def _average(self, values: Array) -> Array:
        return dot(self.weights, values)

    @property
    def mean(self) -> Array:
        return self._average(self.a / (self.a + self.b))

    @property
    def sd(self) -> Array:
        total = self.a + self.b
        given = self.a / total
        within = given * (1 - given) / (total + 1)
        return jnp.sqrt(self._average(within + (given - self.mean[None]) ** 2))


class ClosedPosterior(SizeDistribution):
    """The posterior of N, and through it of the probabilities."""

    _problem: Problem
    _recaptures: Recaptures | None
    _effects: Effects = static()

    def conditionals(self, sizes: Array) -> dict[str, Beta]:
        """The laws of "p" and "recapture" given each of `sizes`, shape (sizes,)."""

        def given(N: Array) -> dict[str, Beta]:
            found = {"p": conditional(self._problem.law, self._problem.groups, N - self.seen)}
            if self._recaptures:
                found["recapture"] = conditional(*self._recaptures, N - self.seen)
            return found

        return jax.tree.map(self._effects.shaped, jax.vmap(given)(sizes))

    def probabilities(self) -> dict[str, BetaMixture]:
        """The posteriors of "p" and, if the model has it, "recapture"."""
        sizes, log_weights = self.nodes()
        weights = jax.nn.softmax(log_weights)
        laws = self.conditionals(sizes)
        return {name: BetaMixture(weights, law.a, law.b) for name, law in laws.items()}

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws, named and shaped as those of `sample`."""
        bits = stream(key)
        found = {"N": self.sample(bits.branch(0), draws)}
        for number, (name, law) in enumerate(self.conditionals(found["N"]).items(), 1):
            found[name] = jax.nn.sigmoid(draw_beta(bits.branch(number), law.a, law.b).value)
        return found

    @property
    def log_marginal_likelihood(self) -> Array:
        """log sum_N prior(N) N! / (N - seen)! prod_g B(a + caught, b + misses) / B(a, b).

        Flat and power-law priors, a Poisson prior's bound, and Beta(0, b) are not normalised.
        """
        _, _, groups, law = self._problem
        _, log_weights = self.nodes()
        scaling = ((law.a + groups.caught) * jnp.log(groups.repeats)).sum()
        total = logsumexp(log_weights) + (_log_beta_constants(law, groups) - scaling)
        if self._recaptures:
            given = conditional(*self._recaptures, self.seen)
            total += _log_beta_constants(*self._recaptures) - log_rising(given.b, given.a).sum()
        return total


def _log_beta_constants(law: Beta, groups: Groups) -> Array:
    """The terms of log B(a + caught, b + misses) - log B(a, b) that are free of the misses."""

    def log_gamma(x: Array) -> Array:
        return gammaln(jnp.where(x > 0, x, 1))

    return (log_gamma(law.a + groups.caught) - log_gamma(law.a) + log_rising(law.b, law.a)).sum()


def posterior(
    problem: Problem, recaptures: Recaptures | None, effects: Effects, status: Array
) -> ClosedPosterior:
    seen, prior, _, _ = problem
    tail_exponent = problem.power + size.exponent(prior)
    # A Poisson prior at odds with the data can give a second peak.
    peak_below = prior.mean + 1 if isinstance(prior, Poisson) else None
    of_size = size_distribution(problem, seen, prior.room(seen), tail_exponent, status, peak_below)
    return ClosedPosterior(
        **vars(of_size), _problem=problem, _recaptures=recaptures, _effects=effects
    )
