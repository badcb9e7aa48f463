"""What is checked for a GPU: every sampler, and every kind of design and method."""

import jax.numpy as jnp
import numpy as np

import crjax as cj
from crjax.drivers.common.analysis import IN_A_STUDY, METHODS
from crjax.drivers.common.registry import DESIGNS, MODELS

SUNFISH, RABBITS, RATS = (cj.read(name) for name in ("sunfish", "cottontails", "cotton-rats"))
SIX = cj.Counts([18, 15, 12, 10, 8, 7], [0, 3, 5, 6, 7, 8])
REGISTER = cj.OneList([1, 2, 3, 4, 5, 6], [120, 55, 24, 9, 4, 1])
WEIGHED = RABBITS.replace(covariates={"weight": np.cos(np.arange(len(RABBITS.patterns)))})
LISTS = cj.Histories(np.arange(1, 16)[:, None] >> np.arange(4) & 1, np.arange(15, 0, -1))
GROWING = cj.Counts([60, 50, 45, 40, 38], [0, 12, 22, 30, 34])


class Timed(cj.Likelihood):
    def parameters(self, data):
        return {"p": cj.Parameter("logit", (data.occasions,), cj.Beta(1, 1))}

    def log_likelihood(self, params, data):
        patterns, frequencies = data.weighted()
        p = params["p"]
        return frequencies @ (patterns @ jnp.log(p) + (1 - patterns) @ jnp.log1p(-p))

    def log_missed(self, params, data):
        return jnp.log1p(-params["p"]).sum()


def longer(data):
    """Four times the occasions, or the strata. Only the shapes matter."""
    if isinstance(data, cj.Strata):
        return cj.Strata([*data.parts] * 4)
    if isinstance(data, cj.Histories):
        return data.replace(patterns=np.tile(data.patterns, 4))
    return cj.Counts(np.tile(data.new, 4), np.tile(data.recaptured, 4))


def samplers():
    """By name: a model and its data."""
    found = {}
    for name, kind in MODELS.items():
        try:
            model = kind()
        except TypeError:
            continue
        if "gibbs" in model.methods:
            own = {"histories": RABBITS, "strata": cj.Strata([SUNFISH, RATS]), "times": REGISTER}
            own["lists"] = LISTS
            counts = GROWING if name.startswith("births") else SUNFISH if name == "Mt" else SIX
            found[name] = model, own.get(model.needs, counts)
    strata = cj.Strata([SUNFISH, RATS])
    return found | {
        "Mt, hierarchical Beta": (cj.Mt(cj.HierBeta()), SUNFISH),
        "Mt, hierarchical logit-normal": (cj.Mt(cj.HierLogitNormal(0, 1, sigma_scale=1)), SUNFISH),
        "stratified, hierarchical Beta": (cj.Stratified(cj.HierBeta(), by_occasion=True), strata),
        "logistic with a covariate": (cj.Logistic("bh"), WEIGHED),
        "Mt as a likelihood": (Timed(), RABBITS),
        "removal with effort": (cj.Removal(), cj.Counts(SIX.new, effort=[1, 2, 1, 2, 1, 2])),
    }


LENGTHENED = ("Mtb", "stratified, hierarchical Beta", "births-Mt", "Mh", "logistic")
"""One for each kind of sweep."""

CLOSED = cj.Design(100, [0.18] * 6, 0.36)
DIFFERING = cj.LogisticDesign(5000, -1.0, heterogeneity=0.5, occasions=5)
SMALL = cj.LogisticDesign(200, -1.4, np.linspace(0.5, -0.5, 5), 0.5, 0.75)
IN_FLOAT32 = {"averaged, importance"}
"""Besides those that sweep."""
DEPENDENT = cj.ListsDesign(2000, [0.1, 0.15, 0.2, 0.25], 0.3)
STUDIES = {
    "closed, exact": (CLOSED, cj.Mtb(cj.Beta(2, 5))),
    "closed, gibbs": (CLOSED, cj.Analysis(cj.Mb(), "gibbs")),
    "likelihood, mle": (CLOSED, cj.Analysis(Timed(), "mle")),
    "closed, compare": (CLOSED, cj.Selection(models=[cj.M0, cj.Mtbh])),
    "logistic, importance": (DIFFERING, cj.Logistic("h")),
    "averaged, importance": (SMALL, cj.Analysis(cj.Averaged(), "importance")),
    "logistic, moments": (DIFFERING, cj.Chao()),
    "logistic, huggins": (
        cj.LogisticDesign(200, -1.4, occasions=5, covariates=["normal", "binary"], slopes=0.5),
        cj.Huggins("tb"),
    ),
    "one list, exact": (cj.OneListDesign(300, 1.0), cj.TruncatedPoisson()),
    "one list, mle": (
        cj.OneListDesign(300, 1.0, 1.0),
        cj.Analysis(cj.TruncatedNegativeBinomial(), "mle"),
    ),
    "lists, loglinear": (DEPENDENT, cj.LogLinear("a:b,c:d")),
    "lists, graphs": (DEPENDENT, cj.Graphs()),
    "births, exact": (cj.BirthsDesign([300, 400, 500], 0.2), cj.BirthsMt()),
    "stratified, gibbs": (cj.StratifiedDesign([100, 200], 0.3, 4), cj.Stratified()),
    "sequential, exact": (cj.SequentialDesign(500, 40, occasions=5), cj.Sequential()),
    "shadow, mle": (cj.ShadowDesign(80, 0.4, 0.1, True), cj.Analysis(cj.Shadow(0.1), "mle")),
}


def analysis_of(name):
    _, given = STUDIES[name]
    return given if isinstance(given, cj.Analysis) else cj.Analysis(given)


def without_a_study():
    """Kinds of design, and methods, that are new since `STUDIES` was written."""
    covered = {design.kind for design, _ in STUDIES.values()}
    covered |= {analysis_of(name).settings(IN_A_STUDY).method for name in STUDIES}
    # A pool's steps are counted apart, and a function on the host runs no program on the card.
    return {*DESIGNS, *METHODS} - covered - {"auto", "pool", "host"}
