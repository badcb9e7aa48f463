"""Sequential Bayes: only the marked share of each sample informs N.

The model is that of Gazey and Staley (1986). It offers an exact posterior, over every whole number
or on the paper's grid, and a sampler. Its design is the closed family's `SequentialDesign`.
"""

from crjax.families.sequential.models import Sequential
from crjax.inference.family import Family, Option

__all__ = ["SEQUENTIAL", "Sequential"]

SEQUENTIAL = Family(
    models=(Sequential,),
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
