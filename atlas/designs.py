"""The designs of the atlas: for each default, some on which its model holds and some not."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import crjax as cj
from crjax.inference.designs.closed import ClassesDesign, EffortDesign

QUANTILES = (np.arange(200) + 0.5) / 200
NORMAL = stats.norm.ppf(QUANTILES)
SHAPES = {"normal": NORMAL, "two-class": np.sign(NORMAL), "beta": None}


class Page(NamedTuple):
    """One stored study."""

    analyses: dict
    holds: dict
    fails: dict = {}
    replicates: int = 2048


def varied(N, t, seen, trend=0.0, behaviour=0.0, sigma=0.0, shape="normal"):
    """A design, by its name, in which this share of the animals is expected to be seen.

    Under the shape "beta", p is Beta(2 / sigma^1.5, b) before time and behaviour act.
    """
    times = np.linspace(-trend, trend, t)

    def logits(level):
        if shape == "beta":
            a = 2 / max(sigma, 0.1) ** 1.5
            own = special.logit(stats.beta.ppf(QUANTILES, a, a * np.exp(-level)))
        else:
            own = level + sigma * SHAPES[shape]
        return own[:, None] + times

    def gap(level):
        return 1 - special.expit(-logits(level)).prod(1).mean() - seen

    level = optimize.brentq(gap, -8, 0.5)
    name = f"N {N}, t {t}, seen {seen:g}, trend {trend:g}, b {behaviour:g}, {shape} {sigma:g}"
    if shape == "normal":
        return {name: cj.LogisticDesign(N, round(level, 3), times, behaviour, sigma)}
    first = logits(level).round(3)
    return {name: classes(N, special.expit(first), special.expit(first + behaviour))}


def classes(N, first, again=None):
    """Classes of equal size, a row each."""
    return ClassesDesign(
        N, np.full(len(first), 1 / len(first)), first, first if again is None else again
    )


def joined(dicts):
    return {name: design for one in dicts for name, design in one.items()}


def alike(*rows):
    """From rows of N, occasions and p; and perhaps its spread over time, and a trap response."""

    def design(N, t, p, spread=0.0, ratio=1.0):
        chances = p * np.exp(spread * np.cos(2.4 * np.arange(t)))
        name = f"N {N}, t {t}, p {p}, spread {spread}, recapture {ratio}"
        return {name: cj.Design(N, chances.round(5), ratio)}

    return joined(design(*row) for row in rows)


def five_occasions():
    """N = 200 and mu = -1.4 with each effect, and then three shapes at larger sizes."""
    effects = [(0, 0, 0), (0, 0, 0.75), (0, 0, 1.25), (0.8, 0, 0), (0.8, 0, 1), (0, -0.7, 0)]
    effects += [(0, 0.7, 0.75), (-0.5, 0.5, 0.75)]
    rows = [(200, *one) for one in effects] + [(N, 0, 0, 0.75) for N in (60, 1000, 5000)]
    found = {
        f"N {N}, mu -1.4, trend {trend}, b {b}, sigma {sigma}": cj.LogisticDesign(
            N, -1.4, np.linspace(-trend, trend, 5), b, sigma
        )
        for N, trend, b, sigma in rows
    }
    for label, p in [("0.12 or 0.4", [0.12, 0.4]), ("Beta(2, 6)", stats.beta.ppf(QUANTILES, 2, 6))]:
        found |= {
            f"N {N}, p {label}": classes(N, np.outer(p, np.ones(5))) for N in (200, 1000, 5000)
        }
    return found


def spread_evenly(t, sizes, count):
    """Halton points over the whole range. Each effect is absent from a quarter of them."""
    points = stats.qmc.Halton(7, seed=t).random(count)
    shapes = itertools.cycle(["normal", "beta", "normal", "two-class"])
    for N, shape, (seen, *values, a, b, c) in zip(itertools.cycle(sizes), shapes, points):
        trend, behaviour, sigma = np.array(values) * [1.6, 2, 1.25] - [0.8, 1, 0]
        effects = np.where(np.array([a, b, c]) < 0.25, 0, [trend, behaviour, sigma]).round(2)
        yield varied(N, t, round(0.3 + 0.6 * seen, 2), *map(float, effects), shape)


def corners():
    """Every effect at its limit at once."""
    sizes = itertools.cycle([(200, 0.6), (1000, 0.35), (5000, 0.5)])
    for effects in itertools.product([-0.8, 0.8], [-1, 1], [0, 1.25]):
        N, seen = next(sizes)
        yield varied(N, 5, seen, *effects)


SAME_P = [(50, 5, 0.3), (100, 6, 0.18), (100, 3, 0.5), (450, 14, 0.025), (1000, 5, 0.1)]
SAME_P += [(20_000, 10, 0.002), (5000, 5, 0.2), (30, 8, 0.2), (300, 12, 0.1)]
OVER_TIME = [(100, 6, 0.18, 0.6), (450, 14, 0.025, 0.6), (1000, 5, 0.1, 0.8), (300, 3, 0.3, 0.5)]
RESPONSE = [(100, 6, 0.25, 0, 0.4), (500, 5, 0.2, 0, 2), (2000, 5, 0.3, 0, 0.7)]
REMOVALS = [(N, t, p) for N in (40, 200, 2000, 20_000) for t, p in [(3, 0.3), (3, 0.6), (5, 0.3)]]
TWO_SAMPLES = [(N, 2, p, 0.2) for N in (60, 300, 5000) for p in (0.12, 0.3, 0.6)] + [
    (20_000, 2, 0.02)
]
DIFFERING = joined(varied(N, 5, 0.7, sigma=s) for N in (100, 1000) for s in (0.5, 1.25))


def strata(*chances):
    sizes = ([200, 200], [80, 300])
    found = {f"N {N}, p {p}": cj.StratifiedDesign(N, p, 5) for N in sizes for p in chances}
    for p in ([0.15] * 6, [0.08, 0.32] * 3):
        found[f"six of 150, p {p[:2]}"] = cj.StratifiedDesign([150] * 6, p, 5)
    return found


def growing(*rows):
    return {f"N {sizes}, p {p}": cj.BirthsDesign(sizes, p) for sizes, p in rows}


def marked_before(growth):
    rows = itertools.product([300, 5000], [20, 100], [30, 100])
    return {
        f"N {N}, {marked} marked, samples of {caught}, growth {growth}": cj.SequentialDesign(
            N, caught, marked, growth, occasions=5
        )
        for N, marked, caught in rows
    }


def two_classes(time=0.0, ratio=1.0):
    def design(N, p):
        first = np.outer(p, np.exp(np.linspace(-time, time, 5)))
        return classes(N, first, first + (ratio - 1) * 0.1)

    rows = [(100, (0.15, 0.5)), (500, (0.15, 0.5)), (500, (0.1, 0.25))]
    return {f"N {N}, p {p}, time {time}, response {ratio}": design(N, p) for N, p in rows}


def with_covariate(N, *rows, **effects):
    """From rows of the kind, its slope, and mu."""
    more = ", more effects" if effects else ""
    return {
        f"N {N}, {kind} covariate, slope {slope}{more}": cj.LogisticDesign(
            N, mu, occasions=5, covariates=kind, slopes=slope, **effects
        )
        for kind, slope, mu in rows
    }


def lists_of(*rows, sizes=(300, 3000)):
    """From rows of the rate, the dispersion, and the share of extra ones."""
    return {
        f"N {N}, rate {rate}, dispersion {spread}, extra ones {ones}": cj.OneListDesign(
            N, rate, spread, ones
        )
        for N in sizes
        for rate, spread, ones in rows
    }


def overlapping(N, lists, seen, kind):
    """Lists of unequal sizes. Dependence is a log odds ratio; classes differ in their logits."""
    pairs = np.array(list(itertools.combinations(range(lists), 2)))
    first, second = pairs.T
    dependence = {
        "one pair": 1.0 * (second == 1),
        "a chain": 0.8 * (second == first + 1),
        "mixed signs": 0.8 * np.cos(2.4 * np.arange(len(pairs))),
        "all pairs": np.full(len(pairs), 1.2 / lists),
    }.get(kind, 0.0)
    sizes, alternate = np.linspace(0.5, -0.5, lists), (-1.0) ** np.arange(lists)
    shifts, weights = {
        "two classes": ([[0], [1.5]], [0.7, 0.3]),
        "a hidden class": ([[-1.5], [0]], [0.3, 0.7]),
        "three classes": ([0 * sizes, 1 + alternate, 1 - alternate], [0.6, 0.2, 0.2]),
    }.get(kind, ([[0]], [1.0]))

    def design(level):
        p = special.expit(level + sizes + np.array(shifts))
        return cj.ListsDesign(N, p.round(5), np.round(dependence, 3), weights)

    level = optimize.brentq(lambda x: 1 - float(design(x).chances()[0]) - seen, -8, 2, xtol=1e-3)
    return {f"N {N}, {lists} lists, seen {seen}, {kind}": design(round(level, 2))}


def each_overlap(kinds):
    """Each kind on 3 to 6 lists, with each of four shares seen."""
    shares = [(10_000, 0.1), (4000, 0.3), (1000, 0.5), (2000, 0.7)]
    for turn, kind in enumerate(kinds):
        for lists in range(3, 7):
            N, seen = shares[(turn + lists) % 4]
            yield overlapping(N, lists, seen, kind)


def named(*models):
    return {model.name: model for model in models}


GROWING = growing(
    ([300, 310, 320, 330, 340], 0.2),
    ([300] * 5, 0.2),
    ([50, 55, 60, 65, 70], 0.3),
    ([100, 150, 200, 300, 450], 0.25),
    ([100, 200, 400, 800, 1600], 0.2),
    ([1000, 1050, 1100, 1150, 1200], 0.05),
    ([200, 200, 200, 500, 500], 0.2),
)
SELECTED = {
    "heterogeneity 0.75": cj.LogisticDesign(200, -1.4, heterogeneity=0.75, occasions=5),
    "heterogeneity 1, trend 0.8": cj.LogisticDesign(200, -1.4, np.linspace(-0.8, 0.8, 5), 0, 1),
}
AVERAGED = {"fit: histories": cj.Averaged()}
SIZES = [50, 200, 1000, 5000, 500]

# A negative slope on the skewed covariate leaves a long tail of animals that are hardly caught.
KINDS = [
    ("normal", 0.75, -1.4),
    ("skewed", 0.75, -1.4),
    ("skewed", -0.75, -1.4),
    ("binary", -1.5, -0.8),
]
COVARIATES = with_covariate(200, *KINDS) | with_covariate(1000, *KINDS)
MORE_EFFECTS = with_covariate(
    200, KINDS[0], KINDS[2], time=np.linspace(-0.5, 0.5, 5), behaviour=0.5, heterogeneity=0.75
)
POISSON, GEOMETRIC = lists_of((0.5, 0, 0), (1.5, 0, 0)), lists_of((1, 1, 0))
GAMMA, EXTRA_ONES = lists_of((1, 0.4, 0), (1, 2, 0)), lists_of((1.5, 0, 0.2), (1.5, 1, 0.2))
WITH_RATES = {
    f"N 300, {kind} covariate of the rate": cj.OneListDesign(300, 1, covariates=kind, slopes=slope)
    for kind, slope in [("normal", 0.5), ("skewed", -0.5), ("binary", -1)]
}

IN_PAIRS = joined(each_overlap(["one pair", "a chain", "mixed signs", "all pairs", "independent"]))
IN_CLASSES = joined(each_overlap(["two classes", "a hidden class", "three classes"]))


def both_ways(model):
    return {model.name: model, f"{model.name}, mle": cj.Analysis(model, "mle")}


# An analysis named "fit: ..." is what `fit` takes for such data, when it is given no model.
PAGES = {
    "five": Page(AVERAGED, five_occasions() | joined(corners()), replicates=512),
    "short": Page(
        AVERAGED, joined([*spread_evenly(4, SIZES, 20), *spread_evenly(5, SIZES, 20)]), {}, 256
    ),
    "eight": Page(AVERAGED, joined(spread_evenly(8, [50, 300, 1000, 5000, 500], 15)), {}, 256),
    "twelve": Page(AVERAGED, joined(spread_evenly(12, [200], 4)), {}, 256),
    "eighteen": Page(AVERAGED, joined(spread_evenly(18, [2000], 4)), {}, 256),
    "counts": Page(
        {"fit: counts": cj.Averaged("tb")},
        joined(
            varied(N, 5, seen, trend, b)
            for N, seen in [(100, 0.7), (1000, 0.4)]
            for trend, b in [(0, 0), (0.8, 0), (0, -1), (0, 1), (0.5, -0.5), (-0.5, 0.5)]
        ),
        DIFFERING,
        512,
    ),
    "two-samples": Page(
        {"fit: two samples": cj.Mt()} | named(cj.Petersen(), cj.Chapman(), cj.Bailey()),
        alike(*TWO_SAMPLES),
        joined(varied(N, 2, 0.5, sigma=0.75) for N in (100, 1000)),
    ),
    "removal": Page(
        {"fit: removal": cj.Removal()} | named(cj.Zippin(), cj.CarleStrub()),
        alike(*REMOVALS),
        joined(
            varied(N, 3, 0.8, trend, sigma=s)
            for N in (100, 1000)
            for trend, s in [(0, 1), (0.5, 0)]
        ),
    ),
    "effort": Page(
        {"fit: removal": cj.Removal()} | named(cj.Leslie(), cj.DeLuryEffort()),
        {
            f"N {N}, efforts {effort}": EffortDesign(N, 0.03, effort)
            for N in (200, 2000)
            for effort in ([10, 5, 15, 10], [4, 6, 8, 10, 12, 14])
        },
        replicates=512,
    ),
    "marked-before": Page(
        {"fit: marked before": cj.Sequential()}, marked_before(0), marked_before(0.05)
    ),
    "strata": Page(
        {
            "fit: strata": cj.Stratified(N=cj.PowerLaw(2), by_occasion=True),
            "stratified": cj.Stratified(),
            "stratified, hier-beta": cj.Stratified(cj.HierBeta()),
        },
        strata([0.1, 0.1], [0.1, 0.2], [0.1, 0.4], [0.2, 0.05]),
        replicates=1024,
    ),
    "M0": Page(named(cj.M0()), alike(*SAME_P), alike(*OVER_TIME, *RESPONSE) | DIFFERING),
    "Mt": Page(
        named(cj.Mt(), cj.Schnabel(), cj.SchnabelModified(), cj.Schumacher(), cj.DeLury()),
        alike(*SAME_P, *OVER_TIME),
        alike(*RESPONSE) | DIFFERING,
    ),
    "Mb": Page(named(cj.Mb()), alike(*SAME_P, *RESPONSE), alike(*OVER_TIME) | DIFFERING),
    "Mtb": Page(named(cj.Mtb()), alike(*SAME_P, *OVER_TIME, *RESPONSE)),
    "frequencies": Page(
        named(cj.Chao(), cj.Jackknife(), cj.PollockOtto()), DIFFERING | two_classes()
    ),
    "Mh": Page(named(cj.Mh()), two_classes(), DIFFERING, 256),
    "Mth": Page(named(cj.Mth()), two_classes(time=0.4), replicates=256),
    "Mbh": Page(named(cj.Mbh()), two_classes(ratio=2), replicates=256),
    "Mtbh": Page(named(cj.Mtbh()), two_classes(0.4, 2), replicates=256),
    "Mtb-additive": Page(
        named(cj.MtbAdditive()), alike((100, 5, 0.3, 0.5), (1000, 5, 0.1, 0.8)), {}, 256
    ),
    "logistic": Page(named(cj.Logistic()), joined(corners()), replicates=256),
    "covariates": Page(
        {"fit: covariates": cj.Averaged()}, with_covariate(200, *KINDS) | MORE_EFFECTS, {}, 256
    ),
    "huggins": Page(
        {"huggins": cj.Huggins(), "logistic 0, covariates": cj.Logistic("0")},
        COVARIATES,
        MORE_EFFECTS,
        512,
    ),
    "one-list": Page(
        {"fit: one list": cj.TruncatedNegativeBinomial(one_inflated=True)},
        POISSON | GEOMETRIC | GAMMA | EXTRA_ONES,
        replicates=512,
    ),
    "poisson": Page(
        both_ways(cj.TruncatedPoisson()) | named(cj.Zelterman()),
        POISSON | WITH_RATES,
        GEOMETRIC | EXTRA_ONES,
        256,
    ),
    "geometric": Page(both_ways(cj.TruncatedGeometric()), GEOMETRIC, POISSON | EXTRA_ONES, 512),
    "negative-binomial": Page(
        both_ways(cj.TruncatedNegativeBinomial()), POISSON | GEOMETRIC | GAMMA, EXTRA_ONES, 256
    ),
    "graphs": Page(named(cj.Graphs()), IN_PAIRS, IN_CLASSES, 256),
    "loglinear": Page(
        {"loglinear, bic": cj.Analysis(cj.LogLinear("bic"), draws=200)}, IN_PAIRS, IN_CLASSES, 256
    ),
    "lists": Page({"fit: lists": cj.LogLinear("auto")}, IN_PAIRS, IN_CLASSES),
    "latent": Page(named(cj.Latent()), IN_CLASSES, IN_PAIRS, 256),
    "Mh-mle": Page({"Mh, mle": cj.Analysis(cj.Mh(), "mle")}, two_classes(), DIFFERING, 256),
    "births": Page(named(cj.BirthsMt(), cj.BirthsM0(), cj.Jolly()), GROWING, replicates=256),
    "shadow": Page(
        {"shadow": cj.Analysis(cj.Shadow(0.1), draws=1000)},
        {f"{T} profiles": cj.ShadowDesign(T, [0.3, 0.3], 0.1) for T in (100, 1000)},
        replicates=256,
    ),
    "compare": Page({"compare": cj.Selection()}, SELECTED, replicates=256),
}

_OF_COVARIATES = ["covariates", "huggins", "Mh-mle"]
_OF_LISTS = ["one-list", "poisson", "geometric", "negative-binomial"]
_OF_LISTS += ["lists", "loglinear", "graphs", "latent"]
PICTURES = {
    "atlas": [name for name in PAGES if name not in (*_OF_COVARIATES, *_OF_LISTS)],
    "atlas-lists": _OF_LISTS,
}
