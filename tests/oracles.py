"""Posteriors by plain enumeration with SciPy, written from the papers and sharing no code."""

import numpy as np
from scipy.special import betaln, gammaln, logsumexp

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
