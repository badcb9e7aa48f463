"""The atlas's designs, each drawn at random from the ranges that its function states.

Each function takes a generator and the design's number, by which kinds and shapes take turns.
It returns the design and the factors that name it.
"""

import numpy as np
from scipy import optimize, special, stats

import crjax as cj
from crjax.inference.designs.closed import ClassesDesign, EffortDesign

QUANTILES = (np.arange(200) + 0.5) / 200
NORMAL = stats.norm.ppf(QUANTILES)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def size(rng, low, high):
    return round(log_uniform(rng, low, high))


def signed(rng, low, high):
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def in_turn(number, *choices):
    """Consecutive numbers go through every combination."""
    places = np.unravel_index(
        number % np.prod([len(x) for x in choices]), [len(x) for x in choices], order="F"
    )
    return [options[place] for options, place in zip(choices, places, strict=True)]


def classes(N, first, again=None):
    """Classes of equal size, a row each."""
    weights = np.full(len(first), 1 / len(first))
    return ClassesDesign(N, weights, first, first if again is None else again)


def closed(effects, occasions=(5,), sizes=(50, 5000), seen=(0.3, 0.9), shapes=None, absent=0.0):
    """On the logit scale: a trend within 0.8, a response within 1, and an SD up to 1.25.

    Each of the `effects` is left out with the chance `absent`. If that is 0, each is at least
    half of its limit. Under the shape "beta", p is Beta(2 / SD^1.5, b) before the others act.
    """

    def draw(rng, number):
        shape, t = in_turn(number, shapes or ["normal", "beta", "two-class"], occasions)
        N, share = size(rng, max(sizes[0], 2**t * ("h" in effects)), sizes[1]), rng.uniform(*seen)
        trend, behaviour, sigma = (
            limit
            * signed(rng, 0 if absent else 0.5, 1)
            * (letter in effects)
            * (rng.random() >= absent)
            for letter, limit in [("t", 0.8), ("b", 1), ("h", 1.25)]
        )
        times, sigma = np.linspace(-trend, trend, t), abs(sigma)

        def logits(level):
            if shape == "beta" and sigma:
                a = 2 / max(sigma, 0.1) ** 1.5
                own = special.logit(stats.beta.ppf(QUANTILES, a, a * np.exp(-level)))
            else:
                own = level + sigma * (NORMAL if shape == "normal" else np.sign(NORMAL))
            return own[:, None] + times

        level = optimize.brentq(
            lambda x: 1 - special.expit(-logits(x)).prod(1).mean() - share, -9, 2
        )
        first, again = (special.expit(logits(level) + x).round(6) for x in (0, behaviour))
        factors = {"N": N, "occasions": t, "seen": share, "trend": trend, "response": behaviour}
        if "h" not in effects:
            return cj.Design(N, first[0], again[0] / first[0]), factors
        return classes(N, first, again), factors | {"shape": shape, "sd": sigma}

    return draw


def with_effort(rng, number):
    N, q, effort = size(rng, 200, 2000), rng.uniform(0.02, 0.04), rng.integers(4, 16, 5)
    return EffortDesign(N, round(q, 4), effort.tolist()), {"N": N, "q": q}


def marked_before(growth):
    def draw(rng, number):
        N, marked, caught = size(rng, 300, 5000), size(rng, 20, 100), size(rng, 30, 100)
        factors = {"N": N, "marked": marked, "caught": caught}
        return cj.SequentialDesign(N, caught, marked, growth, occasions=5), factors

    return draw


def strata(rng, number):
    (count,) = in_turn(number, [2, 6])
    N, p = [size(rng, 80, 300) for _ in range(count)], rng.uniform(0.05, 0.4, count).round(3)
    p = p if rng.random() > 0.25 else np.full(count, p[0])
    return cj.StratifiedDesign(N, p, 5), {"strata": count, "least_p": p.min(), "most_p": p.max()}


def growing(rng, number):
    """Steadily by up to 50% an occasion, or in one pulse of up to 150%."""
    (kind,) = in_turn(number, ["steady", "steady", "pulse"])
    N, p, gain = size(rng, 50, 1000), rng.uniform(0.1, 0.3), rng.random()
    pulse = 1 + 1.5 * gain * (np.arange(5) >= rng.integers(1, 5))
    sizes = N * ((1 + gain / 2) ** np.arange(5) if kind == "steady" else pulse)
    return cj.BirthsDesign(sizes.round(), round(p, 3)), {"N": N, "kind": kind, "p": p, "gain": gain}


