"""Dates and times of day, without guessing whether the day, the month or the year comes first."""

import datetime
import re

from dateutil import parser

from crjax.types.status import Error

_CLOCK = re.compile(r"(?:^|[T ,]+)(\d{1,2})[:h](\d\d)(?::[\d.]+)? ?([ap]\.?m\b)?.*", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{1,4})[-/.:] ?(\d{1,2})[-/.:] ?(\d{1,4})\.?(?:[T ].*)?")
_NUMERIC_MONTH = re.compile(r"((?:19|20)\d\d)[-/](\d\d?)|(\d\d?)[-/]((?:19|20)\d\d)")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = f"({'|'.join(_MONTHS)})"
_MONTH_AND_NUMBER = re.compile(rf"{_MONTH}[a-z]*\.?[- ]?(\d\d)", re.IGNORECASE)
_IN_WORDS = re.compile(
    rf"\w*,? ?\d+\w*[- ]?{_MONTH}[a-z]*(\b|\d).*|(\w+,? )?{_MONTH}[a-z]*\.?[- ]\d.*", re.IGNORECASE
)
_ORDERS = ("dmy", "mdy", "ymd", "md", "my")


def is_date(text: str) -> bool:
    is_clock = re.fullmatch(r"\d\d?:\d\d:\d\d", text)
    forms = _NUMERIC, _NUMERIC_MONTH, _IN_WORDS
    return not is_clock and any(form.fullmatch(text) for form in forms)


def month_number(text: str) -> int | None:
    found = re.fullmatch(rf"{_MONTH}[a-z]*\.?", text.casefold())
    return _MONTHS.index(found[1]) + 1 if found else None


def from_serial(text: str) -> str:
    """A spreadsheet's day number, or digits such as 20240513, as a date; else unchanged."""
    if re.fullmatch(r"[1-6]\d{4}([.,]\d*)?", text):
        minutes = round(1440 * float(text.replace(",", ".")))
        return (datetime.datetime(1899, 12, 30) + datetime.timedelta(minutes=minutes)).isoformat()
    year = r"((?:19|20)\d\d)"
    for form in (rf"{year}(0\d|1[012])(\d\d)", rf"(\d\d?)(\d\d){year}", r"(\d\d)(\d\d)(\d\d)"):
        if found := re.fullmatch(form, text):
            return "-".join(found.groups())
    return text


def hour_of(text: str) -> float | None:
    """The time of day in a time or a time stamp. Midnight exactly is how programs write none."""
    if not (found := _CLOCK.search(text)):
        return None
    hour = int(found[1])
    if found[3]:
        hour = hour % 12 + (12 if found[3].lower().startswith("p") else 0)
    return hour + int(found[2]) / 60 or None


def clock_hours(cells: list[str]) -> list[float | None]:
    """Of a column of times alone, which may be written as 2255, hours, or parts of a day."""
    numbers = [float(cell) for cell in cells if re.fullmatch(r"\d{1,4}(\.\d+)?", cell)]
    most = max(numbers, default=0)

    def hour(cell: str) -> float | None:
        if not re.fullmatch(r"\d{1,4}(\.\d+)?", cell):
            return hour_of(cell)
        if most > 24:
            return float(cell) // 100 + float(cell) % 100 / 60
        return float(cell) * (24 if most < 1 else 1)

    return list(map(hour, cells))


def _year(number: int) -> int:
    """Two digits follow POSIX: from 1969 to 2068."""
    return number if number > 99 else 1969 + (number - 69) % 100


def _date(text: str, order: str) -> datetime.date | None:
    try:
        if found := _NUMERIC.fullmatch(text):
            order = "ymd" if len(found[1]) == 4 else order
            parts = dict(zip(order, map(int, found.groups()), strict=True))
            return datetime.date(_year(parts["y"]), parts["m"], parts["d"])
        if found := _NUMERIC_MONTH.fullmatch(text):
            return datetime.date(int(found[1] or found[4]), int(found[2] or found[3]), 1)
        if found := _MONTH_AND_NUMBER.fullmatch(text):
            month, number = _MONTHS.index(found[1].lower()) + 1, int(found[2])
            if order == "my":
                return datetime.date(_year(number), month, 1)
            return datetime.date(2000, month, number)
        if not is_date(text):
            return None
        undated = datetime.datetime(2000, 1, 1)
        return parser.parse(text, default=undated, dayfirst=True, ignoretz=True).date()
    except (ValueError, OverflowError):
        return None


def as_dates(texts: list[str], order: str | None, in_order: bool = False) -> list[datetime.date]:
    """`in_order` says that the dates are probably sorted, as headers are, which can settle it."""
    if order is not None and order.lower() not in _ORDERS:
        raise Error(f"the order of dates is one of {', '.join(_ORDERS)}, not {order!r}")
    months_alone = all(map(_MONTH_AND_NUMBER.fullmatch, texts))
    orders = ["md", "my"] if months_alone else ["dmy", "mdy", "ymd"]
    readings = {
        one: [_date(text, one) for text in texts] for one in ([order.lower()] if order else orders)
    }
    whole = {one: [*filter(None, dates)] for one, dates in readings.items() if None not in dates}
    if not whole:
        best = min(readings.values(), key=lambda dates: dates.count(None))
        odd = texts[best.index(None)]
        raise Error(f"{odd!r} is not a date in the form of the others; see --dates")

    whole = _plausible(whole, in_order)
    (name, dates), *others = whole.items()
    for other_name, other in others:
        # Jun-22 may be read either way, as long as that puts the occasions in one order.
        if other != dates and not (months_alone and _ranks(other) == _ranks(dates)):
            text, one, another = next(
                x for x in zip(texts, dates, other, strict=True) if x[1] != x[2]
            )
            raise Error(
                f"the date {text!r} could be {one} or {another}; settle it with "
                f"--dates {name} or --dates {other_name}"
            )
    # A date without its year is given 2000, which is wrong across a new year.
    months = {
        date.month
        for text, date in zip(texts, dates, strict=True)
        if date.year == 2000 and name != "my" and not re.search(r"2000|^00\D|[-/. ]00($| )", text)
    }
    if months & {11, 12} and months & {1, 2}:
        raise Error("the dates span a new year but do not give the year; add it")
    return dates


Readings = dict[str, list[datetime.date]]


def _plausible(readings: Readings, in_order: bool) -> Readings:
    """Taking the day for a year of two digits, or the reverse, spreads a study over many years."""
    spans = {one: (max(dates) - min(dates)).days for one, dates in readings.items()}
    rivals = [span for one, span in spans.items() if one != "ymd"]
    if "ymd" in spans and rivals:
        if spans["ymd"] >= min(rivals) and (spans["ymd"] > 360 or spans["ymd"] == min(rivals)):
            readings = {one: dates for one, dates in readings.items() if one != "ymd"}
        elif spans["ymd"] < 360 and min(rivals) > 5 * 366:
            readings = {"ymd": readings["ymd"]}
    rising = [(one, dates) for one, dates in readings.items() if dates == sorted(dates)]
    return dict(rising[:1]) if in_order and rising else readings


def _ranks(dates: list[datetime.date]) -> list[int]:
    places = {date: place for place, date in enumerate(sorted(set(dates)))}
    return [places[date] for date in dates]
