"""The sweep of families/closed/sampler.py, ridge move included, as a Numba loop.

It has the prior 1/N. It is handed the proposal that crjax fits, and is not charged for that.
"""

import math

import common
import jax
import numba
import numpy as np
from closed_peers import conditionals, watch

inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


@inlined
def _opposed(rng, unseen, centre, left, right, area_below):
    """A count across the centre, and the log ratio of the proposal's densities."""
    x = math.log((unseen + rng.random() + 1) / (centre + 1))
    scale = left if x < 0 else right
    t = x / scale
    share = (scale * t / math.sqrt(2 + t * t) + area_below) / (right + area_below)
    reached = (1 - abs(1 - abs(1.5 - share - rng.random()))) * (right + area_below) - area_below
    new_scale = left if reached < 0 else right
    side = reached / new_scale
    s = side * math.sqrt(2 / max(1 - side * side, 1e-12))
    y = min(s * new_scale, 30)
    count = max(np.floor((centre + 1) * math.exp(y) - 1), 0)
    return count, 1.5 * math.log((2 + s * s) / (2 + t * t)) + y - x


@inlined
def _variance_of_logit(a, b):
    return 1 / (a + 0.5) + 1 / (a * a) + (1 + 1 / b) / b


@numba.njit(fastmath=True, error_model="numpy")
def _chains(rng, chains, warmup, draws, ends, seen, a, b, repeats, centre, left, right):
    t = math.log(centre + 1) / left
    area_below = left * t / math.sqrt(2 + t * t)
    sums = np.zeros((chains, 3))
    for chain in range(chains):
        unseen = np.floor(centre)
        for sweep in range(warmup + draws):
            proposal, log_ratio = _opposed(rng, unseen, centre, left, right, area_below)
            log_ratio += math.lgamma(seen + proposal) - math.lgamma(proposal + 1)
            log_ratio -= math.lgamma(seen + unseen) - math.lgamma(unseen + 1)
            log_missed = log_missed_there = 0.0
            stretches = 1.0
            for g in range(len(a)):
                here, there = b[g] + repeats[g] * unseen, b[g] + repeats[g] * proposal
                odds = rng.standard_gamma(a[g]) / rng.standard_gamma(here)
                logit = math.log(odds)
                middle = math.log((a[g] + 0.5) / (here + 0.5)) - 1 / a[g] + 1 / here
                middle_there = math.log((a[g] + 0.5) / (there + 0.5)) - 1 / a[g] + 1 / there
                stretch = math.sqrt(
                    _variance_of_logit(a[g], there) / _variance_of_logit(a[g], here)
                )
                moved = middle_there + stretch * (logit - middle)
                escape, escape_there = -math.log(1 + odds), -math.log(1 + math.exp(moved))
                log_ratio += a[g] * (moved - logit)
                log_ratio += (a[g] + there) * escape_there - (a[g] + here) * escape
                stretches *= stretch
                log_missed += repeats[g] * escape
                log_missed_there += repeats[g] * escape_there
            if rng.random() < stretches * math.exp(log_ratio):
                unseen, log_missed = proposal, log_missed_there
            if sweep >= warmup:
                watch(sums[chain], seen + unseen, ends)
            unseen = float(rng.poisson(rng.standard_gamma(seen) / math.expm1(-log_missed)))
    return sums / draws


def ridge_loop(model, data, row, chains=512, warmup=20, draws=2000):
    seen, a, b, repeats = conditionals(model, data)
    jump = jax.jit(model.init)(jax.random.key(0), data).kernel
    fixed = common.ends_of(row), float(seen), a, b, repeats, *map(float, jump)

    def run(seed, chains=chains):
        rng = np.random.Generator(np.random.SFC64(seed))
        return common.timed(_chains, rng, chains, warmup, draws, *fixed)

    return run, run(0, 1)[1]
