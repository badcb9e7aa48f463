"""The single models that a logistic model or an average is made of."""

from typing import NamedTuple

from crjax.types.data import Data, is_ordered

EFFECTS = {"t": "time", "b": "behaviour", "h": "heterogeneity"}


class Variant(NamedTuple):
    """One logistic model; with an effect of time, one half of its prior."""

    effects: str
    shape: str | None
    scatter: bool

    @property
    def switches(self) -> list[bool]:
        return [
            *(effect in self.effects for effect in EFFECTS),
            self.scatter,
            self.shape != "normal",
        ]

    @property
    def label(self) -> str:
        return f"{self.effects or 0} {self.shape or ''}".strip()


def halves_of(effects: str, shape: str | None, data: Data) -> list[Variant]:
    """The times scatter about their trend, or do not. Lists have no trend."""
    kinds = [False]
    if "t" in effects:
        kinds = [True, False] if is_ordered(data) else [True]
    return [Variant(effects, shape, scatter) for scatter in kinds]
