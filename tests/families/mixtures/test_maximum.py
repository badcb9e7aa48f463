"""Maximum likelihood for the mixtures, against MARK and against SciPy from many starts."""

import itertools

import numpy as np
import pytest
from checks import thorough
from scipy import optimize, special, stats

import crjax as cj

PATTERNS = np.array(list(itertools.product([0.0, 1], repeat=4)))
MARKED = PATTERNS.cumsum(1) > PATTERNS
DROP = stats.chi2.isf(0.05, 1) / 2


def on_eighteen(animals, **options):
    return cj.fit(cj.Mh(), cj.Histories.from_frequencies(animals, 18), "mle", **options)


def test_the_rabbits_of_edwards_and_eberhardt_get_what_mark_gives():
    row = on_eighteen([43, 16, 8, 6, 0, 2, 1], interval="log-normal").estimates["N"]
    assert row["estimate"] == pytest.approx(135.477, abs=1e-3)
    assert [row["lower"], row["upper"]] == pytest.approx([95.586, 256.612], rel=1e-3)


def test_a_boundary_is_warned_of_and_an_endless_rise_refused():
    alike = on_eighteen([20, 40, 35, 15, 3], interval="log-normal")
    assert "boundary" in [warning["code"] for warning in alike.warnings]
    with pytest.raises(cj.Error, match="rises for ever with N"):
        on_eighteen([200, 5, 12, 20, 14, 6], interval="log-normal")
    with pytest.raises(cj.Error, match="4 parameters, but 3 occasions"):
        cj.fit(cj.Mh(), cj.Histories.from_frequencies([9, 5, 3], 3), "mle")


@pytest.mark.parametrize("name", ["Mbh", thorough("Mtbh")])
def test_the_peak_and_the_profile_match_scipy(name):
    def chances(x):
        weight, low, gap, *rest = np.split(x, [1, 2, 3, 4] if name == "Mbh" else [1, 5, 9])
        first = np.stack([low, low + gap])[:, None]
        again = first + rest[0] if name == "Mtbh" else np.cumsum(rest, 0)[:, None]
        p = np.clip(np.where(MARKED, again, first), 1e-9, 1 - 1e-9)
        return np.r_[weight, 1 - weight] @ np.where(PATTERNS, p, 1 - p).prod(-1)

    truth = (
        [0.6, 0.3, 0.35, 0.4, 0.4]
        if name == "Mbh"
        else [0.6, 0.2, 0.3, 0.25, 0.2, *[0.45] * 4, -0.1]
    )
    rng = np.random.default_rng(1)
    seen = rng.multinomial(3000, chances(np.array(truth)))[1:]

    def loss(unseen, x):
        ways = special.gammaln(seen.sum() + unseen + 1) - special.gammaln(unseen + 1)
        return -ways - np.r_[unseen, seen] @ np.log(chances(x))

    def profile(N):
        bounds = [(0, 1)] * (len(truth) - 1) + [(0 if name == "Mbh" else -1, 1)]
        starts = np.array(truth) * rng.uniform(0.6, 1.2, (4, len(truth)))
        fits = (
            optimize.minimize(lambda x: loss(N - seen.sum(), x), x, bounds=bounds, tol=1e-14)
            for x in starts
        )
        return -min(fit.fun for fit in fits)

    found = cj.fit(getattr(cj, name)(), cj.Histories(PATTERNS[1:], seen), "mle").to_dict()
    row, top = found["estimates"]["N"], found["log_likelihood"]
    assert profile(row["estimate"]) == pytest.approx(top, abs=1e-3)
    assert max(profile(0.99 * row["estimate"]), profile(1.01 * row["estimate"])) < top
    assert top - profile(row["lower"]) == pytest.approx(DROP, abs=5e-3)


def test_a_class_that_is_hardly_ever_caught_leaves_no_upper_limit():
    """At a billion animals the likelihood is still within the drop."""
    seen, N = np.array([6.0, 12, 8, 9, 1, 5, 8, 7, 3, 5, 11, 2, 9, 3, 22]), 1e9

    def loss(logs):
        caught_rarely, others, *chances = np.exp(logs)
        first, *again = special.expit(np.log(chances))
        p = np.where(MARKED, np.reshape(again, (2, 1, 1)), [[[caught_rarely / N]], [[first]]])
        by_class = np.where(PATTERNS, p, 1 - p).prod(-1)
        means = np.array([N, others]) @ by_class[:, 1:]
        return means.sum() - seen @ np.log(means)

    far = optimize.minimize(loss, np.log([5, 90, 1, 0.5, 3]))
    assert far.x[3] < far.x[4]
    found = cj.fit(cj.Mbh(), cj.Histories(PATTERNS[1:], seen), "mle").to_dict()
    assert 0 < found["log_likelihood"] + far.fun < DROP and found["estimates"]["N"]["upper"] is None
