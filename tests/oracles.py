"""Posteriors by plain enumeration with SciPy, written from the papers and sharing no code."""

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, roots_sh_legendre

import crjax as cj


def normalised(log_weights):
    return np.exp(log_weights - logsumexp(log_weights))


def log_size_prior(prior, sizes):
    if isinstance(prior, cj.Poisson):
        return sizes * np.log(prior.mean) - gammaln(sizes + 1)
    return -getattr(prior, "delta", 0) * np.log(sizes)


def trials(name, data, sizes):
    """Successes (groups,) and failures (sizes, groups) of each capture probability."""
    new = np.asarray(data.new, float)
    if name in ("M0", "Mt"):
        caught = new + data.recaptured
        missed = sizes[:, None] - caught
    else:
        caught, missed = new, sizes[:, None] - np.cumsum(new)
    if name in ("Mt", "Mtb"):
        return caught, missed
    return caught.sum(keepdims=True), missed.sum(1, keepdims=True)


def sizes_and_log_prior(prior, seen, reach):
    sizes = np.arange(seen, float(min(prior.max, seen + prior.max_unseen, reach)) + 1)
    return sizes, log_size_prior(prior, sizes) + gammaln(sizes + 1) - gammaln(sizes - seen + 1)


def closed(model, data, reach=20_000):
    """Sizes and their posterior under a Beta prior."""
    sizes, weights = sizes_and_log_prior(model.N, float(np.sum(data.new)), reach)
    caught, missed = trials(model.name, data, sizes)
    a, b = np.asarray(model.p.a, float) + caught, np.asarray(model.p.b, float) + missed
    return sizes, normalised(weights + betaln(a[a > 0], b[:, a > 0]).sum(1))


def summary(sizes, pmf, level=0.95):
    mean = pmf @ sizes
    levels = [0.5, (1 - level) / 2, (1 + level) / 2]
    median, lower, upper = sizes[np.searchsorted(np.cumsum(pmf), levels)]
    sd = np.sqrt(pmf @ (sizes - mean) ** 2)
    return {"estimate": median, "lower": lower, "upper": upper, "mean": mean, "sd": sd}


def hpd(sizes, pmf, level=0.95):
    order = np.argsort(-pmf)
    inside = sizes[order[: np.searchsorted(np.cumsum(pmf[order]), level) + 1]]
    return inside.min(), inside.max()


def mh_case():
    """A model, its data, and by quadrature the sizes and their posterior."""
    model, data = (
        cj.Mh(cj.Beta(1, 2), cj.PowerLaw(1, max=400), weight=cj.Beta(2, 1)),
        cj.read("cottontails"),
    )
    sizes, weights = sizes_and_log_prior(model.N, 33, np.inf)
    nodes, shares = roots_sh_legendre(70)
    high, ratio, weight = (x.ravel() for x in np.meshgrid(nodes, nodes**2, nodes))
    volume = np.prod(np.meshgrid(shares, 2 * nodes * shares, shares), 0).ravel() * high
    low = high * ratio
    chance = lambda k: (
        weight * low**k * (1 - low) ** (5 - k) + (1 - weight) * high**k * (1 - high) ** (5 - k)
    )
    term = volume * (1 - low) * (1 - high) * weight
    for times, count in zip(data.patterns.sum(1), data.frequencies, strict=True):
        term = term * chance(times) ** count
    totals, never = [], chance(0)
    for _ in sizes:
        totals.append(term.sum())
        term = term * never
    return model, data, sizes, normalised(weights + np.log(totals))


def hierarchy_case():
    """As `mh_case`, for two strata under their default hierarchy."""
    parts = [cj.Counts([20.0, 18, 16], [0.0, 2, 4]), cj.Counts([20.0, 12, 8], [0.0, 8, 13])]
    model = cj.Stratified(cj.HierBeta(), cj.PowerLaw(1, max=600))
    shares = (np.arange(150) + 0.5) / 150
    mean, variation = np.meshgrid(shares, stats.gamma.ppf(shares, 2, scale=1 / 4))
    usable = variation**-2 <= 1000
    a = variation[usable] ** -2
    b = a * (1 / mean[usable] - 1)

    def by_size(part):
        N, caught = np.arange(part.seen, 601)[:, None], part.caught.sum()
        ways = gammaln(N) - gammaln(N - part.seen + 1)
        return np.exp(ways + betaln(a + caught, b + 3 * N - caught) - betaln(a, b))

    first, second = map(by_size, parts)
    joint = first @ second.T
    pmf = np.bincount(np.indices(joint.shape).sum(0).ravel(), joint.ravel()) / joint.sum()
    sizes = sum(part.seen for part in parts) + np.arange(len(pmf))
    return model, cj.Strata(parts), sizes, pmf


def shrunk(scale, draw):
    """A bounded function of N, whose moments a generating function gives."""
    return jnp.exp(-draw["N"] / scale)[None]


def shrunk_moments(weights, ever, frequencies, scale, flat=False):
    """The mean and SD of `shrunk`, from weighted points with each row's chance of being seen.

    Under 1/N each one seen stands for a geometric number in all. A flat prior weighs by N.
    """

    def expected(z):
        stays = 1 - z * (1 - ever)
        each = np.exp(np.log(z * ever / stays) @ frequencies)
        return weights @ (each * (1 / stays @ frequencies if flat else 1))

    first, second = (expected(np.exp(-power / scale)) / expected(1) for power in (1, 2))
    return first, np.sqrt(second - first**2)
