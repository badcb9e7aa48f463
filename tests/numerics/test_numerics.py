import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from crjax.numerics import elementary, special
from crjax.numerics.loops import if_needed
from crjax.numerics.panels import rule
from crjax.updates import trials
from crjax.updates.bits import threefry

pytestmark = pytest.mark.quick

DTYPES = [np.float32, np.float64]
mpmath.mp.dps = 50


@pytest.mark.parametrize("dtype", DTYPES)
def test_logarithms_are_accurate(dtype):
    x = np.geomspace(1e-30, 1e30, 2001).astype(dtype)
    signed = np.linspace(-60, 60, 2001).astype(dtype)
    close = {"rtol": 8 * np.finfo(dtype).eps}
    np.testing.assert_allclose(elementary.log(x), np.log(x.astype(float)), **close)
    np.testing.assert_allclose(elementary.log1p(x), np.log1p(x.astype(float)), **close)
    np.testing.assert_allclose(
        elementary.softplus(signed), np.logaddexp(0, signed.astype(float)), **close
    )
    special_values = np.array([0, -1, np.inf], dtype)
    np.testing.assert_array_equal(elementary.log(special_values), [-np.inf, np.nan, np.inf])


@pytest.mark.parametrize("dtype", DTYPES)
def test_gamma_differences_do_not_cancel(dtype):
    x, count = (
        grid.ravel().astype(dtype) for grid in np.meshgrid([0.01, 1, 7.5, 1e4, 1e6], [0, 0.5, 50])
    )
    exact = [
        float(mpmath.loggamma(mpmath.mpf(float(a)) + float(k)) - mpmath.loggamma(float(a)))
        for a, k in zip(x, count, strict=True)
    ]
    found = jax.jit(special.log_rising)(x, count, x) + count * np.log(x.astype(float)).astype(dtype)
    np.testing.assert_allclose(found, exact, atol=3000 * np.finfo(dtype).eps)


def test_threefry_is_that_of_jax():
    key, counter = np.array([123456789, 42], np.uint32), np.arange(8, dtype=np.uint32)
    ours = threefry((jnp.asarray(key[0]), jnp.asarray(key[1])), 0 * counter, counter)
    theirs = jax.vmap(jax.random.fold_in, (None, 0))(key, counter)
    np.testing.assert_array_equal(np.stack(ours, 1), theirs)


def test_poisson_hat_covers_the_pmf():
    """Otherwise the chance of acceptance would depend on the rate."""
    u = np.linspace(0, 1, 4001)[1:-1, None]
    rate = np.concatenate([np.linspace(10, 40, 301), np.geomspace(40, 1e8, 50)])[None]
    b, edge = 0.931 + 2.53 * np.sqrt(rate), np.minimum(u, 1 - u)
    a = 0.02483 * b - 0.059
    count = np.floor((2 * a / edge + b) * (u - 0.5) + rate + 0.43)
    assert (stats.poisson.pmf(count, rate) * (a / edge**2 + b)).max() <= trials.POISSON_ENVELOPE


@pytest.mark.parametrize("width", [1, 3, 5, 6, 50, 1000])
def test_panel_rule_is_exact_to_degree_nine(width):
    nodes, weights = map(np.asarray, jax.jit(rule)(jnp.asarray(7.0), jnp.asarray(7.0 + width)))
    assert weights @ nodes**9 == pytest.approx((np.arange(7.0, 7 + width) ** 9).sum(), rel=1e-12)


def test_a_branch_under_vmap_stays_a_branch():
    doubled = jax.vmap(jax.vmap(lambda x: if_needed(x > 2, lambda: 2 * x, x)))
    x = jnp.arange(4.0).reshape(2, 2)
    np.testing.assert_array_equal(doubled(x), [[0, 1], [2, 6]])
    assert "cond[" in str(jax.make_jaxpr(doubled)(x))
