"""The data that a model takes."""

from typing import Literal, NamedTuple


class Requirements(NamedTuple):
    name: str
    """As a model's `needs` gives it. The reader weighs it as evidence of a file's layout."""
    recaptures: bool = True
    """Whether first captures alone are too little."""
    histories: Literal["unused", "if any", "needed"] = "unused"
    one_list: bool = False
    """Whether it also takes `OneList`."""
    strata: Literal["pooled", "if any", "needed"] = "pooled"
    """Unless they are pooled, it keeps them apart."""
    lists: bool = False
    """Whether it takes the columns for lists, whatever their names."""
    occasions: bool = True
    """False if it uses only how often each animal was seen."""


FIRST_CAPTURES = Requirements("new", recaptures=False)
RECAPTURES = Requirements("recaptures")
HISTORIES_IF_ANY = Requirements("histories if any", histories="if any")
HISTORIES = Requirements("histories", histories="needed")
TIMES_SEEN = Requirements("times", histories="needed", one_list=True, occasions=False)
LISTS = Requirements("lists", histories="needed", strata="if any", lists=True)
STRATA = Requirements("strata", strata="needed")
AS_GIVEN = Requirements("any", recaptures=False, histories="if any", one_list=True)
_ALL = FIRST_CAPTURES, RECAPTURES, HISTORIES_IF_ANY, HISTORIES, TIMES_SEEN, LISTS, STRATA, AS_GIVEN


def named(needs: str) -> Requirements:
    """For a model that sets `needs`."""
    return next((one for one in _ALL if one.name == needs), RECAPTURES)
