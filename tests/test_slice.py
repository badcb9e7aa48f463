import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import ALARM, assert_means, fast, keys
from scipy import stats

from crjax import Status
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


def log_densities(x):
    return jnp.stack(
        [
            0.1 * x[0] - jnp.exp(x[0]),
            -0.85 * jnp.log1p(x[1] ** 2 / 0.7),
            -0.5 * jnp.log(x[2]) + jnp.log1p(-x[2]),
            -0.5 * ((x[3] - 3) / 1e-7) ** 2,
            -0.5 * (x[4] / 1e6) ** 2,
            2 * jnp.log(x[5]) - x[5],
        ]
    )


def test_every_target_without_a_hand_set_width():
    laws, start, low, high = zip(*TARGETS.values(), strict=True)
    levels = np.array([0.01, 0.25, 0.5, 0.9, 0.999])
    points = np.array([law.ppf(levels) for law in laws]).T

    def chain(key):
        def sweep(carry, index):
            state, below = carry
            state, _ = slice_update(
                jax.random.fold_in(key, index),
                state,
                log_densities,
                np.array(low, float),
                np.array(high, float),
            )
            state = jax.lax.cond(index < 400, slice_adapt, lambda state: state, state)
            return (
                state,
                below + jnp.where(index < 500, 0, (state.value[None] <= points).astype(float)),
            ), None

        first = slice_start(np.array(start, float)), jnp.zeros(points.shape)
        return jax.lax.scan(sweep, first, jnp.arange(10_500))[0][1] / 10_000

    sd = np.sqrt(levels * (1 - levels))[:, None]
    assert_means(fast(jax.vmap(chain))(keys(1280)), levels[:, None], np.maximum(sd, 0.3))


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
