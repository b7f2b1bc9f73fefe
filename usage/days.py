"""The day of a moment in the installation's time zone: once in Python, and once in SQL.

Totals are written by the SQL, which reads the zone in the same statement. Python works from a copy, which each task
and command renews as it starts, and each request as its key or login is read.

Pruned days cannot be regrouped. So after a change of zone the first kept day still begins where the pruned ones end,
and is longer or shorter than the others.
"""

from datetime import UTC, date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

from django.db import connection
from django.utils import timezone
from django.utils.functional import lazy
from django.utils.text import format_lazy


def _of_calendar(column: str) -> str:
    return f"(SELECT {column} FROM usage_calendar WHERE id = 1)"


def _of_horizon(column: str) -> str:
    return f"(SELECT {column} FROM usage_horizon WHERE id = 1)"


def day_sql(moment: str, zone: str = "") -> str:
    """SQL for the day of a moment. A `zone`, in SQL too, takes the place of the one that the totals have for it."""
    if not zone:
        awaits_regrouping = f"{moment} < {_of_calendar('regrouped_from')}"
        present = f"coalesce({_of_calendar('zone')}, 'UTC')"
        zone = f"CASE WHEN {awaits_regrouping} THEN {_of_calendar('former_zone')} ELSE {present} END"
    first_kept_day = f"CASE WHEN {moment} >= {_of_horizon('kept_from')} THEN {_of_horizon('first_day')} END"
    return f"greatest(({moment} AT TIME ZONE {zone})::date, {first_kept_day})"


class Days(NamedTuple):
    """How the ledger's days are cut. With no zone they are UTC days, and always have been."""

    zone: str | None = None
    regrouped_from: datetime | None = None
    """While a change of zone is under way, earlier calls are still grouped by the former zone."""
    kept_from: datetime | None = None
    first_kept_day: date | None = None


DAYS_COLUMNS = (*map(_of_calendar, ("zone", "regrouped_from")), *map(_of_horizon, ("kept_from", "first_day")))
"""The fields of `Days`, for a statement that runs anyway."""
DAYS_SQL = ", ".join(DAYS_COLUMNS)

_days = Days()


def adopt(days: Days) -> None:
    global _days
    _days = days
    timezone.activate(_zone())


def renew() -> None:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {DAYS_SQL}")
        adopt(Days(*cursor.fetchone()))


def zone_name() -> str:
    return _days.zone or "UTC"


def days_are_utc() -> bool:
    """Whether every day of the totals, pruned or not, is a UTC day."""
    return _days.zone is None


def _zone() -> ZoneInfo:
    return ZoneInfo(zone_name())


def local(moment: datetime) -> datetime:
    return moment.astimezone(_zone())


def day_of(moment: datetime) -> date:
    days, day = _days, local(moment).date()
    if days.kept_from and days.first_kept_day and moment >= days.kept_from:
        return max(day, days.first_kept_day)
    return day


def today() -> date:
    return day_of(timezone.now())


def midnight(day: date) -> datetime:
    """The first moment of a day, in UTC."""
    days = _days
    # The first and the last year stand for an open end, and have no room for an offset.
    if days.zone is None or day.year in (date.min.year, date.max.year):
        return utc_midnight(day)
    start = datetime.combine(day, time(), _zone()).astimezone(UTC)
    if days.kept_from is None or days.first_kept_day is None:
        return start
    if day < days.first_kept_day:
        return min(start, days.kept_from - datetime.resolution)
    return days.kept_from if day == days.first_kept_day else max(start, days.kept_from)


def utc_midnight(day: date) -> datetime:
    """Providers bill and date their prices by UTC days."""
    return datetime.combine(day, time(), UTC)


def midnight_in(zone: str, day: date) -> datetime:
    """For a provider that bills by the days of another zone."""
    return datetime.combine(day, time(), ZoneInfo(zone)).astimezone(UTC)


def utc_today() -> date:
    return timezone.now().date()


def in_words(moment: datetime) -> str:
    """For example "2026-12-01 09:30 Europe/Berlin"."""
    return f"{local(moment):%Y-%m-%d %H:%M} {zone_name()}"


def with_zone(title: str) -> str:
    """For example "Began (Europe/Berlin)". It is worked out when it is shown, so it may be made at import."""
    return format_lazy("{} ({})", title, lazy(zone_name, str)())  # type: ignore[return-value]


def regrouping_warnings() -> list[str]:
    if _days.regrouped_from is None:
        return []
    return [
        f"The change of time zone to {zone_name()} has not finished, so some days still begin at their former "
        "midnight. If its job has stopped, set the zone again."
    ]
