"""What the names of columns usually mean."""

import re
import unicodedata

_WORDS = {
    "id": "id animal animalid individual individualid ind tag tagid tagno "
    "tagnumber ring band eartag "
    "pit pittag fish person subject",
    "history": "ch history histories capturehistory capturehistories encounterhistory caphist",
    "frequency": "freq frequency frequencies",
    "stratum": "stratum strata",
    "site": "site siteid sitename station location reach stream plot lake pond section unit",
    "occasion": "occasion occasions occ t sample session period interval pass visit night "
    "day week trapnight survey",
    "date": "date capturedate datetime timestamp datecaught",
    "caught": "caught catch catches captured captures capture removed removals n c "
    "totalcaught numbercaught ncaught",
    "new": "new u unmarked newcaptures newcaught firstcaptures",
    "recaptured": "recaptured recaptures recapture recaps recap nrecaptured",
    "released": "released releases retmarks returned",
    "at_large": "atlarge marksatlarge markedatlarge",
    "letter": "m r",
    "total": "total totals sum rowtotal rowsum ncaptures ncaps timescaught "
    "times count number animals",
    "losses": "dead died death deaths killed lost loss losses mortality mortalities morts",
    "effort": "effort",
    "detected": "detected detection seen present",
    "covariate": "sex male female gender age ageclass adult juvenile weight mass length "
    "size stage species group "
    "treatment pregnant breeding alive notes note comment comments observer year colour color",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_ORDINALS = [
    "first",
    "second",
    "third",
    "fourth",
    "fifth",
    "sixth",
    "seventh",
    "eighth",
    "ninth",
    "tenth",
    "eleventh",
    "twelfth",
]
COUNTS = ("caught", "new", "recaptured", "released", "at_large", "letter")
COUNT_WORDS = [word for word, role in _ROLES.items() if role in COUNTS and len(word) > 3]


def key(name: str) -> str:
    """Without letter case, spaces, punctuation, a unit in brackets, or the subscript of C_t."""
    name = re.sub(
        r"(?<=\S)\s*[(\[][^\d()\[\]]*[)\]]$", "", unicodedata.normalize("NFKC", name).casefold()
    )
    return re.sub(r"^([cmrnu])[tij]$", r"\1", re.sub(r"[\W_]", "", name))


def role(name: str) -> str | None:
    return _ROLES.get(key(name))


def numbered(name: str) -> tuple[str, int] | None:
    """The stem and the number of a name such as "y3", "3", "Night 3", "3rd pass" or "third"."""
    if found := re.fullmatch(
        r"(\D*?)(\d{1,9})(?:st|nd|rd|th)?(\D*)",
        unicodedata.normalize("NFKC", name).casefold().removesuffix(".0"),
    ):
        return key(found[1] + found[3]), int(found[2])
    for number, word in enumerate(_ORDINALS, 1):
        if key(name).startswith(word):
            return key(name).removeprefix(word) + " in words", number
    return None
