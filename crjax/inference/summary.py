"""What any method makes of one data set: estimates, intervals, a status and flags."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from crjax.inference.chains.diagnostics import r_hat, split
from crjax.inference.models.estimands import estimands
from crjax.inference.models.limits import Tail
from crjax.numerics.quantiles import shortest_of_draws
from crjax.types.pytree import Numbers, Pytree, static

Estimate: TypeAlias = dict[str, Array]
"""Has "estimate", and mostly "lower", "upper", "sd" and "mean"."""
Estimates: TypeAlias = dict[str, Estimate]
BAYESIAN = ("exact", "importance", "gibbs")
HPD = "hpd"
"""The `interval` of a posterior, if it is to be the shortest and not that with equal tails."""


class Settings(Pytree):
    """How to fit, with every default filled in."""

    level: Numbers
    """A scalar; or in a study, several."""
    method: str = static()
    chains: int = static()
    draws: int = static()
    warmup: int = static()
    thin: int = static()
    interval: str | None = static()
    wanted: tuple[str, ...] | None = static(default=None)
    """In a study, the quantities other than the sizes whose true values are known."""

    def wants(self, name: str) -> bool:
        return self.wanted is None or name in self.wanted

    @property
    def z(self) -> Array:
        """The normal quantile of a two-sided interval."""
        return ndtri((1 + self.level) / 2)

    @property
    def levels(self) -> Array:
        """The median, the ends of the interval, and a point that shows whether a bound binds.

        For several levels, the lower ends come before all the upper ones.
        """
        return jnp.hstack([0.5, (1 - self.level) / 2, (1 + self.level) / 2, 0.999])

    @property
    def sweeps(self) -> int:
        """How many one data set takes, over all chains."""
        if self.method != "gibbs":
            return 0
        return self.chains * (self.warmup + self.draws * self.thin)


class Moments(NamedTuple):
    """Of the posterior of an estimand."""

    mean: Array
    sd: Array
    quantiles: Array
    """At `Settings.levels`, and perhaps at more, along the first axis."""

    def with_interval(self, ends: Array) -> "Moments":
        return self._replace(
            quantiles=self.quantiles.at[1:3].set(ends.astype(self.quantiles.dtype))
        )


class Summary(NamedTuple):
    """Estimates by quantity, such as `estimates["N"]["upper"]`, and a scalar `Status`."""

    estimates: Estimates
    status: Array
    flags: dict[str, Array]
    """Whether each warning applies, by its code."""
    extras: dict[str, Array] = {}
    """Further scalars, which a fit reports and a study averages."""


def posterior_summary(sizes: dict[str, Moments], tails: dict[str, Tail], status: Array) -> Summary:
    """Flagged if over 0.1% lies in the last tenth of the way from the median to the bound."""
    estimates = {}
    cut_off = jnp.asarray(False)
    for name, moments in sizes.items():
        tail = tails[name]
        median, lower, upper, far, *_ = moments.quantiles
        estimates[name] = {
            "estimate": median,
            "lower": lower,
            "upper": upper,
            "mean": jnp.where(tail.has_moment(1), moments.mean, jnp.inf),
            "sd": jnp.where(tail.has_moment(2), moments.sd, jnp.inf),
        }
        cut_off |= jnp.any(far >= 0.9 * jnp.asarray(tail.bound, far.dtype) + 0.1 * median)
    return Summary(estimates, status, {"cut_off": cut_off})


def summaries_by_level(sizes: dict[str, Moments], tails: dict[str, Tail], status: Array) -> Summary:
    """From quantiles at the `Settings.levels` of several levels, which become the first axis."""
    count = len(next(iter(sizes.values())).quantiles) // 2 - 1

    def at(place: Array) -> Summary:
        places = jnp.stack([0, 1 + place, 1 + count + place, 1 + 2 * count])
        own = {name: x._replace(quantiles=x.quantiles[places]) for name, x in sizes.items()}
        return posterior_summary(own, tails, status)

    return jax.vmap(at)(jnp.arange(count))


def chain_summary(
    draws: dict[str, Array], sizes: dict[str, Tail], status: Array, settings: Settings
) -> Summary:
    """From draws of shape (chains, draws, ...). Flagged if the halves of the chains disagree.

    It has the sizes, and what else a study wants. A fit summarises the rest on the host.
    """
    found = estimands(sizes, draws, settings.wanted or ())
    moments = {}
    unconverged = jnp.asarray(False)
    for name, values in pooled_chains({name: draws[name] for name in found}).items():
        quantiles = found[name].quantiles(values, settings.levels)
        moments[name] = Moments(values.mean(0), values.std(0, ddof=1), quantiles)
        if settings.interval == HPD:
            evenly = jnp.ones(len(values), settings.levels.dtype)
            ends = shortest_of_draws(values, evenly, jnp.asarray(settings.level))
            moments[name] = moments[name].with_interval(ends)
        unconverged |= jnp.any(r_hat(split(found[name].for_r_hat(draws[name]))) > 1.05)
    summary = posterior_summary(moments, {name: one.tail for name, one in found.items()}, status)
    return summary._replace(flags=summary.flags | {"unconverged": unconverged})


def with_wanted(summary: Summary, draws: dict[str, Array], settings: Settings) -> Summary:
    """With what else a study wants, from independent draws of shape (draws, ...)."""
    others = {name: x[None] for name, x in draws.items() if name not in summary.estimates}
    more = chain_summary(others, {}, summary.status, settings).estimates
    return summary._replace(estimates=summary.estimates | more)


def flagged(summary: Summary, flags: dict[str, Array]) -> Summary:
    """With these flags too. One that it has already is raised if either is."""
    merged = {code: summary.flags.get(code, False) | raised for code, raised in flags.items()}
    return summary._replace(flags=summary.flags | merged)


def pooled_chains(draws: dict[str, Numbers]) -> dict[str, Numbers]:
    """From the shape (chains, draws, ...) to (chains * draws, ...)."""
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]), draws)
