"""The whole suite runs under strict dtype and rank promotion."""

import runpy
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
from checks import RATS, as_a_user, keys, thorough
from jax.sharding import Mesh, PartitionSpec
from scipy import special, stats

import crjax as cj
from crjax.drivers.common.registry import MODELS
from crjax.numerics.form import FORM

EXAMPLES = Path(__file__).parents[1] / "examples"
RABBITS = cj.read("cottontails")
BAYESIAN = [
    kind() for kind in MODELS.values() if kind is not cj.Shadow and "gibbs" in kind().methods
]
BAYESIAN += [cj.Mt(cj.HierLogitNormal(0, 1, sigma_scale=1)), cj.M0(cj.LogitNormal(0, 1))]


def is_first_of_its_family(model):
    return model is next(one for one in BAYESIAN if one.__module__ == model.__module__)


@pytest.mark.parametrize(
    ("index", "model"),
    [row if is_first_of_its_family(row[1]) else thorough(*row) for row in enumerate(BAYESIAN)],
    ids=[model.name for model in BAYESIAN],
)
def test_every_model_lowers_for_cuda_under_shard_map_and_nested_vmap(index, model):
    """Models take turns at x64; test_closed_gibbs and others run both precisions."""
    data = cj.Strata([RABBITS, RATS]) if model.needs == "strata" else RABBITS
    stack = lambda tree: jax.tree.map(lambda x: np.stack([np.asarray(x, float)] * 2), tree)

    def one(key, model, data):
        chain = cj.sample(key, model, data, draws=2, warmup=1)
        return chain.draws["N"], cj.exact(model, data).quantile(
            0.5
        ) if "exact" in model.methods else chain.status

    nested = jax.vmap(jax.vmap(one, (None, 0, None)), (0, None, 0))
    split, whole = PartitionSpec("data"), PartitionSpec()
    sharded = jax.shard_map(
        nested,
        mesh=Mesh(jax.devices()[:1], ("data",)),
        in_specs=(split, whole, split),
        out_specs=split,
    )
    with jax.enable_x64(index % 2 == 0), FORM(None):
        exported = jax.export.export(jax.jit(sharded), platforms=["cuda"])(
            keys(2), stack(model), stack(data)
        )
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert [line for line in products if "HIGHEST" not in line] == []
    assert exported.out_avals[0].shape[:3] == (2, 2, 2)
    assert exported.out_avals[0].dtype == (np.float32 if index % 2 else np.float64)


def test_new_values_never_retrace():
    traces = []
    status = jax.jit(lambda model, data: traces.append(1) or model.status(data))
    for a, bound, new in [(1, np.inf, [5, 4]), (2.5, 500, [9, 1])]:
        assert status(cj.Mb(cj.Beta(a, 1), cj.PowerLaw(1, max=bound)), cj.Counts(new)) == 0
    assert len(traces) == 1


def summed(p, prior):
    sizes, weights = oracles.sizes_and_log_prior(prior, 82, 3000)
    weights -= prior.mean if isinstance(prior, cj.Poisson) else 0
    return special.logsumexp(
        weights
        + special.xlogy(RATS.caught, p).sum()
        + (sizes[:, None] - RATS.caught) @ np.log1p(-p)
    )


def test_the_summed_likelihood_and_its_gradient():
    p, step = np.linspace(0.05, 0.2, 8), 1e-6 * np.eye(8)[2]
    found = jax.jit(jax.value_and_grad(lambda p, prior: cj.log_likelihood_summed(RATS, p, N=prior)))
    for prior in [cj.PowerLaw(1), cj.PowerLaw(0.5, max=130), cj.Poisson(90)]:
        value, gradient = jax.device_get(found(p, prior))
        assert value == pytest.approx(summed(p, prior), rel=1e-8)
        assert gradient[2] == pytest.approx(
            (summed(p + step, prior) - summed(p - step, prior)) / 2e-6, rel=1e-5
        )


def test_the_marginal_likelihood_and_its_gradient():
    data = cj.Counts(RATS.new)

    def expected(a, b, delta):
        sizes, weights = oracles.sizes_and_log_prior(cj.PowerLaw(delta), 82, 200_000)
        caught, missed = oracles.trials("Mb", data, sizes)
        return special.logsumexp(
            weights + special.betaln(a + caught, b + missed[:, 0])
        ) - special.betaln(a, b)

    x = np.array([3.0, 5, 0.7])
    evidence = lambda x: (
        cj.exact(cj.Mb(cj.Beta(x[0], x[1]), cj.PowerLaw(x[2])), data).log_marginal_likelihood
    )
    value, gradient = jax.device_get(jax.jit(jax.value_and_grad(evidence))(x))
    assert value == pytest.approx(expected(*x), rel=1e-8)
    assert gradient == pytest.approx(
        [(expected(*x + h) - expected(*x - h)) / 2e-4 for h in 1e-4 * np.eye(3)], rel=1e-4
    )


def example(name):
    with as_a_user():
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_numpyro_posteriors_agree_with_exact_ones():
    found = example("with_numpyro")
    data, axis = found["data"], np.linspace(-4, 3, 141)
    intercept, slope = (x.ravel() for x in np.meshgrid(axis, axis))
    logit = intercept[:, None] + slope[:, None] * np.asarray(found["effort"])
    sizes, weights = oracles.sizes_and_log_prior(cj.PowerLaw(1), 77, 500)
    terms = stats.norm.logpdf(intercept, -1) + stats.norm.logpdf(slope) + logit @ data.caught
    pmf = oracles.normalised(
        weights + special.logsumexp(terms + sizes[:, None] * special.log_expit(-logit).sum(1), 1)
    )
    means = [pmf @ sizes] * 2 + [oracles.summary(*oracles.closed(cj.M0(), data))["mean"]]
    for name, mean in zip(("summed", "alternated", "own"), means, strict=True):
        batches = np.asarray(found[name], float).reshape(40, -1).mean(1)
        assert abs(batches.mean() - mean) < 5 * batches.std(ddof=1) / np.sqrt(40), name


def test_a_model_from_outside_covers():
    (row,) = example("own_sampler")["result"].rows
    del MODELS["Effort"]
    assert row["failed"] == 0 and abs(row["coverage"] - 0.95) < 0.03


def test_the_embedding_example():
    found = example("embedding")
    weak, strong = np.asarray(found["medians"]).mean(0)
    assert strong < weak == pytest.approx(100, abs=6) and found["gradient"].a < 0


@pytest.mark.filterwarnings("ignore:(?s).*ArviZ:FutureWarning")
def test_data_that_were_read_as_float32_can_still_be_fitted():
    data = cj.Counts([16.0, 11], [0.0, 4])
    with jax.enable_x64(False):
        in_float32 = jax.jit(lambda: data.counts().seen)
        assert in_float32() == 27
    assert cj.fit(cj.Chapman(), data).estimates["N"]["estimate"] == pytest.approx(17 * 16 / 5 - 1)


def test_fits_convert_to_arviz():
    fit = cj.fit(cj.Mtb(cj.Beta(2, 5)), RATS, draws=500)
    posterior = cj.to_arviz(fit).posterior
    assert posterior["p"].shape == (4, 500, 8) and posterior["recapture_dim_0"][0] == 2
    assert abs(float(posterior["N"].mean()) - fit.estimates["N"]["mean"]) < 5 * fit.estimates["N"][
        "sd"
    ] / np.sqrt(2000)
