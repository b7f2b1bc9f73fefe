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
    "7d": "Last 7 days",
    "30d": "Last 30 days",
    "90d": "Last 90 days",
    "thisWeek": "This week",
    "lastWeek": "Last week",
    "thisMonth": "This month",
    "lastMonth": "Last month",
    "thisQuarter": "This quarter",
    "lastQuarter": "Last quarter",
    "thisYear": "This year",
}
CHOICES = f"{', '.join(NAMES)}, or a month such as 2026-11"
DEFAULT = "30d"
ONE_DAY = timedelta(days=1)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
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

    @classmethod
    def around(cls, day: date, unit: str) -> "Period":
        """The day, week, month, quarter or year that a day lies in. A week begins on Monday."""
        if unit == "day":
            return cls(day, day)
        if unit == "week":
            monday = day - ONE_DAY * day.weekday()
            return cls(monday, monday + 6 * ONE_DAY)
        first = date(day.year, day.month - (day.month - 1) % _MONTHS_IN[unit], 1)
        return cls(first, cls.month_of(first.replace(month=first.month + _MONTHS_IN[unit] - 1)).last)

    def __str__(self) -> str:
        return self.name or f"{self.first}/{self.last}"

    @property
    def length(self) -> int:
        return (self.last - self.first).days + 1

    @property
    def days(self) -> tuple[date, date]:
        return self.first, self.last

    @property
    def each_day(self) -> list[date]:
        return [self.first + ONE_DAY * number for number in range(self.length)]

    @property
    def whole_months(self) -> "Period":
        """All the days of the months that the period touches."""
        first, last = Period.month_of(self.first), Period.month_of(self.last)
        return first if first == last else Period(first.first, last.last)

    @property
    def start(self) -> datetime:
        return midnight(self.first)

    @property
    def end(self) -> datetime:
        """The first moment after the period."""
        return midnight(self.last + ONE_DAY)

    @property
    def unit(self) -> str:
        """For example "week" for thisWeek and lastWeek. It is "" for a period with no such name."""
        return self.name[4:].lower() if self.name.startswith(("this", "last")) else ""

    @property
    def whole(self) -> "Period":
        """A period so far, with the days that are still to come."""
        return Period.around(self.first, self.unit) if self.unit else self

    @property
    def previous(self) -> "Period":
        """The period to compare with: the month or the like before, its same days for one so far, or as many days."""
        # On the 30th, the last 30 days are a month by chance alone.
        is_a_month = self.name not in LENGTHS and self.days == Period.month_of(self.first).days
        if not (unit := self.unit or ("month" if is_a_month else "")):
            return Period(self.first - ONE_DAY * self.length, self.first - ONE_DAY)
        before = Period.around(self.first - ONE_DAY, unit)
        if self.days == self.whole.days:
            return before
        return Period(before.first, min(before.first + (self.last - self.first), before.last))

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
    if name in NAMES:
        unit = name[4:].lower()
        first = Period.around(now, unit).first
        return Period(first, now) if name.startswith("this") else Period.around(first - ONE_DAY, unit)
    if _MONTH.fullmatch(name):
        return Period.parse_month(name, "period")
    raise BadInput(f"must be one of {CHOICES}, not {shown(name)}; or give from and to", "period")


def month_start(value: object) -> date:
    """The first day of a month that a form or a request names."""
    return Period.parse_month(values.name(value), "").first
