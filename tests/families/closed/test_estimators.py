import numpy as np
import oracles
import pytest
from checks import RATS, reference
from published import sunfish
from scipy import optimize, special, stats

import crjax as cj


def log_likelihood(name, data, size):
    caught, missed = oracles.trials(name, data, np.array([size]))
    p = caught / (caught + missed)
    falling = special.gammaln(size + 1) - special.gammaln(size - data.new.sum() + 1)
    return falling + (special.xlogy(caught, p) + special.xlog1py(missed, -p)).sum()


@pytest.mark.parametrize(
    ("model", "data"), [(cj.M0(), sunfish(138)), (cj.Mt(), sunfish(138)), (cj.Mb(), RATS)]
)
def test_agrees_with_scipy(model, data):
    curve, seen = lambda size: log_likelihood(model.name, data, size), data.new.sum()
    best = optimize.minimize_scalar(
        lambda N: -curve(N), bounds=(seen, 2000), options={"xatol": 1e-9}
    ).x
    drop = lambda size: curve(size) - curve(best) + stats.chi2.ppf(0.95, 1) / 2
    ends = optimize.brentq(drop, seen, best), optimize.brentq(drop, best, 5000)
    sd = (-(curve(best + 0.1) - 2 * curve(best) + curve(best - 0.1)) / 0.01) ** -0.5
    found = cj.fit(model, data, "mle").estimates["N"]
    assert [found[name] for name in ("estimate", "lower", "upper", "sd")] == pytest.approx(
        [best, *ends, sd], rel=1e-4
    )


def test_whole_number_estimates_match_the_reference():
    (case,) = reference("george-robert-1991", "george_robert/mle")
    for seen in (137, 138):
        for name, expected in case["recomputed"][f"r{seen}"].items():
            assert (
                cj.fit(getattr(cj, name)(), sunfish(seen), "mle").estimates["N"]["mode"] == expected
            )


def test_normal_intervals():
    wald, log_normal = (
        cj.fit(cj.Mb(), RATS, "mle", interval=kind).estimates["N"]
        for kind in ("wald", "log-normal")
    )
    assert wald["upper"] == pytest.approx(wald["estimate"] + 1.959964 * wald["sd"])
    unseen = wald["estimate"] - 82
    factor = np.exp(1.959964 * np.sqrt(np.log(1 + (wald["sd"] / unseen) ** 2)))
    assert (log_normal["lower"], log_normal["upper"]) == pytest.approx(
        (82 + unseen / factor, 82 + unseen * factor)
    )


def test_catches_that_do_not_decline_give_no_estimate():
    for new in ([90, 70, 200], [10, 10, 10]):
        with pytest.raises(cj.Error, match="Seber and Whale") as caught:
            cj.fit(cj.Removal(), cj.Counts(new), "mle")
        assert caught.value.status == cj.Status.NO_ESTIMATE


@pytest.mark.parametrize(
    ("new", "code"),
    [([40, 0, 0], "boundary"), ([40, 3, 0], "boundary"), ([10, 9, 8], "no_upper_limit")],
)
def test_edges_are_named(new, code):
    fit = cj.fit(cj.Removal(), cj.Counts(new), "mle")
    assert [warning["code"] for warning in fit.warnings] == [code]
    assert fit.estimates["N"]["lower"] >= sum(new)
