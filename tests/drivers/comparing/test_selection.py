"""Selection and averaging in a study, where the choice is close, against plain enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import LIMIT
from scipy import special, stats

import crjax as cj
from crjax.drivers.comparing.selection import choose_and_average
from crjax.inference.checks.criteria import CRITERIA
from crjax.inference.summary import Settings, Summary

OCCASIONS, REPLICATES = 3, 1024
DESIGN = cj.Design(120, [0.27, 0.33, 0.4])


def posterior_aic(counts, by_occasion):
    """With p ~ Beta(0.5, 0.5), N ~ 1 / sqrt(N) and the default bound, less a shared constant."""
    seen, caught = counts.new.sum(), counts.new + counts.recaptured
    N = np.arange(seen, seen + max(800, 20 * seen) + 1)[:, None]
    hits = caught if by_occasion else caught.sum(keepdims=True)
    misses = N * (1 if by_occasion else OCCASIONS) - hits
    ways = (special.gammaln(N + 1) - special.gammaln(N - seen + 1))[:, 0]
    a, b = hits + 0.5, misses + 0.5
    pmf = special.softmax(ways - 0.5 * np.log(N[:, 0]) + special.betaln(a, b).sum(1))
    expected = hits * special.psi(a) + misses * special.psi(b) - (a + b - 1) * special.psi(a + b)
    return -2 * pmf @ (ways + expected.sum(1)) + 2 * (1 + len(hits))


def test_a_close_choice_is_made_as_often_as_enumeration_makes_it():
    analysis = cj.Analysis(cj.Selection(models=[cj.M0, cj.Mt]), draws=400, warmup=50)
    result = cj.run_study(cj.Study({"d": DESIGN}, {"a": analysis}, REPLICATES))
    rows = {row["analysis"]: row for row in result.rows}

    rng = np.random.default_rng(0)
    gaps = []
    for _ in range(4000):
        caught = rng.random((120, OCCASIONS)) < DESIGN.p
        new = np.bincount(caught.argmax(1)[caught.any(1)], minlength=OCCASIONS)
        counts = cj.Counts(new, caught.sum(0) - new)
        gaps.append(posterior_aic(counts, False) - posterior_aic(counts, True))
    share = np.mean(np.array(gaps) > 0)
    assert 0.3 < share < 0.7

    scale = np.sqrt(1 / REPLICATES + 1 / len(gaps))
    selected = rows["a/selected by posterior_aic"]["selection"]
    assert abs(selected["Mt"] - share) < LIMIT * np.sqrt(share * (1 - share)) * scale
    assert selected["M0"] + selected["Mt"] == 1
    gap = rows["a/M0"]["average_posterior_aic"] - rows["a/Mt"]["average_posterior_aic"]
    assert abs(gap - np.mean(gaps)) < LIMIT * np.std(gaps) * scale


@pytest.mark.quick
def test_each_criterion_selects_and_weighs_by_its_own_values():
    laws = {"low": stats.norm(1000, 50), "high": stats.norm(1300, 100), "failed": stats.norm(9, 1)}
    values = {"low": [10.0, 21, 30], "high": [12.0, 20, 36], "failed": [0.0, 0, 0]}
    levels = np.clip(np.sin(np.linspace(0, np.pi / 2, 128)) ** 2, 1e-5, 1 - 1e-5)

    def summary(name):
        law = laws[name]
        size = {"estimate": law.median(), "mean": law.mean(), "sd": law.std()}
        size["quantiles"] = law.ppf(levels)
        status = jnp.int32(cj.Status.IMPROPER_POSTERIOR if name == "failed" else 0)
        extras = dict(zip(CRITERIA, values[name], strict=True))
        found = Summary({"N": size}, status, {"cut_off": name == "high"}, extras)
        return jax.tree.map(jnp.asarray, found)

    settings = Settings(jnp.asarray(0.95), "gibbs", 1, 1000, 0, 1, None)
    results = choose_and_average({name: summary(name) for name in laws}, settings)
    for index, criterion in enumerate(CRITERIA):
        weight = special.expit((values["high"][index] - values["low"][index]) / 2)
        selected, averaged = (results[f"{how} by {criterion}"] for how in ("selected", "averaged"))
        best = "low" if weight > 0.5 else "high"
        assert selected.estimates["N"]["estimate"] == laws[best].median()
        assert [name for name in laws if selected.extras[f"selection {name}"]] == [best]
        assert selected.flags["cut_off"] == (best == "high")

        found = averaged.estimates["N"]
        points = np.array([found[name] for name in ("lower", "estimate", "upper")])
        cdf = weight * laws["low"].cdf(points) + (1 - weight) * laws["high"].cdf(points)
        assert cdf == pytest.approx([0.025, 0.5, 0.975], abs=0.005)
        assert found["mean"] == pytest.approx(1300 - 300 * weight)
        between = weight * (1 - weight) * 300**2
        assert found["sd"] ** 2 == pytest.approx(weight * 50**2 + (1 - weight) * 100**2 + between)
        assert averaged.flags["cut_off"] == (1 - weight > 0.1)
