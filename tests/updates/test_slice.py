import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import ALARM, assert_means, fast, in_batches, keys
from scipy import stats

from crjax import Status
from crjax.numerics.elementary import log
from crjax.updates import slice_adapt, slice_start, slice_update

# Name: the distribution, the start, and the bounds that the update is told.
TARGETS = {
    "skewed": (stats.loggamma(0.1), 0, -np.inf, np.inf),
    "heavy": (stats.t(0.7), 0, -np.inf, np.inf),
    "bounded": (stats.beta(0.5, 2), 0.5, 0, 1),
    "narrow": (stats.norm(3, 1e-7), 0, -np.inf, np.inf),
    "wide": (stats.norm(0, 1e6), 0, -np.inf, np.inf),
    "NaN outside, and started there": (stats.gamma(3), -2, -np.inf, np.inf),
}


LOG_DENSITIES = [
    lambda x: 0.1 * x - jnp.exp(x),
    lambda x: -0.85 * log(1 + x**2 / 0.7),
    lambda x: -0.5 * log(x) + log(1 - x),
    lambda x: -0.5 * ((x - 3) / 1e-7) ** 2,
    lambda x: -0.5 * (x / 1e6) ** 2,
    lambda x: 2 * log(x) - x,
]
LEVELS = np.array([0.01, 0.25, 0.5, 0.9, 0.999])


@fast
@functools.partial(jax.vmap, in_axes=(0, None, None, None, None, None))
def shares_below(key, target, start, low, high, points):
    density = functools.partial(jax.lax.switch, target, LOG_DENSITIES)

    def sweep(carry, index):
        state, _ = slice_update(jax.random.fold_in(key, index), carry[0], density, low, high)
        state = jax.lax.cond(index < 400, slice_adapt, lambda state: state, state)
        below = (state.value <= points) & (index >= 500)
        return (state, carry[1] + below.astype(float)), None

    first = slice_start(start), jnp.zeros(points.shape)
    return jax.lax.scan(sweep, first, jnp.arange(5500))[0][1] / 5000


@pytest.mark.parametrize("name", TARGETS)
def test_every_target_without_a_hand_set_width(name):
    law, *places = TARGETS[name]
    arguments = list(TARGETS).index(name), *map(float, places), law.ppf(LEVELS)
    sd = np.maximum(np.sqrt(LEVELS * (1 - LEVELS)), 0.3)
    shares = in_batches(lambda seed: shares_below(keys(256, seed), *arguments), sd)
    assert_means(shares, LEVELS, sd)


@pytest.mark.parametrize("tries", [1, 2])
def test_invariant_when_the_tries_run_out(tries):
    """Exact draws from a target with two modes stay exact, though most updates keep their value."""
    rng = np.random.default_rng(0)
    start = rng.normal(0, 0.1, 400_000) + 2.0 * (rng.random(400_000) < 0.3)
    density = lambda x: jnp.logaddexp(-50 * x**2, np.log(3 / 7) - 50 * (x - 2) ** 2)
    update = jax.jit(functools.partial(slice_update, log_density=density, tries=tries))
    state = slice_start(start)._replace(centre=np.full_like(start, 0.5))
    for key in keys(6):
        state, _ = update(key, state)
    assert 0.5 < np.mean(np.asarray(state.moved) == 0) < 0.97
    cdf = lambda x: 0.7 * stats.norm.cdf(x, 0, 0.1) + 0.3 * stats.norm.cdf(x, 2, 0.1)
    assert stats.kstest(np.asarray(state.value), cdf).pvalue > ALARM


def test_a_density_without_support_sets_the_status():
    state, status = jax.jit(lambda key: slice_update(key, slice_start(1.0), lambda x: x * np.nan))(
        keys(1)[0]
    )
    assert (state.value, status) == (1, Status.INVALID_DATA)


def test_a_density_need_not_allow_vmap(gpu_form):
    def on_the_host(x):
        return jax.pure_callback(
            lambda x: np.asarray(-x * x / 2), jax.ShapeDtypeStruct((), float), x
        )

    def updated(density):
        state, _ = jax.jit(lambda key: slice_update(key, slice_start(0.0), density))(
            jax.random.key(0)
        )
        return state.value

    assert updated(on_the_host) == updated(lambda x: -x * x / 2) != 0
