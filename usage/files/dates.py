"""Times as people and spreadsheets spell them."""

import re
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal

from usage import values
from usage.errors import BadInput, shown
from usage.files.options import DAY_FIRST, MONTH_FIRST

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = (
    r"(?:(?:,?\s+(?:at\s+)?|T)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?)?"
    r"\s*(?P<half>[ap])?(?(half)\.?m\.?))?\s*(?:z|utc|gmt)?\s*(?P<offset>(?(hour)[+-]\d\d(?::?\d\d)?|(?!)))?(?: utc)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_DAY, _YEAR, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-z]{3,9})\.?"
_EITHER_ORDER, *_ONE_ORDER = (
    re.compile(_WEEKDAY + day + _CLOCK, re.IGNORECASE | re.ASCII)
    for day in (
        rf"(?P<day>\d\d?)(?P<mark>[/.-])(?P<month>\d\d?)(?P=mark){_YEAR}",
        r"(?P<year>\d{4})[/.-](?P<month>\d\d?)[/.-](?P<day>\d\d?)",
        rf"{_DAY}\.?[ -]{_NAME},?[ -]{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
    )
)
_TIME_OF_DAY = re.compile(r"\d\d?(:\d\d| ?[ap])", re.IGNORECASE | re.ASCII)
_NUMBER = re.compile(r"[0-9]{5,19}([.,][0-9]{1,20})?")
_SERIAL_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
# The years 2000 to 2099, as a spreadsheet's days and as Unix seconds. No number falls in two of these ranges.
_SERIALS = (36_526, 73_051)
_SECONDS = (946_684_800, 4_102_444_800)


class UnknownOrder(Exception):
    """The date could have either the day or the month first."""


def read_time(value: object, order: str | None) -> object:
    """A datetime, or the unchanged value if it is in ISO 8601 or in no spelling that we know."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal) or len(str(value)) > 60:
        return value
    text = " ".join(str(value).split())
    if _NUMBER.fullmatch(text):
        return _counted(Decimal(text.replace(",", "."))) or text
    if found := _EITHER_ORDER.fullmatch(text):
        day, month = int(found["day"]), int(found["month"])
        order = order or _order(found)
        if order is None and day != month:
            raise UnknownOrder
        return _time(found, *((day, month) if order == MONTH_FIRST else (month, day)))
    for pattern in _ONE_ORDER:
        if (found := pattern.fullmatch(text)) and (number := _month(found["month"])):
            return _time(found, number, int(found["day"]))
    return value


def at_clock_time(day: datetime, clock: object) -> datetime:
    """One moment from a date and a time of day, as two columns give them."""
    if isinstance(clock, datetime) and clock.year < 2000:
        # A workbook keeps a time of day as a fraction of its first day.
        clock = f"{clock:%H:%M:%S.%f}"
    moment = None
    if isinstance(clock, str) and _TIME_OF_DAY.match(clock.strip()):
        moment = read_time(f"{day:%Y-%m-%d} {clock}", None)
    elif isinstance(clock, datetime | str) and str(clock).startswith(f"{day:%Y-%m-%d}"):
        moment = read_time(str(clock), None)
    if not isinstance(moment, datetime):
        raise BadInput(f"{shown(clock)} is not a time of day on {day:%Y-%m-%d}, such as 09:30 or 9:30:15 PM", "Time")
    if day.time() != time() and abs(moment - day) >= timedelta(minutes=1):
        raise BadInput(f"{shown(clock)} is not the time that the date has, {day:%H:%M}", "Time")
    return moment


def order_shown(value: object) -> str | None:
    """The order of day and month, if this date can be read in only one."""
    found = _EITHER_ORDER.fullmatch(" ".join(value.split())) if isinstance(value, str) else None
    return _order(found) if found and found["mark"] != "." else None


def _order(found: re.Match[str]) -> str | None:
    first, second = int(found["day"]), int(found["month"])
    if first <= 12 < second:
        return MONTH_FIRST
    # No country puts the month first between full stops.
    return DAY_FIRST if second <= 12 < first or found["mark"] == "." else None


def _month(text: str) -> int | None:
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(text.lower())), None)


def _time(found: re.Match[str], month: int, day: int) -> datetime:
    year = int(found["year"]) + (2000 if len(found["year"]) == 2 else 0)
    hour = int(found["hour"] or 0)
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    clock = f"{hour:02}:{found['minute'] or '00'}:{found['second'] or '00'}{found['fraction'] or ''}"
    try:
        return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{clock}{found['offset'] or 'Z'}")
    except ValueError as error:
        raise BadInput(f"{shown(found[0])} is not a valid time ({error})") from None


def _counted(number: Decimal) -> datetime | None:
    if _SERIALS[0] <= number < _SERIALS[1]:
        return serial_time(number)
    for per_second in (1, 10**3, 10**6, 10**9):
        if _SECONDS[0] <= number / per_second < _SECONDS[1]:
            return values.EPOCH + timedelta(microseconds=int(number * 10**6 / per_second))
    return None


def serial_time(days: Decimal) -> datetime:
    return _SERIAL_EPOCH + timedelta(milliseconds=round(days * 86_400_000))
