import calendar
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from usage import values
from usage.days import midnight as midnight
from usage.days import today as today
from usage.errors import BadInput, shown

LENGTHS = {"7d": 7, "30d": 30, "90d": 90}
NAMES = {
    "today": "Today",
    "yesterday": "Yesterday",
    "7d": "7 days",
    "30d": "30 days",
    "90d": "90 days",
    "thisMonth": "This month",
    "lastMonth": "Last month",
}
CHOICES = f"{', '.join(NAMES)}, or a month such as 2026-11"
DEFAULT = "30d"
ONE_DAY = timedelta(days=1)
_MONTH = re.compile(r"[0-9]{4}-(0[1-9]|1[0-2])")


def parse_day(text: str, field: str) -> date:
    try:
        day = date.fromisoformat(text.strip())
    except ValueError:
        raise BadInput(f"must be a date such as 2026-12-01, not {shown(text)}", field) from None
    return values.required(field, values.moment, day.isoformat()).date()


def parse_bound(text: str, field: str, *, end: bool = False) -> datetime:
    """Parse a date or a time that bounds a range. An `end` is inclusive, so it gives the first moment after it."""
    try:
        moment = values.moment(text)
    except BadInput as error:
        raise error.within(field) from None
    if len(text.strip()) <= len("2026-12-01"):
        return midnight(moment.date() + ONE_DAY if end else moment.date())
    return moment + datetime.resolution if end else moment


@dataclass(frozen=True)
class Period:
    """Days of the installation's time zone, both ends included."""

    first: date
    last: date
    name: str = ""

    @classmethod
    def parse(cls, period: str | None = None, first: str | None = None, last: str | None = None) -> "Period":
        """A date that is given replaces that end of the named period."""
        name = period or DEFAULT
        start, end = _named(name).days
        if last:
            end = parse_day(last, "to")
        if first:
            start = parse_day(first, "from")
        elif name in LENGTHS:
            start = end - ONE_DAY * (LENGTHS[name] - 1)
        if start > end:
            raise BadInput(f"{start} is after the period's last day, {end}", "from")
        return cls(start, end, "" if first or last else name)

    @classmethod
    def month_of(cls, day: date) -> "Period":
        last = day.replace(day=calendar.monthrange(day.year, day.month)[1])
        return cls(day.replace(day=1), last, f"{day:%Y-%m}")

    @classmethod
    def parse_month(cls, text: str, field: str = "month") -> "Period":
        """A whole calendar month, from 2026-11, thisMonth or lastMonth."""
        if text in ("thisMonth", "lastMonth"):
            return cls.month_of(_named(text).first)
        if not _MONTH.fullmatch(text):
            raise BadInput(f"must be a month such as 2026-11, not {shown(text)}", field)
        return cls.month_of(parse_day(f"{text}-01", field))

    def __str__(self) -> str:
        return self.name or f"{self.first}/{self.last}"

    @property
    def length(self) -> int:
        return (self.last - self.first).days + 1

    @property
    def days(self) -> tuple[date, date]:
        return self.first, self.last

    @property
    def start(self) -> datetime:
        return midnight(self.first)

    @property
    def end(self) -> datetime:
        """The first moment after the period."""
        return midnight(self.last + ONE_DAY)

    @property
    def previous(self) -> "Period":
        """The period to compare with: the previous month, its same days for a month so far, or else as many days."""
        month_before = Period.month_of(self.first - ONE_DAY)
        # On the 30th, the last 30 days are a month by chance alone.
        if self.name not in LENGTHS and self.days == Period.month_of(self.first).days:
            return Period(*month_before.days)
        if self.name == "thisMonth":
            return Period(month_before.first, min(month_before.first + (self.last - self.first), month_before.last))
        return Period(self.first - ONE_DAY * self.length, self.first - ONE_DAY)

    @property
    def second_half_starts(self) -> date:
        return self.first + ONE_DAY * (self.length // 2)


def _named(name: str) -> Period:
    now = today()
    if name in LENGTHS:
        return Period(now - ONE_DAY * (LENGTHS[name] - 1), now)
    if name == "today":
        return Period(now, now)
    if name == "yesterday":
        return Period(now - ONE_DAY, now - ONE_DAY)
    if name == "thisMonth":
        return Period(now.replace(day=1), now)
    if name == "lastMonth":
        return Period.month_of(now.replace(day=1) - ONE_DAY)
    if _MONTH.fullmatch(name):
        return Period.parse_month(name, "period")
    raise BadInput(f"must be one of {CHOICES}, not {shown(name)}; or give from and to", "period")


def month_start(value: object) -> date:
    """The first day of a month that a form or a request names."""
    return Period.parse_month(values.name(value), "").first
