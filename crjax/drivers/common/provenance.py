"""What the reader doubted about a data set, kept until a fit of it gives its verdict.

It is kept beside the data, since a field would make equal data differ in structure for JAX.
"""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

from crjax.drivers.common.messages import Warned
from crjax.types.data import Data

LAYOUT_GUESSED = "layout_guessed"


class Provenance(NamedTuple):
    warnings: Sequence[Warned] = ()
    guesses: Sequence[Warned] = ()
    """Readings that rest on a weak sign. Each message follows "if"."""

    def with_a_model_named(self) -> "Provenance":
        """To name a model is to say what kind of data they are."""
        return Provenance(*([x for x in each if x["code"] != LAYOUT_GUESSED] for each in self))


_KNOWN: weakref.WeakKeyDictionary[Data, Provenance] = weakref.WeakKeyDictionary()


def remember(data: object, provenance: Provenance) -> None:
    if isinstance(data, Data):
        _KNOWN[data] = provenance


def provenance_of(data: object) -> Provenance:
    return _KNOWN.get(data, Provenance()) if isinstance(data, Data) else Provenance()
