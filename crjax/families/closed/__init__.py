"""Closed populations of like animals: M0, Mt, Mb, Mtb and removal, under any prior on p.

The models are those of Otis et al. (1978); the samplers follow George and Robert (1991) and Lee
and Chen (1998). It offers exact posteriors, samplers, maximum likelihood and two designs.
"""

from crjax.families.closed.models import M0, Mb, Mt, Mtb
from crjax.families.closed.removal import Removal
from crjax.inference.designs.closed import Design, SequentialDesign
from crjax.inference.models.family import Choice, Family, Outline

__all__ = ["CLOSED", "M0", "Design", "Mb", "Mt", "Mtb", "Removal", "SequentialDesign"]


def _claim(data: Outline) -> Choice | None:
    if data.occasions < 2:
        return None
    if not data.marks:
        proviso = (
            "every animal had the same chance in every catch, which removals can hardly show, and "
            "that none came or went"
        )
        return Choice(Removal, "the data hold first captures alone", proviso, particularity=2)
    proviso = "the population was closed and its animals equally catchable"
    if data.occasions == 2:
        reason = "two samples can show neither heterogeneity nor a response to capture"
        return Choice(Mt, reason, f"{proviso}, which two samples cannot show", particularity=2)
    return Choice(Mt, "there are too many occasions for a richer one", proviso, particularity=0)


CLOSED = Family(
    models=(M0, Mt, Mb, Mtb, Removal),
    designs=(Design, SequentialDesign),
    compared=(M0, Mt, Mb),
    claim=_claim,
)
