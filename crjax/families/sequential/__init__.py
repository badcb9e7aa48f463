"""Sequential Bayes: only the marked share of each sample informs N.

The model is that of Gazey and Staley (1986). It offers an exact posterior, over every whole number
or on the paper's grid, and a sampler. Its design is the closed family's `SequentialDesign`.
"""

from crjax.families.sequential.models import Sequential
from crjax.inference.family import Choice, Family, Option, Outline

__all__ = ["SEQUENTIAL", "Sequential"]


def _claim(data: Outline) -> Choice | None:
    if not data.outside_marks:
        return None
    reason = "the marks at large do not follow from these samples"
    proviso = "marked and unmarked animals were equally catchable, which these data cannot show"
    return Choice(Sequential, reason, proviso, particularity=4)


SEQUENTIAL = Family(
    models=(Sequential,),
    claim=_claim,
    options=(
        Option(
            "sampling",
            str,
            "sequential: binomial, hypergeometric or inverse.",
            "NAME",
            sets="sampling",
        ),
    ),
)
