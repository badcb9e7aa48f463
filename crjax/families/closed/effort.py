"""Removal with unequal effort (Seber 1982, chapter 7; Gould and Pollock 1997).

With effort_j scaled to a mean of 1, an animal escapes catch j with the chance exp(-rate effort_j).
The prior is on p = 1 - exp(-rate), the chance of capture at the mean effort. So

    L = N! / (N - seen)!  prod_j (1 - exp(-rate effort_j))^new_j  exp(-rate exposure)

where the exposure is the effort that all animals escaped. Equal efforts give the usual model. No
prior is conjugate, but given N there is one parameter left, x = log rate, which quadrature removes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from crjax.families.closed.laws import Law
from crjax.families.closed.sampler import Location
from crjax.inference.sizes import size
from crjax.inference.sizes.distribution import SizeDistribution, size_distribution
from crjax.inference.sizes.profile import slope
from crjax.numerics.elementary import log
from crjax.numerics.form import dot
from crjax.numerics.loops import repeat, sum_rows
from crjax.numerics.special import log_rising
from crjax.types.data import Counts
from crjax.types.priors import Beta, Poisson, SizePrior
from crjax.types.pytree import choose
from crjax.updates.bits import Stream, stream
from crjax.updates.jump import Jump, accepts

_NODES = np.linspace(-3.2, 2.2, 45)
"""Standard scores of x are 2 sinh of these. Its left tail is the long one."""


class Problem(NamedTuple):
    new: Array
    effort: Array
    size_prior: SizePrior
    law: Law | None
    """None for maximum likelihood."""

    @classmethod
    def of(cls, counts: Counts, size_prior: SizePrior, law: Law | None) -> "Problem":
        return cls(counts.new, counts.effort / counts.effort.mean(), size_prior, law)

    @property
    def seen(self) -> Array:
        return self.new.sum()

    @property
    def power(self) -> Array | float:
        """Each chance of capture is multiplied by N, so that no two large logs cancel. Beside the
        N^seen that this adds, a Beta(a, b) adds N^a.
        """
        return self.law.a if isinstance(self.law, Beta) else 0.0

    def exposure(self, unseen: Array) -> Array:
        return len(self.new) * unseen + dot(self.effort, self.seen - jnp.cumsum(self.new))

    def log_joint(self, unseen: Array, x: Array) -> Array:
        """The terms of the log posterior that hold x, as a density of x; elementwise."""
        N, rate = self.seen + unseen, jnp.exp(x)

        def of_catch(new: Array, effort: Array) -> Array:
            return new * log(-N * jnp.expm1(-rate * jnp.where(new > 0, effort, 1)))

        total = sum_rows(of_catch, self.new, self.effort) - rate * self.exposure(unseen)
        p = -jnp.expm1(-rate)
        if self.law is None:
            return total
        if isinstance(self.law, Beta):
            return total + self.law.a * log(N * p) - self.law.b * rate + log(rate / p)
        score = (log(p) + rate - self.law.mu) / self.law.sigma
        return total - score * score / 2 + log(rate / p)

    def locate(self, unseen: Array) -> Location:
        """The peak of x given N, by Newton's steps from the peak at equal effort."""
        first = slope(lambda x: self.log_joint(unseen, x))

        def step(_: Array, found: Location) -> Location:
            gradient, second = jax.jvp(first, (found.centre,), (jnp.ones_like(found.centre),))
            curvature = jnp.maximum(-second, 0.1)
            return Location(found.centre + jnp.clip(gradient / curvature, -1, 1), curvature**-0.5)

        start = log(jnp.log1p((self.seen + self.power) / (self.exposure(unseen) + 1)))
        return repeat(6, step, Location(start, jnp.ones_like(start)))

    def of_size(self, unseen: Array) -> Array:
        return size.log_weight(self.size_prior, self.seen, unseen, self.power)

    def over_rates(self, unseen: Array) -> tuple[Array, Array]:
        """Nodes of x along a new first axis, and the logs of their terms in its integral."""
        centre, spread = jax.lax.stop_gradient(self.locate(unseen))

        def term(node: Array) -> tuple[Array, Array]:
            x = centre + 2 * spread * jnp.sinh(node)
            return x, self.log_joint(unseen, x) + log(jnp.cosh(node))

        xs, terms = jax.vmap(term)(jnp.asarray(_NODES, centre.dtype))
        return xs, terms + log(spread)[None]

    def log_weight(self, unseen: Array) -> Array:
        """The log posterior of the number unseen, less a constant; elementwise."""
        _, terms = self.over_rates(unseen)
        return logsumexp(terms, 0) + self.of_size(unseen)

    def profile(self, unseen: Array) -> Array:
        """The log likelihood at the best rate."""
        ways = log_rising(unseen + 1, self.seen, self.seen + unseen)
        return ways + self.log_joint(unseen, self.locate(unseen).centre)


