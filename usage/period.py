from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

from django.utils import timezone

from usage import values
from usage.errors import BadInput, shown

LENGTHS = {"7d": 7, "30d": 30, "90d": 90}
DEFAULT = "30d"
ONE_DAY = timedelta(days=1)


def today() -> date:
    return timezone.now().date()


def midnight(day: date) -> datetime:
    return datetime.combine(day, time(), UTC)


def parse_day(text: str, field: str) -> date:
    try:
        day = date.fromisoformat(text.strip())
    except ValueError:
        raise BadInput(f"must be a date such as 2026-12-01, not {shown(text)}", field) from None
    return parse_bound(day.isoformat(), field).date()


def parse_bound(text: str, field: str, *, end: bool = False) -> datetime:
    """A date or a time that bounds a range. An end is inclusive, so for one this gives the first moment after it."""
    try:
        moment = values.moment(text)
    except BadInput as error:
        raise error.within(field) from None
    if not end:
        return moment
    return moment + (ONE_DAY if len(text.strip()) <= len("2026-12-01") else timedelta(microseconds=1))


@dataclass(frozen=True)
class Period:
    """UTC days, both ends included."""

    first: date
    last: date
    name: str = ""

    @classmethod
    def parse(cls, period: str | None = None, first: str | None = None, last: str | None = None) -> "Period":
        if period and period not in LENGTHS:
            raise BadInput(f"must be one of {', '.join(LENGTHS)}, not {shown(period)}; or give from and to", "period")
        end = parse_day(last, "to") if last else today()
        start = parse_day(first, "from") if first else end - ONE_DAY * (LENGTHS[period or DEFAULT] - 1)
        if start > end:
            raise BadInput(f"{start} is after the period's last day, {end}", "from")
        return cls(start, end, "" if first or last else period or DEFAULT)

    def __str__(self) -> str:
        return self.name or f"{self.first}/{self.last}"

    @property
    def length(self) -> int:
        return (self.last - self.first).days + 1

    @property
    def days(self) -> tuple[date, date]:
        """For `day__range`."""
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
        return Period(self.first - ONE_DAY * self.length, self.first - ONE_DAY)

    @property
    def second_half_starts(self) -> date:
        return self.first + ONE_DAY * (self.length // 2)
