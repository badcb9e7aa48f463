"""Which analyses the atlas runs on which designs. Each page is one stored study."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import designs
import numpy as np
from designs import closed, lists, one_list

import crjax as cj
from crjax.drivers.studies.factors import name_of


class Page(NamedTuple):
    analyses: dict
    """One named "fit: ..." is what `fit` takes for such data. The others are its rivals."""
    holds: tuple[Callable, int]
    """How designs are drawn on which the models hold, and how many."""
    fails: tuple[Callable, int] | None = None
    replicates: int = 256

    def study(self, name, seed):
        found = {}
        for base, (draw, count) in [("holds", self.holds), ("fails", self.fails or (None, 0))]:
            for number in range(count):
                rng = np.random.default_rng([seed, zlib.crc32(f"{name} {base}".encode()), number])
                design, factors = draw(rng, number)
                short = {
                    k: float(f"{x:.2g}") if isinstance(x, float) else x for k, x in factors.items()
                }
                found[name_of(base, {"number": number + 1} | short)] = design
        return cj.Study(found, self.analyses, self.replicates, seed)


def named(*models):
    return {model.name: model for model in models}


def by_mle(*models):
    return {f"{model.name}, mle": cj.Analysis(model, "mle") for model in models}


def alike(effects, absent=0.25):
    """They reach large, sparse studies, where priors on p matter most."""
    return closed(effects, (3, 6, 14), (30, 20_000), (0.1, 0.9), ["normal"], absent)


ANY = {"absent": 0.25}
TWO_CLASSES = {"shapes": ["two-class"], "sizes": (100, 500), "seen": (0.6, 0.9)}
SMOOTH = closed("h", sizes=(100, 1000), shapes=["normal", "beta"])
DIFFERING = closed("h", (6,), (100, 1000))
FIT_HISTORIES = {"fit: histories": cj.Averaged()}
FIT_LISTS = {"fit: lists": cj.LogLinear("auto")}
FIT_ONE_LIST = {"fit: one list": cj.TruncatedNegativeBinomial(one_inflated=True)}
PAIRS = {"loglinear, pairs": cj.LogLinear("pairs")}

PAGES = {
    "histories": Page(
        FIT_HISTORIES | named(cj.Chao(), cj.Jackknife(), cj.Mt(), cj.Mb()),
        (closed("tbh", (5, 4, 8), **ANY), 54),
    ),
    "twelve": Page(FIT_HISTORIES, (closed("tbh", (12,), **ANY), 4)),
    "counts": Page({"fit: counts": cj.Averaged("tb")}, (closed("tb", **ANY), 16), (closed("h"), 4)),
    "two-samples": Page(
        {"fit: two samples": cj.Mt()} | named(cj.Petersen(), cj.Chapman(), cj.Bailey()),
        (closed("t", (2,), (60, 20_000), (0.1, 0.85), **ANY), 30),
        (closed("h", (2,), (100, 1000)), 4),
        2048,
    ),
    "removal": Page(
        {"fit: removal": cj.Removal()} | named(cj.Zippin(), cj.CarleStrub()),
        (closed("", (3, 5), (40, 20_000), (0.6, 0.95)), 30),
        (closed("th", (3,), (100, 1000), (0.7, 0.9)), 4),
        2048,
    ),
    "effort": Page(
        {"fit: removal": cj.Removal()} | named(cj.Leslie(), cj.DeLuryEffort()),
        (designs.with_effort, 6),
        None,
        512,
    ),
    "marked-before": Page(
        {"fit: marked before": cj.Sequential()},
        (designs.marked_before(0), 12),
        (designs.marked_before(0.05), 4),
        2048,
    ),
    "strata": Page(
        {
            "fit: strata": cj.Stratified(N=cj.PowerLaw(2), by_occasion=True),
            "stratified": cj.Stratified(),
            "stratified, hier-beta": cj.Stratified(cj.HierBeta()),
        },
        (designs.strata, 12),
        replicates=512,
    ),
    "M0": Page(named(cj.M0()), (alike(""), 24), (DIFFERING, 4), 2048),
    "Mt": Page(
        named(cj.Mt(), cj.Schnabel(), cj.SchnabelModified(), cj.Schumacher(), cj.DeLury()),
        (alike("t"), 24),
        (DIFFERING, 4),
        2048,
    ),
    "Mb": Page(named(cj.Mb()), (alike("b"), 24), (DIFFERING, 4), 2048),
    "Mtb": Page(named(cj.Mtb()), (alike("tb"), 24), None, 2048),
    "frequencies": Page(
        named(cj.Chao(), cj.Jackknife(), cj.PollockOtto()), (DIFFERING, 12), None, 2048
    ),
    "Mh": Page(named(cj.Mh()) | by_mle(cj.Mh()), (closed("h", **TWO_CLASSES), 4), (SMOOTH, 4)),
    "Mth": Page(named(cj.Mth()), (closed("th", **TWO_CLASSES), 3)),
    "Mbh": Page(named(cj.Mbh()), (closed("bh", **TWO_CLASSES), 3)),
    "Mtbh": Page(named(cj.Mtbh()), (closed("tbh", **TWO_CLASSES), 3)),
    "Mtb-additive": Page(named(cj.MtbAdditive()), (closed("t", sizes=(100, 1000)), 3)),
    "logistic": Page(named(cj.Logistic()), (closed("tbh", shapes=["normal"]), 6)),
    "births": Page(named(cj.BirthsMt(), cj.BirthsM0(), cj.Jolly()), (designs.growing, 9)),
    "shadow": Page({"shadow": cj.Analysis(cj.Shadow(0.1), draws=1000)}, (designs.shadows, 3)),
    "compare": Page(
        {"compare": cj.Selection()}, (closed("th", sizes=(150, 300), shapes=["normal"]), 2)
    ),
    "covariates": Page({"fit: covariates": cj.Averaged()}, (designs.with_covariate(True), 6)),
    "huggins": Page(
        {"huggins": cj.Huggins(), "logistic 0, covariates": cj.Logistic("0")},
        (designs.with_covariate(False), 6),
        (designs.with_covariate(True), 3),
    ),
}
PAGES_OF_LISTS = {
    "lists": Page(FIT_LISTS | PAIRS, (lists(), 320), replicates=512),
    "lists-stronger": Page(
        {"fit: lists, effects times 1.5": cj.LogLinear("auto")}, (lists(strength=1.5), 160)
    ),
    "lists-rivals": Page(
        FIT_LISTS
        | PAIRS
        | {"loglinear, bic": cj.Analysis(cj.LogLinear("bic"), draws=200)}
        | named(cj.Graphs(), cj.Latent()),
        (lists((3, 4)), 16),
    ),
    "one-list": Page(
        FIT_ONE_LIST | named(cj.TruncatedGeometric(), cj.Chao(), cj.Zelterman()),
        (one_list("gamma", "poisson", "gamma", "ones", "gamma", "gamma and ones"), 30),
    ),
    "poisson": Page(
        named(cj.TruncatedPoisson()) | by_mle(cj.TruncatedPoisson()),
        (one_list("poisson"), 6),
        (one_list("gamma", "ones"), 4),
    ),
    "geometric": Page(
        named(cj.TruncatedGeometric()) | by_mle(cj.TruncatedGeometric()),
        (one_list("geometric"), 6),
        (one_list("poisson", "ones"), 4),
    ),
    "negative-binomial": Page(
        named(cj.TruncatedNegativeBinomial()) | by_mle(cj.TruncatedNegativeBinomial()),
        (one_list("gamma", "poisson", "gamma"), 6),
        (one_list("ones"), 2),
    ),
}
PICTURES = {"atlas": list(PAGES), "atlas-lists": list(PAGES_OF_LISTS)}
PAGES |= PAGES_OF_LISTS
