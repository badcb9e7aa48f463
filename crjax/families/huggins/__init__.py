"""Covariates without a prior: the conditional likelihood of Huggins (1989, 1991) and Alho (1990),
with the Horvitz-Thompson estimate of N. Its design is the logistic one.
"""

from crjax.families.huggins.models import Huggins
from crjax.inference.models.family import Choice, Family, Outline

__all__ = ["HUGGINS", "Huggins"]


def _claim(data: Outline) -> Choice | None:
    if not data.covariates or data.one_list or data.marks or data.occasions < 2:
        return None
    reason = "the data hold first captures alone, with covariates"
    proviso = "the covariates explain all differences in capture, which removals can hardly show"
    return Choice(Huggins, reason, proviso, particularity=5)


HUGGINS = Family(models=(Huggins,), claim=_claim)
