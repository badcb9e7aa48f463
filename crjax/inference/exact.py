"""Exact posteriors, for the models whose probabilities integrate out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from crjax.inference.distribution import SizeDistribution, size_distribution
from crjax.models import groups as grouped
from crjax.models import size
from crjax.models.base import Model
from crjax.models.closed import ClosedModel
from crjax.models.conjugate import Problem
from crjax.models.groups import Groups
from crjax.numerics.special import log_rising
from crjax.types.data import Data
from crjax.types.priors import Beta, Poisson
from crjax.types.status import Error
from crjax.updates.bits import stream
from crjax.updates.variates import draw_beta


def exact(model: Model, data: Data) -> Any:
    """The exact posterior of one data set; `vmap` it for more.

    It has `status`, `mean`, `sd`, `mode`, `pmf(N)`, `cdf(N)`, `quantile(q)`, `interval(level)`,
    `hpd(level)`, `sample(key, draws)` for N alone, and `draws(key, draws)` for all parameters.
    """
    if "exact" not in model.methods:
        raise Error(f"{model.name} has no exact posterior with these priors; use `sample`")
    return exact_posterior(model, data)


@functools.singledispatch
def exact_posterior(model: Model, data: Data) -> Any:
    """Each family of models registers its routine here."""
    raise NotImplementedError(f"{model.name} registers no exact posterior")


class BetaMixture(NamedTuple):
    """The posterior of probabilities: Beta(a, b) given N, mixed over N.

    `weights` has shape (nodes,); `a` and `b` have shape (nodes,) or (nodes, occasions).
    """

    weights: Array
    a: Array
    b: Array

    def _average(self, values: Array) -> Array:
        return jnp.tensordot(self.weights, values, 1)

    @property
    def mean(self) -> Array:
        return self._average(self.a / (self.a + self.b))

    @property
    def sd(self) -> Array:
        total = self.a + self.b
        mean = self.a / total
        return jnp.sqrt(
            self._average(mean * (1 - mean) / (total + 1) + (mean - self.mean[None]) ** 2)
        )


class ClosedPosterior(SizeDistribution):
    """The posterior of N, and through it of the probabilities."""

    _model: ClosedModel
    _data: Data

    def conditionals(self, sizes: Array) -> dict[str, tuple[Array, Array]]:
        """The Beta parameters of "p" and "recapture" given each of `sizes`, shape (sizes,)."""
        problem: Problem = self._weight
        parts = {"p": (problem.law, problem.groups)}
        if (recaptures := self._model.recaptures(self._data.counts())) is not None:
            parts["recapture"] = recaptures

        def given(size: Array) -> dict[str, tuple[Array, Array]]:
            return {
                name: grouped.posterior(*part, size - self.seen) for name, part in parts.items()
            }

        return jax.tree.map(self._model.shaped, jax.vmap(given)(sizes))

    def probabilities(self) -> dict[str, BetaMixture]:
        """The posteriors of "p" and, if the model has it, "recapture"."""
        sizes, log_weights = self.nodes()
        weights = jax.nn.softmax(log_weights)
        return {name: BetaMixture(weights, *ab) for name, ab in self.conditionals(sizes).items()}

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Independent joint draws, named and shaped as those of `sample`."""
        bits = stream(key)
        sizes = self.sample(bits.branch(0), draws)
        return {"N": sizes} | {
            name: jax.nn.sigmoid(draw_beta(bits.branch(1 + number), *ab).value)
            for number, (name, ab) in enumerate(self.conditionals(sizes).items())
        }

    @property
    def log_marginal_likelihood(self) -> Array:
        """log of the sum over N of prior(N) N!/(N - seen)! times the integrated probabilities.

        Flat and power-law priors, a Poisson prior's bound, and Beta(0, b) are not normalised.
        """
        problem: Problem = self._weight
        total = logsumexp(self.nodes()[1])
        a = problem.law.a + problem.groups.caught
        total += (
            _log_beta_constants(problem.law, problem.groups)
            - (a * jnp.log(problem.groups.repeats)).sum()
        )
        if (recaptures := self._model.recaptures(self._data.counts())) is not None:
            a, b = grouped.posterior(*recaptures, self.seen)
            total += _log_beta_constants(*recaptures) - log_rising(b, a).sum()
        return total


def _log_beta_constants(law: Beta, groups: Groups) -> Array:
    """The terms of log B(a + caught, b + misses) - log B(a, b) that are free of the misses."""

    def log_gamma(x: Array) -> Array:
        return gammaln(jnp.where(x > 0, x, 1))

    return (log_gamma(law.a + groups.caught) - log_gamma(law.a) + log_rising(law.b, law.a)).sum()


@exact_posterior.register
def _(model: ClosedModel, data: Data) -> ClosedPosterior:
    problem = model.problem(data)
    prior = problem.size_prior
    # A Poisson prior at odds with the data can give a second peak.
    peak_below = prior.mean + 1 if isinstance(prior, Poisson) else None
    distribution = size_distribution(
        problem,
        problem.seen,
        prior.room(problem.seen),
        problem.power + size.exponent(prior),
        model.status(data),
        peak_below,
    )
    return ClosedPosterior(**vars(distribution), _model=model, _data=data)
