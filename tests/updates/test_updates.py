"""Each update and variate against SciPy, over the whole stated range."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import ALARM, assert_means, fast, keys
from scipy import special, stats

from crjax import Status, updates
from crjax.updates.jump import Jump

LANES, STEPS, WARMUP = 512, 2500, 100
LEVELS = np.array([0.001, 0.025, 0.2, 0.5, 0.8, 0.975, 0.999])
DTYPES = [np.float32, np.float64]


@functools.partial(fast, static_argnums=0)
def _averages(step, start, arguments, centre, points):
    """For each lane: the mean, the mean square, and the share at or below each point."""

    def lane(key):
        def sweep(carry, index):
            value, worst, sums = carry
            value, status = step(jax.random.fold_in(key, index), value, *arguments)
            gap = value.astype(float) - centre
            terms = [gap, gap * gap, *((value <= point).astype(float) for point in points)]
            sums = [s + jnp.where(index < WARMUP, 0, t) for s, t in zip(sums, terms, strict=True)]
            return (value, jnp.maximum(worst, status), sums), None

        first = (start, jnp.int32(0), [jnp.zeros(())] * (2 + len(points)))
        (_, worst, sums), _ = jax.lax.scan(sweep, first, jnp.arange(WARMUP + STEPS))
        return worst, jnp.stack(sums) / STEPS

    return jax.vmap(lane)(keys(LANES))


def check(step, dtype, arguments, mean, sd, points, cdf):
    points = np.asarray(points, dtype)
    status, found = _averages(
        step, dtype(points[3]), tuple(map(dtype, arguments)), float(mean), points
    )
    assert not status.any()
    found, shares = np.asarray(found), cdf(points.astype(float))
    assert_means(found[:, 0], 0)
    assert_means(found[:, 1], sd**2)
    resolved = np.minimum(shares, 1 - shares) > 1e-4
    assert_means(found[:, 2:][:, resolved], shares[resolved])


@functools.cache
def fresh(variate):
    return lambda key, _, *arguments: variate(key, *arguments)


def within(dtype, cases, magnitude=max):
    return [case for case in cases if dtype is np.float64 or magnitude(case) <= 9e5]


def check_counts(step, dtype, arguments, law):
    check(step, dtype, arguments, law.mean(), law.std(), law.ppf(LEVELS), law.cdf)


@pytest.mark.parametrize(
    ("step", "dtype"),
    [
        (updates.beta, np.float32),
        (fresh(updates.draw_beta), np.float64),
    ],
)
def test_beta(step, dtype):
    for a, b in within(
        dtype,
        [(0.01, 0.01), (0.5, 3), (1, 1), (20, 87), (9e5, 0.5), (9e5, 9e5), (1e7, 1e7), (0.01, 1e7)],
    ):
        mean = special.digamma(a) - special.digamma(b)
        sd = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))

        def cdf(x, a=a, b=b):
            tail = special.expit(-abs(x))
            return np.where(x < 0, special.betainc(a, b, tail), 1 - special.betainc(b, a, tail))

        check(step, dtype, (a, b), mean, sd, mean + sd * stats.norm.ppf(LEVELS), cdf)


@pytest.mark.parametrize(
    ("step", "dtype"),
    [
        (updates.poisson, np.float32),
        (fresh(updates.draw_poisson), np.float64),
    ],
)
def test_poisson(step, dtype):
    for (rate,) in within(dtype, [(0.01,), (3,), (9.99,), (10,), (10.6,), (250,), (9e5,), (1e8,)]):
        check_counts(step, dtype, (rate,), stats.poisson(float(dtype(rate))))


@pytest.mark.parametrize(
    ("step", "dtype"),
    [(updates.negative_binomial, np.float32), (fresh(updates.draw_negative_binomial), np.float64)],
)
def test_negative_binomial(step, dtype):
    for size, mean in within(
        dtype, [(0.01, 5), (0.5, 10), (2, 9), (70, 14), (5e5, 5e5), (1e7, 1e8), (1e7, 1)]
    ):
        log_q = float(dtype(-np.log1p(size / mean)))
        check_counts(step, dtype, (size, log_q), stats.nbinom(size, -np.expm1(log_q)))


@pytest.mark.parametrize("dtype", DTYPES)
def test_binomial(dtype):
    for n, p in within(
        dtype,
        [
            (1, 0.5),
            (100, 0.18),
            (95, 0.5),
            (97, 0.5),
            (900, 0.93),
            (9e5, 0.3),
            (1e8, 0.3),
            (1e8, 1e-7),
        ],
    ):
        check_counts(
            fresh(updates.draw_binomial), dtype, (n, p), stats.binom(int(n), float(dtype(p)))
        )


@pytest.mark.parametrize("dtype", DTYPES)
def test_truncated_negative_binomial(dtype):
    cases = [
        (20, -0.2, 0, np.inf),
        (20, -0.2, 80, 95),
        (20, -0.2, 5000, np.inf),
        (500, -0.05, 0, 40),
        (0.01, -0.01, 0, np.inf),
        (3, 0, 2, 50),
        (1000, -0.04, 20_000, 25_000),
        (1e7, -np.log1p(0.1), 1e8 - 1e4, 1e8 + 5e4),
    ]
    for size, log_q, low, high in within(dtype, cases, lambda case: case[0]):
        counts = np.arange(low, min(high, low + 1e5) + 1)
        ratios = np.log1p((size - 1) / (counts[:-1] + 1)) + float(dtype(log_q))
        pmf = special.softmax(np.append(0, np.cumsum(ratios)))
        mean = pmf @ counts
        sd = np.sqrt(pmf @ (counts - mean) ** 2)
        points = counts[np.searchsorted(np.cumsum(pmf), LEVELS)]
        cdf = lambda x, pmf=pmf, low=low: np.cumsum(pmf)[(x - low).astype(int)]
        check(
            updates.truncated_negative_binomial,
            dtype,
            (size, log_q, low, high),
            mean,
            sd,
            points,
            cdf,
        )


def test_variates_are_independent_between_elements():
    draws = np.asarray(jax.jit(updates.draw_log_gamma)(keys(1)[0], np.full((2, 20_000), 0.7)).value)
    assert stats.kstest(draws.ravel(), stats.loggamma(0.7).cdf).pvalue > ALARM
    assert stats.spearmanr(*draws).pvalue > ALARM


def test_degenerate_and_invalid_arguments():
    key = keys(1)[0]
    value, status = jax.jit(updates.draw_binomial)(
        key, np.array([5, 5, 5, 0, 2.5, 5]), np.array([-0.0, 1, 1.1, 0.5, 0.5, np.nan])
    )
    np.testing.assert_array_equal(value, [0, 5, np.nan, 0, np.nan, np.nan])
    np.testing.assert_array_equal(status, [0, 0, 1, 0, 1, 1])
    value, status = jax.jit(updates.truncated_negative_binomial)(
        key, 3.0, 2.0, -0.1, np.array([7, 9.0]), 7.0
    )
    assert (value.tolist(), status.tolist()) == ([7, 3], [Status.OK, Status.INVALID_DATA])
    assert jax.jit(updates.draw_beta)(key, 0.0, 1.0).value == -np.inf
    assert (
        jax.jit(updates.poisson)(key, np.float32(0), np.float32(1e8)).status == Status.OUT_OF_RANGE
    )


def test_a_proposal_at_the_end_of_its_range_has_the_density_of_that_end():
    scale = np.geomspace(1e-3, 3, 200, dtype=np.float32)
    zero, one, high = (np.full_like(scale, value) for value in (0, 1, 1e30))
    jump = Jump(500 * one, scale, scale)
    _, log_density = jump.invert(one, zero, high)
    assert np.all(log_density >= jump.locate(high, one, zero, high)[1] - 1e-3)
