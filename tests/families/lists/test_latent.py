"""The latent classes by simulation-based calibration, and against LCMCR."""

import numpy as np
import oracles
import pytest
from checks import ALARM, as_float32, assert_calibrated, calibration_ranks, uniformity
from overlaps import SPINA_BIFIDA, codes, field, interval, members, peers, reordered
from scipy import special, stats

import crjax as cj
from crjax.families.lists import latent

LISTS, CLASSES, MOST = 3, 4, 200


def from_the_prior(count=2048):
    """As Manrique-Vallier (2016) describes it."""
    rng, n = np.random.default_rng(3), 2 * count
    possible = np.arange(1, MOST + 1)
    sizes = rng.choice(possible, n, p=oracles.normalised(-0.5 * np.log(possible)))
    spent = rng.exponential(size=(n, CLASSES - 1)) / rng.gamma(0.25, 4, (n, 1))
    taken = np.c_[-np.expm1(-spent), np.ones(n)]
    weights = taken * np.exp(-np.c_[np.zeros(n), spent.cumsum(1)])
    p = rng.random((n, LISTS, CLASSES))
    by_class = stats.bernoulli.pmf(members(LISTS)[..., None], p[:, None]).prod(2)
    chances = (by_class * weights[:, None]).sum(2)
    people = rng.multinomial(sizes, chances)[:, 1:]
    truth = {
        "N": sizes,
        "log_likelihood": special.xlogy(people, chances[:, 1:] / (1 - chances[:, :1])).sum(1),
        "_sticks": (spent + np.log(taken[:, :-1]))[:, None],
        "_logits": special.logit(p)[:, None],
    }
    usable = np.flatnonzero(people.any(1))[:count]
    patterns = np.broadcast_to(members(LISTS)[1:], (count, 2**LISTS - 1, LISTS))
    data = cj.Histories(patterns, people[usable])
    return as_float32(data), {name: values[usable] for name, values in truth.items()}


def ranks(kind):
    model = as_float32(kind(cj.PowerLaw(0.5, max=MOST), classes=CLASSES))
    return calibration_ranks(model, *from_the_prior(), draws=19, warmup=100, thin=6)


def test_calibration():
    assert_calibrated(ranks(cj.Latent))


@pytest.mark.thorough
def test_calibration_catches_a_planted_bug(monkeypatch):
    """The prior on alpha gets the rate 4 in place of the scale 4."""

    class TracedAnew(cj.Latent):
        pass

    monkeypatch.setattr(latent, "RATE", 4.0)
    assert uniformity(ranks(TracedAnew)["_sticks 0"]) < ALARM


@pytest.mark.thorough
def test_on_the_uk_lists_the_chains_agree_with_each_other_and_with_lcmcr():
    """Two of its four seeds stayed long near their starts, so its pooled values are lower."""
    data = field("ukdat5.csv")
    fit = cj.fit(cj.Latent(), data, draws=1000)
    # So few draws may leave the ends rough; the tolerances below allow for that.
    assert set(codes(fit)) - {"rough_interval"} == {"dependence"}
    size = fit.distribution()
    for seed in peers("latent")["ukdat5"]["seeds"][2:]:
        error = np.sqrt(1 / seed["ess"] + 1 / fit.estimates["N"]["ess"])
        for end, share in zip(
            [seed["median"], *seed["interval_95"]], [0.5, 0.025, 0.975], strict=True
        ):
            assert abs(size.cdf(end) - share) < 5 * error * np.sqrt(share * (1 - share))

    cells, alone = cj.check(fit).predictive["overlaps"], 2 ** np.arange(5) - 1
    assert cells["expected"][alone] == pytest.approx(cells["observed"][alone], rel=0.15)


def test_the_order_of_the_lists_changes_nothing_and_a_bound_is_stated():
    model = cj.Latent(cj.PowerLaw(1, max=720), classes=3)
    usual, other = (
        cj.fit(model, reordered(SPINA_BIFIDA, order), draws=200) for order in ([0, 1, 2], [2, 0, 1])
    )
    assert interval(usual) == interval(other)
    assert "cut_off" in codes(usual) and usual.to_dict()["n_max"] == 720