def with_covariate(more_effects):
    """A negative slope on the skewed one leaves a long tail of animals that are hardly caught."""

    def draw(rng, number):
        (kind,) = in_turn(number, ["normal", "skewed", "binary"])
        slope, mu = signed(rng, 0.4, 0.8) * (2 if kind == "binary" else 1), rng.uniform(-1.6, -0.8)
        trend, b, sigma = more_effects * np.array([signed(rng, 0, 0.5), signed(rng, 0, 0.5), 0.75])
        effects = np.linspace(-trend, trend, 5).round(3), round(b, 3), sigma
        design = cj.LogisticDesign(
            200, round(mu, 3), *effects, covariates=kind, slopes=round(slope, 3)
        )
        return design, {"kind": kind, "slope": slope, "mu": mu}

    return draw


def one_list(*kinds):
    """N from 200 to 5,000; rates from 0.5 to 2.5; a dispersion of 0.25 to 2.5; 5% to 30% ones."""

    def draw(rng, number):
        (kind,) = in_turn(number, kinds)
        N, rate = size(rng, 200, 5000), log_uniform(rng, 0.5, 2.5)
        dispersion = 1.0 if kind == "geometric" else log_uniform(rng, 0.25, 2.5) * ("gamma" in kind)
        ones = rng.uniform(0.05, 0.3) * ("ones" in kind)
        design = cj.OneListDesign(N, *np.round([rate, dispersion, ones], 3).tolist())
        return design, {"kind": kind, "N": N, "rate": rate, "dispersion": dispersion, "ones": ones}

    return draw


def shadows(rng, number):
    profiles, p = size(rng, 100, 1000), rng.uniform(0.2, 0.5)
    return cj.ShadowDesign(profiles, round(p, 3), 0.1), {"profiles": profiles, "p": p}


LIST_KINDS = (
    *("independent", "some pairs", "all pairs", "two classes", "classes favour lists"),
    *("three classes", "normal", "classes and pairs"),
)


def lists(counts=(3, 4, 5, 6), strength=1.0):
    """N from 500 to 20,000, with 15% to 80% seen. All effects are logits, times the `strength`."""

    def draw(rng, number):
        kind, k = in_turn(number, LIST_KINDS, counts)
        N, seen, share = size(rng, 500, 20_000), rng.uniform(0.15, 0.8), rng.uniform(0.15, 0.85)
        pairs, two = k * (k - 1) // 2, np.array([share, 1 - share])
        some = rng.uniform(-1, 1.25, pairs) * (rng.random(pairs) < 0.5)
        dependence = {
            "some pairs": some,
            "classes and pairs": some,
            "all pairs": np.full(pairs, rng.uniform(0.3, 2) / (k - 1)),
        }.get(kind, np.zeros(pairs))
        easier = np.outer([0, rng.uniform(0.5, 2)], np.ones(k))
        liking = rng.uniform(0.5, 2.5, k) * rng.permutation((-1.0) ** np.arange(k))
        normal = stats.norm.ppf((np.arange(20) + 0.5) / 20) * rng.uniform(0.3, 1.25)
        shifts, weights = {
            "two classes": (easier, two),
            "classes and pairs": (easier, two),
            "classes favour lists": (np.outer([-0.5, 0.5], liking), two),
            "three classes": (rng.normal(0, rng.uniform(0.4, 1), (3, k)), rng.dirichlet([3] * 3)),
            "normal": (np.outer(normal, np.ones(k)), np.full(20, 0.05)),
        }.get(kind, (np.zeros((1, k)), np.ones(1)))
        shifts, dependence = strength * shifts + rng.uniform(-0.75, 0.75, k), strength * dependence

        on, (a, b) = np.arange(2**k)[:, None] >> np.arange(k) & 1, np.triu_indices(k, 1)

        def gap(level):
            logs = (level + shifts) @ on.T + (on[:, a] * on[:, b]) @ dependence
            return 1 - weights @ special.softmax(logs, 1)[:, 0] - seen

        p = special.expit(optimize.brentq(gap, -12, 6) + shifts)
        # With 20 rows for every kind, the designs share their programs.
        rows = np.resize(np.arange(len(weights)), 20)
        weights = (weights / np.bincount(rows))[rows]
        design = cj.ListsDesign(N, p[rows].round(7), dependence.round(3), weights.round(5))
        return design, {"kind": kind, "lists": k, "N": N, "seen": seen}

    return draw