def recorded(counts: Counts, x: Array) -> dict[str, Array]:
    """The catchability q is the rate for each unit of effort."""
    q = jnp.exp(x) / counts.effort.mean()
    return {"p": -jnp.expm1(-jnp.exp(x)), "q": q, "_p": -jnp.expm1(-q * counts.effort)}


def refresh(bits: Stream, problem: Problem, unseen: Array, x: Array) -> Array:
    """Update x given N, by a proposal from a logistic distribution around its peak."""
    centre, spread = problem.locate(unseen)
    u, v = bits.uniforms(2, x.dtype)

    def log_weight(x: Array) -> Array:
        return problem.log_joint(unseen, x) + 2 * log(jnp.cosh((x - centre) / (1.3 * spread)))

    proposal = centre + 0.65 * spread * log(u / (1 - u))
    return jnp.where(accepts(v, log_weight(proposal) - log_weight(x)), proposal, x)


def sweep(
    bits: Stream, problem: Problem, unseen: Array, x: Array, jump: Jump
) -> tuple[Array, Array, Array]:
    """As under equal effort: N given x, x given N, and N across its centre with x carried along."""
    seen, prior = problem.seen, problem.size_prior
    unseen = size.update(bits.branch(0), prior, seen, unseen, -len(problem.new) * jnp.exp(x))
    x = refresh(bits.branch(1), problem, unseen, x)

    u, v, w = bits.branch(2).uniforms(3, seen.dtype)
    proposal, log_ratio = jump.oppose(u, v, unseen, 0 * seen, size.room(prior, seen))
    both = jnp.stack([unseen, proposal])
    centres, spreads = problem.locate(both)
    xs = centres + spreads * (x - centres[0]) / spreads[0]
    before, after = problem.log_joint(both, xs) + problem.of_size(both) + log(spreads)
    log_ratio += after - before
    unseen, x = choose(accepts(w, log_ratio), (proposal, xs[1]), (unseen, x))
    return unseen, x, jnp.exp(jnp.fmin(log_ratio, 0))


class MeanAndSd(NamedTuple):
    mean: Array
    sd: Array


class Posterior(SizeDistribution):
    _problem: Problem
    _counts: Counts
    needs_draws = True

    def probabilities(self) -> dict[str, MeanAndSd]:
        """The posteriors of "p", at the mean effort, and of the catchability "q"."""
        sizes, log_weights = self.nodes()
        xs, terms = self._problem.over_rates(
            jnp.where(log_weights > -jnp.inf, sizes - self.seen, 0)
        )
        weights = jax.nn.softmax(terms, 0) * jax.nn.softmax(log_weights)[None]

        def moments(values: Array) -> MeanAndSd:
            values = jnp.where(weights > 0, values, 0)
            mean = (weights * values).sum()
            return MeanAndSd(mean, jnp.sqrt((weights * (values - mean) ** 2).sum()))

        rates = jnp.exp(xs)
        return {"p": moments(-jnp.expm1(-rates)), "q": moments(rates / self._counts.effort.mean())}

    @property
    def log_marginal_likelihood(self) -> Array:
        """log sum_N prior(N) integral L prior(p) dp, normalised as under equal effort."""
        law, (_, log_weights) = self._problem.law, self.nodes()
        assert isinstance(law, Beta)
        # Beta(0, b) is not normalised.
        a = jnp.where(law.a > 0, law.a, 1)
        log_beta = jnp.where(law.a > 0, gammaln(a) - log_rising(law.b, a), 0)
        return logsumexp(log_weights) + math.log(2 * (_NODES[1] - _NODES[0])) - log_beta

    def draws(self, key: Array, draws: int) -> dict[str, Array]:
        """Most proposals of `refresh` are accepted, so twelve rounds forget their start."""
        bits = stream(key)

        def complete(index: Array, N: Array) -> dict[str, Array]:
            def step(number: Array, x: Array) -> Array:
                return refresh(bits.branch(1).at(index).at(number), self._problem, N - self.seen, x)

            x = repeat(12, step, self._problem.locate(N - self.seen).centre)
            return {"N": N} | recorded(self._counts, x)

        return jax.vmap(complete)(jnp.arange(draws), self.sample(bits.branch(0), draws))


def posterior(problem: Problem, counts: Counts, status: Array) -> Posterior:
    seen, prior = problem.seen, problem.size_prior
    peak_below = prior.mean + 1 if isinstance(prior, Poisson) else None
    exponent = problem.power + size.exponent(prior)
    of_size = size_distribution(problem, seen, prior.room(seen), exponent, status, peak_below)
    return Posterior(**vars(of_size), _problem=problem, _counts=counts)
