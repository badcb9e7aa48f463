"""Manrique-Vallier's (2016) Gibbs updates in Numba, on the counts of patterns."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def _share_out(rng, people, weights, into):
    """A multinomial, by binomials; it stops once no one is left."""
    left = weights.sum()
    into[:] = 0
    for k in range(len(weights)):
        if people == 0:
            break
        last = k == len(weights) - 1 or weights[k] >= left
        into[k] = people if last else rng.binomial(people, weights[k] / left)
        people -= into[k]
        left -= weights[k]


@numba.njit(fastmath=True)
def _log_gamma(rng, shape):
    if shape >= 1:
        return np.log(rng.standard_gamma(shape))
    return np.log(rng.standard_gamma(shape + 1)) + np.log(rng.random()) / shape


@numba.njit(fastmath=True)
def chain(rng, on, people, classes, warmup, sweeps):
    """The draws of N."""
    patterns, lists = on.shape
    seen, alpha = people.sum(), 1.0
    p, w = rng.uniform(0.01, 0.3, (classes, lists)), np.full(classes, 1 / classes)
    none, joint, drawn = np.empty(classes), np.empty(classes), np.empty(classes, np.int64)
    sizes, listed, kept = np.empty(classes), np.empty((classes, lists)), np.empty(sweeps)
    for sweep in range(warmup + sweeps):
        odds = p / (1 - p)
        for k in range(classes):
            none[k] = w[k] * np.prod(1 - p[k])
        unseen = rng.negative_binomial(seen, 1 - none.sum())
        _share_out(rng, unseen, none, drawn)
        sizes[:], listed[:] = drawn, 0
        for h in range(patterns):
            joint[:] = none
            for j in range(lists):
                if on[h, j]:
                    for k in range(classes):
                        joint[k] *= odds[k, j]
            _share_out(rng, people[h], joint, drawn)
            for k in range(classes):
                sizes[k] += drawn[k]
                for j in range(lists):
                    listed[k, j] += drawn[k] * on[h, j]
        later, log_left = float(seen + unseen), 0.0
        for k in range(classes):
            for j in range(lists):
                p[k, j] = rng.beta(1 + listed[k, j], 1 + sizes[k] - listed[k, j])
            later -= sizes[k]
            w[k] = np.exp(log_left)
            if k < classes - 1:
                took, rest = _log_gamma(rng, 1 + sizes[k]), _log_gamma(rng, alpha + later)
                total = np.logaddexp(took, rest)
                w[k] *= np.exp(took - total)
                log_left += rest - total
        alpha = rng.standard_gamma(0.25 + classes - 1) / (0.25 - log_left)
        if sweep >= warmup:
            kept[sweep - warmup] = seen + unseen
    return kept
