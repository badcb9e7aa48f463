"""Closed populations in which logit p adds up effects of time, behaviour and the animal.

The models follow Huggins (1989), Coull and Agresti (1999) and Pledger (2000). It offers one model
by importance sampling, by a sampler or by maximum likelihood; the average of twelve; and a design.
"""

from crjax.families.logistic.averaged import Averaged
from crjax.families.logistic.design import LogisticDesign
from crjax.families.logistic.models import MOST_OCCASIONS, Logistic
from crjax.inference.models.family import Choice, Family, Gravity, Option, Outline, Reason

__all__ = ["LOGISTIC", "Averaged", "Logistic", "LogisticDesign"]


def _setting(name: str, kind: type, description: str, metavar: str) -> Option:
    return Option(name, kind, description, metavar, sets=name, is_prior=metavar == "SD")


def _claim(data: Outline) -> Choice | None:
    if not (data.marks and 2 <= data.occasions <= MOST_OCCASIONS):
        return None
    if data.covariates:
        reason = "it allows for the covariates, and for differences that they leave unexplained"
        proviso = "the population was closed, and no kind of animal escaped capture altogether"
        return Choice(Averaged, reason, proviso, particularity=5)
    if not data.ordered:
        reason = "these data can show heterogeneity, though not which capture came first"
        proviso = "each animal's captures were independent of each other, in a closed population"
    elif data.histories:
        reason = "whole histories can show effects of time, behaviour and heterogeneity"
        proviso = "the population was closed and no mark was lost"
    else:
        reason = "counts with recaptures can show effects of time and behaviour"
        proviso = "the population was closed and its animals alike, which counts cannot show"
    return Choice(Averaged, reason, proviso, particularity=1)


LOGISTIC = Family(
    models=(Averaged, Logistic),
    claim=_claim,
    designs=(LogisticDesign,),
    options=(
        _setting(
            "effects",
            str,
            "Some of t, b, h, or 0; for averaged and logistic by default tbh, for huggins 0.",
            "TBH",
        ),
        _setting("shape", str, "logistic: normal or two-class heterogeneity.", "NAME"),
        _setting("odds", float, "averaged: prior odds for each effect; by default 10.", "X"),
        _setting("time_sd", float, "averaged, logistic: prior SD of time; by default 0.7.", "SD"),
        _setting("behaviour_sd", float, "The same of behaviour; by default 1.2.", "SD"),
        _setting("heterogeneity_sd", float, "The same of heterogeneity; by default 0.7.", "SD"),
        _setting("skew_sd", float, "The same of its skew; for averaged 0.08, else 0.", "SD"),
        _setting("covariate_sd", float, "The same of a slope, for each SD; by default 1.", "SD"),
    ),
    reasons={
        "inaccurate": Reason(Gravity.COMPUTATION, "its computation is not accurate"),
    },
    warnings={
        "inaccurate": "The sum over kinds of animal is too coarse for heterogeneity this strong, "
        "so the result is not reliable. Try a smaller --heterogeneity-sd, or two classes "
        "(--model logistic --shape two-class).",
    },
)
