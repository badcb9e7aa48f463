"""What the names of columns usually mean."""

import calendar
import functools
import re
import unicodedata

_WORDS = {
    "id": "id animal individual ind indiv tag ring band eartag pit pittag fish person subject "
    "bird identity patient case",
    "history": "ch history histories capturehistory capturehistories encounterhistory caphist",
    "frequency": "freq frequency frequencies",
    "stratum": "stratum strata",
    "site": "site stream lake pond river creek reservoir waterbody grid island area population "
    "pool reach plot section unit transect locality segment",
    "spot": "station location trap detector camera net",
    "species": "species spp sp taxon",
    "occasion": "occasion occasions occ t sample interval pass visit night trapnight survey "
    "secondary secondaryoccasion secondarysession run haul sweep round event",
    "session": "session period",
    "primary": "primary primaryperiod primarysession primaryoccasion season year yr trip",
    "calendar": "day week julian julianday doy dayofyear jday yday wk weekofyear",
    "month": "month",
    "date": "date capturedate datetime datetimeoriginal timestamp datecaught sampledate",
    "clock": "time timeofday capturetime timecaught hour",
    "caught": "caught catch catches captured captures capture removed removals n c examined",
    "new": "new u unmarked untagged unclipped newcaptures newcaught firstcaptures",
    "recaptured": "recaptured recaptures recapture recaps recap recaught retrap "
    "resighted resightings",
    "released": "released releases retmarks returned releasedalive",
    "at_large": "atlarge",
    "added": "added tagged clipped clip finclip finclipped",
    "marked": "marked mark marks",
    "letter": "m r",
    "count": "count counts number animals individuals people persons",
    "total": "total totals sum rowtotal rowsum ncaptures ncaps timescaught timescaptured times",
    "losses": "dead died death deaths killed lost loss losses mortality mortalities mort morts",
    "fate": "fate status outcome disposition condition alive",
    "effort": "effort trapnights traps nets hours minutes seconds sec secs",
    "detected": "detected detection seen present",
    "covariate": "sex male female gender age ageclass adult juvenile weight mass length tl fl "
    "size sizeclass stage group treatment pregnant breeding notes note comment comments remarks "
    "observer colour color temp temperature depth width rain flow cpue cpe "
    "voltage volts amps conductivity ph turbidity discharge covariate",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_MARK = "(tag|id|band|ring|pit|mark)"
_PATTERNS = {
    "other_tag": f"(old|prev|previous|former|orig|original|second|other|replaced|replacement)"
    f"{_MARK}|{_MARK}(old|new|prev|previous|replaced)|new(tag|id|band|ring|pit)(id|no|number)?$"
    "|replaces|replacedby|retag",
    "at_large": r".*atlarge|cum(ulative)?(mark|tag)|total(mark|tag)|mark(s|ed)inpop",
    "added": r"(mark|tag|clip)s?(added|applied|given|put|placed)|new(ly)?(marks|marked|tags|tagged"
    r"|clip)|(marked|tagged)(and)?released",
    "recaptured": r"recap|(previously|already|with)(mark|tag|clip)|mark(ed|s)(caught|incatch|seen)",
    "covariate": r"cum(ulative)?(catch|effort)",
    "losses": r"(trap|net|handling|capture|found)(mort|death|dead)|(died|dead|killed)(in|on|at)",
    "primary": r"(study|survey|sampl(e|ing)|capture|field)(year|season)$",
    "site": r"(study|survey|sampl(e|ing))(site|area|reach|plot)$",
    "effort": r"(?!.*(per|cpue)).*effort|(net|trap|rod|shock(ing)?)(hours|days|nights|seconds)",
}
_BEFORE = re.compile(r"^(total|numberof|number|num|noof|no|n)(?=[a-z]{3})(fish|animals)?")
_AFTER = re.compile(r"(?<=[a-z]{2})(id|no|nr|num|number|code|name|count|fish)$")
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"

COUNTS = ("caught", "new", "recaptured", "released", "at_large", "added", "marked", "letter")
COUNT_WORDS = [word for word, role in _ROLES.items() if role in COUNTS and len(word) > 4]
TIMES = ("occasion", "session", "date", "calendar", "month", "primary")
KEYS = ("site", "spot", "species", "primary")
"""Roles of columns that may tell one population from another."""
LABELS = ("id", "history", *KEYS, *TIMES)


def key(name: str) -> str:
    """Without letter case, spaces, punctuation, a unit in brackets, or the subscript of C_t."""
    name = unicodedata.normalize("NFKC", name).casefold()
    name = re.sub(r"(?<=\S)\s*[(\[][^\d()\[\]]*[)\]]$", "", name)
    return re.sub(r"^([cmrnu])[tij]$", r"\1", re.sub(r"[\W_]", "", name))


@functools.lru_cache(10_000)
def role(name: str) -> str | None:
    word = key(name)
    if word in _ROLES or any(map(str.isdigit, word)):
        return _ROLES.get(word)
    counted = _BEFORE.sub("", word)
    for found, pattern in _PATTERNS.items():
        if re.match(pattern, word) or re.match(pattern, counted):
            return found
    if _ROLES.get(counted) in (*COUNTS, "losses", "effort"):
        return _ROLES[counted]
    if not counted or _ROLES.get(counted) == "count":
        return "count"
    if re.fullmatch(r"(length|weight|mass|temp)(mm|cm|g|kg|c)", word):
        return "covariate"
    return _ROLES.get(_AFTER.sub("", word)) if word != "fishcount" else "count"


def numbered(name: str) -> tuple[str, int] | None:
    """The stem and the number of a name such as "y3", "3", "Night 3", "3rd pass" or "third"."""
    plain = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0")
    if found := re.fullmatch(r"(\D*?)(\d{1,9})(?:st|nd|rd|th)?(\D*)", plain):
        return key(found[1] + found[3]), int(found[2])
    for number, word in enumerate(_ORDINALS.split(), 1):
        if key(name).startswith(word) and key(name) != "seconds":
            return key(name).removeprefix(word) + " in words", number
    return None


def twice_numbered(name: str) -> tuple[str, int, int] | None:
    """The stem and both numbers of a name such as "p2s3" or "y2.3"."""
    found = re.fullmatch(r"(\D*)(\d{1,4})(\D+)(\d{1,3})(\D*)", name.casefold())
    return found and (key(found[1] + found[3] + found[5]), int(found[2]), int(found[4]))


def is_pass(name: str) -> bool:
    """Whether a name, or the stem of a series, is one for removals."""
    return bool(re.search("pass|catch|remov|sweep|haul|^run|deplet|shock", key(name)))


_IN_TIME = {
    *(word.casefold() for word in (*calendar.month_name, *calendar.month_abbr)),
    *(word.casefold() for word in (*calendar.day_name, *calendar.day_abbr)),
    *"sept spring summer autumn fall winter morning noon afternoon evening am pm dawn dusk".split(),
    *"early middle mid late before after initial final last".split(),
}


def shows_order(name: str) -> bool:
    """Whether a column's name places it in time, as that of a list does not."""
    if re.search(r"list|source|regist|^in\d+$", key(name)):
        return False
    words = re.findall(r"[^\W\d_]+", name.casefold())
    in_time = any(word in _IN_TIME for word in words) or role(name) in COUNTS
    return in_time or bool(numbered(name) or twice_numbered(name))


def is_only_numbered(name: str) -> bool:
    """Whether nothing but its number places it in time. Lists are often named so too, as in c1."""
    stem, number = numbered(name) or ("in words", 0)
    of_time = len(stem) > 1 and (role(stem) in (*TIMES, "clock", *COUNTS) or is_pass(stem))
    in_words = re.search("in words|^t$|occ|night|day|visit|trap|cap|sess|surv|sampl|check", stem)
    return not (of_time or in_words or stem in _IN_TIME or number >= 1900)


def is_trait(name: str) -> bool:
    """Whether it is one that an animal or a person has, and no list or occasion."""
    return bool(re.match(r"sex|(is)?(fe)?male|gender|age(?!nc)|adult|juvenile|pregnant", key(name)))
