"""Dates, without guessing whether the day or the month comes first."""

import datetime
import re

from dateutil import parser

from crjax.types.status import Error

_NUMERIC = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?(?:[T ].*)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_IN_WORDS = re.compile(
    rf"\w*,? ?\d+\w*[- ]{_MONTH}[a-z]*\b.*|(\w+,? )?{_MONTH}[a-z]*\.?[- ]\d.*", re.IGNORECASE
)


def is_date(text: str) -> bool:
    return bool(_NUMERIC.fullmatch(text) or _IN_WORDS.fullmatch(text))


def from_serial(text: str) -> str:
    """A spreadsheet's day number, or digits such as 20240513, as an ISO date; else unchanged."""
    if re.fullmatch(r"[1-6]\d{4}([.,]\d*)?", text):
        return (datetime.date(1899, 12, 30) + datetime.timedelta(int(text[:5]))).isoformat()
    return re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)


def _date(text: str, order: str) -> datetime.date | None:
    try:
        if found := _NUMERIC.fullmatch(text):
            order = "ymd" if len(found[1]) == 4 else order
            parts = dict(zip(order, map(int, found.groups()), strict=True))
            year = parts["y"] + 2000 if parts["y"] < 100 else parts["y"]
            return datetime.date(year, parts["m"], parts["d"])
        if not is_date(text):
            return None
        undated = datetime.datetime(2000, 1, 1)
        return parser.parse(text, default=undated, dayfirst=True, ignoretz=True).date()
    except (ValueError, OverflowError):
        return None


def as_dates(texts: list[str], order: str | None, in_order: bool = False) -> list[datetime.date]:
    """`in_order` says that the dates are probably sorted, as headers are, which can settle it."""
    if order is not None and order.lower() not in ("dmy", "mdy"):
        raise Error(f"the order of dates is dmy or mdy, not {order!r}")
    readings = [
        [_date(text, one) for text in texts]
        for one in ([order.lower()] if order else ["dmy", "mdy"])
    ]
    whole = [[date for date in dates if date] for dates in readings if None not in dates]
    if not whole:
        best = min(readings, key=lambda dates: dates.count(None))
        raise Error(
            f"{texts[best.index(None)]!r} is not a date in the form of the others; see --dates"
        )
    # A date without its year is given 2000, which is wrong across a new year.
    months = {date.month for date in whole[0] if date.year == 2000}
    if not any("2000" in text for text in texts) and months & {11, 12} and months & {1, 2}:
        raise Error("the dates span a new year but do not give the year; add it")
    whole = [dates for dates in whole if in_order and dates == sorted(dates)][:1] or whole
    for text, first, last in zip(texts, whole[0], whole[-1], strict=True):
        if first != last:
            raise Error(
                f"the date {text!r} could be {first} or {last}; settle it with "
                "--dates dmy or --dates mdy"
            )
    return whole[0]
