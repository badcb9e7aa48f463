"""`Kernel` keeps the contract of NumPyro's `MCMCKernel`."""

import copy

import checks
import jax
import numpy as np
import pytest
from checks import as_a_user
from numpyro.infer import MCMC
from own_models import FOUR, Timed

import crjax as cj
from crjax.numpyro import Kernel

# JAX remembers an array that it has read as float32, so other tests must not share it.
RATS = copy.deepcopy(checks.RATS)

TUNED = cj.M0(cj.LogitNormal(-1, 1))
GROWING = cj.Counts([20, 22, 25], [0, 6, 14])


@pytest.fixture(autouse=True)
def _default_settings():
    with as_a_user():
        yield


def mcmc_of(model, data=RATS, **options):
    return MCMC(Kernel(model, data), num_warmup=50, num_samples=200, progress_bar=False, **options)


@pytest.mark.parametrize(
    ("make_key", "options"),
    [
        (jax.random.PRNGKey, {}),
        (jax.random.key, {"num_chains": 2, "chain_method": "vectorized"}),
    ],
)
def test_warmup_then_run_then_go_on(make_key, options):
    mcmc = mcmc_of(TUNED, **options)
    mcmc.warmup(make_key(0))
    warmed = mcmc.post_warmup_state

    def sizes(key):
        mcmc.run(key)
        return np.asarray(mcmc.get_samples()["N"])

    first, other, again = sizes(make_key(1)), sizes(make_key(2)), sizes(make_key(1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    tuning = [state.inner.kernel.by_stratum.scale for state in (warmed, mcmc.last_state)]
    np.testing.assert_array_equal(*tuning)

    mcmc.post_warmup_state = mcmc.last_state
    later = sizes(mcmc.last_state.rng_key)
    assert np.all(mcmc.last_state.i == 450) and not np.array_equal(first, later)
    assert 82 <= later.min() < later.max() < 100


@pytest.mark.parametrize(
    ("model", "data", "start"),
    [
        (cj.Mb(), RATS, {"N": 500, "p": 0.02, "recapture": 0.4}),
        (cj.Mt(cj.HierBeta(0.01)), GROWING, {"N": 90, "p": [0.1, 0.2, 0.3], "a": 3, "b": 9}),
        (cj.BirthsMt(), GROWING, {"N": [80, 90, 200]}),
        (cj.Stratified(), cj.Strata([RATS, GROWING]), {"strata": [100, 300], "p": [0.3, 0.1]}),
        (cj.Mh(), cj.read("cottontails"), {"N": 77}),
        (cj.Sequential(), GROWING, {"N": 123}),
        (Timed(), copy.deepcopy(FOUR), {"N": 150}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_chain_starts_at_init_params(model, data, start):
    state = Kernel(model, data).init(jax.random.key(0), 10, start, (), {})
    assert state.status == cj.Status.OK
    for name, value in start.items():
        np.testing.assert_allclose(state.z[name], value, rtol=1e-5)


@pytest.mark.parametrize(
    ("start", "message"),
    [({"N": 81}, "impossible"), ({"p": 1.5}, "impossible"), ({"n": 90}, "has only N, p")],
)
def test_impossible_init_params_are_refused(start, message):
    with pytest.raises(cj.Error, match=message):
        mcmc_of(cj.M0()).run(jax.random.key(0), init_params=start)


@pytest.mark.filterwarnings("ignore:(?s).*ArviZ:FutureWarning")
def test_arviz_reads_the_run():
    import arviz

    mcmc = mcmc_of(cj.Mt(), num_chains=2, chain_method="sequential")
    mcmc.run(jax.random.key(0), init_params={"N": np.array([90.0, 400.0])})
    found = arviz.from_numpyro(mcmc)
    assert found.posterior["p"].shape == (2, 200, 8)
    np.testing.assert_array_equal(found.posterior["N"], mcmc.get_samples(True)["N"])
    assert not found.sample_stats["status"].values.any()
