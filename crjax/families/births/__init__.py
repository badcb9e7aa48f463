"""Populations that gain animals and lose none: a size N[j] on each occasion.

The four models are those of Chen, Lee, Hsieh and Ungchusak (1999). It offers exact posteriors, a
sampler and a design.
"""

from crjax.families.births.design import BirthsDesign
from crjax.families.births.models import BirthsM0, BirthsMb, BirthsMt, BirthsMtb
from crjax.inference.models.family import Family

__all__ = ["BIRTHS", "BirthsDesign", "BirthsM0", "BirthsMb", "BirthsMt", "BirthsMtb"]

BIRTHS = Family(models=(BirthsM0, BirthsMt, BirthsMb, BirthsMtb), designs=(BirthsDesign,))
