"""Closed populations of like animals: M0, Mt, Mb, Mtb and removal, under any prior on p.

The models are those of Otis et al. (1978); the samplers follow George and Robert (1991) and Lee
and Chen (1998). It offers exact posteriors, samplers, maximum likelihood and two designs.
"""

from crjax.families.closed.design import Design, SequentialDesign
from crjax.families.closed.models import M0, Mb, Mt, Mtb, Removal
from crjax.inference.family import Family

__all__ = ["CLOSED", "M0", "Design", "Mb", "Mt", "Mtb", "Removal", "SequentialDesign"]

CLOSED = Family(
    models=(M0, Mt, Mb, Mtb, Removal), designs=(Design, SequentialDesign), compared=(M0, Mt, Mb)
)
