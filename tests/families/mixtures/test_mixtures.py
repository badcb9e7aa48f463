import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from checks import (
    ALARM,
    as_float32,
    assert_calibrated,
    assert_samples,
    calibration_ranks,
    keys,
    shared,
    thorough,
    uniformity,
)

import crjax as cj

T = 4
PATTERNS = np.array(list(itertools.product([0.0, 1], repeat=T)))[1:]
SIZE_PRIOR = cj.PowerLaw(0.5, max=120)


def from_the_prior(name, classes=2, count=2048):
    """Animal by animal, as the thesis describes it, with Beta(0.5, 0.5) throughout."""
    rng, n = np.random.default_rng(2), 2 * count
    sizes = rng.choice(np.arange(1, 121), n, p=oracles.normalised(-0.5 * np.log(np.arange(1, 121))))
    weight = rng.dirichlet([0.5] * classes, n)
    ordered = lambda columns: np.sort(rng.beta(0.5, 0.5, (n, classes, columns)), 1)
    first = again = ordered(T if "t" in name else 1)
    truth = {"N": sizes, "weight": weight, "p": first if "t" in name else first[..., 0]}
    if "tb" in name:
        truth["effect"] = rng.uniform(-first[..., 1:].min((1, 2)), 1 - first[..., 1:].max((1, 2)))
        again = first + truth["effect"][:, None, None]
    elif "b" in name:
        again = ordered(1)
        truth["recapture"] = again[..., 0]
    member = (rng.random((n, 120, 1)) > weight.cumsum(1)[:, None, :-1]).sum(2)
    first, again = (
        np.broadcast_to(p, (n, classes, T))[np.arange(n)[:, None], member] for p in (first, again)
    )
    codes = np.zeros((n, 120), int)
    for j in range(T):
        codes = 2 * codes + (
            rng.random((n, 120)) < np.where(codes > 0, again[..., j], first[..., j])
        )
    codes[np.arange(120) >= sizes[:, None]] = 0
    frequencies = (codes[..., None] == np.arange(1, 2**T)).sum(1)
    usable = np.flatnonzero(frequencies.any(1))[:count]
    data = cj.Histories(np.broadcast_to(PATTERNS, (count, *PATTERNS.shape)), frequencies[usable])
    return as_float32(data), {name: values[usable] for name, values in truth.items()}


def ranks(name, classes, weight):
    model = as_float32(getattr(cj, name)(N=SIZE_PRIOR, classes=classes, weight=weight))
    return calibration_ranks(model, *from_the_prior(name, classes), draws=9, warmup=150, thin=12)


@pytest.mark.parametrize(
    ("name", "classes"), [thorough("Mh", 3), thorough("Mth", 2), thorough("Mtbh", 2), ("Mbh", 2)]
)
def test_calibration(name, classes):
    assert_calibrated(ranks(name, classes, cj.Beta(0.5, 0.5)))


def test_calibration_catches_a_planted_bug():
    """The sampler's density gets a stray factor: the first class's weight to the power 0.2."""
    assert uniformity(ranks("Mbh", 2, cj.Beta(0.5 + 0.2, 0.5))["weight 0"]) < ALARM


def test_mh_agrees_with_quadrature(form):
    model, data, sizes, pmf = oracles.mh_case()
    assert_samples(as_float32(model), as_float32(data), sizes, pmf)


@pytest.mark.thorough
def test_mtb_additive_agrees_with_quadrature():
    model, data = cj.MtbAdditive(cj.Beta(1, 1), cj.Poisson(25)), cj.Counts([8.0, 5], [0.0, 6])
    # With two occasions and this prior the recapture probability is uniform and free.
    sizes, pmf = oracles.closed(cj.Mtb(model.p, model.N), data, 200)
    assert_samples(as_float32(model), as_float32(data), sizes, pmf)


@pytest.mark.thorough
def test_mh_mixes_on_the_hares_whatever_the_seed():
    """One class is narrow and the other wide, and the two can swap their coordinates."""
    data = cj.read(shared("field-data", "hare.csv"))
    for seed in range(8):
        found = cj.fit(cj.Mh(), data, seed=seed).estimates["N"]
        assert found["ess"] > 1000 and found["r_hat"] < 1.01


def test_sixty_occasions_batch_with_different_histories():
    design = cj.LogisticDesign(40, -3, heterogeneity=1, occasions=60)

    def one(key):
        data = cj.simulate(key, design, histories=True)
        chain = cj.sample(key, cj.Mth(cj.Beta(0.5, 5)), data, draws=20, warmup=100)
        return data.seen, chain.status, jnp.median(chain.draws["N"]), chain.acceptance

    seen, status, median, acceptance = jax.device_get(jax.jit(jax.vmap(one))(keys(2)))
    assert (
        not status.any()
        and np.all((seen <= median) & (median < 2 * seen))
        and acceptance.min() > 0.3
    )


@pytest.mark.parametrize(
    ("model", "exponent"),
    [
        (cj.Mh(), 1.5),
        (cj.Mh(cj.Beta(1, 1), weight=cj.Beta(1, 50)), 0.5 + 2 + 15),
        (cj.Mbh(cj.Beta(0.2, 1), cj.Flat()), 0.4),
        (cj.Mth(classes=3), 0.5 + 2.5 + 1),
        (cj.MtbAdditive(), 3),
    ],
)
def test_tail_exponents(model, exponent):
    data = cj.read("cottontails")
    assert model.tail_exponent(data) == pytest.approx(exponent)
    assert (model.status(data) == cj.Status.IMPROPER_POSTERIOR) == (exponent <= 1)


def test_refusals():
    with pytest.raises(cj.Error, match="needs whole capture histories"):
        cj.fit(cj.Mh(), cj.read("sunfish"))
    with pytest.raises(cj.Error, match="needs a above 0"):
        cj.fit(cj.Mth(cj.Beta(0, 1)), cj.read("cottontails"))
