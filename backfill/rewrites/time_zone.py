"""Setting the installation's time zone."""

from collections.abc import Iterator
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo, available_timezones

from django.db import connection
from django.db.models import F, QuerySet
from django.utils import timezone

from backfill.rewrites.base import Rewrite, calls_and_cost
from backfill.rewrites.effect import Effect, effect_on
from usage import days, values
from usage.budgets.top_ups import follow_new_midnight
from usage.errors import BadInput, shown
from usage.ledger.history import regroup
from usage.ledger.horizon import first_kept_day, kept_calls
from usage.models import Calendar, Call, ClosedStatement, Job

_DAYS_COMPARED = range(-3 * 365, 365, 5)


def zone_names() -> list[str]:
    """A name such as CET or EST is left out: PostgreSQL may take it for a fixed offset."""
    return ["UTC", *sorted(name for name in available_timezones() if "/" in name)]


class SetTimeZone(Rewrite, frozen=True):
    kind = "setTimeZone"
    page = "time-zone"
    title = "Time zone"
    description = "Set the time zone in which days, weeks and months begin, and regroup the totals by it."
    permission = "usage.change_calendar"
    runs_alone = True
    # It loses no call, and the figures of a ledger in use would never hold still.
    applies_to_figures = False
    finality = "Setting the former zone again takes it back."

    zone: str
    former_zone: str

    @classmethod
    def of(cls, name: str) -> "SetTimeZone":
        zone = values.required("zone", _checked_zone, name)
        calendar = Calendar.objects.first() or Calendar(zone="UTC")
        if zone != calendar.zone:
            regroup.check_finished()
        return cls(zone, calendar.former_zone or calendar.zone)

    def __str__(self) -> str:
        return f"Set the time zone to {self.zone}"

    def is_same_as(self, other: Rewrite) -> bool:
        return isinstance(other, SetTimeZone) and other.zone == self.zone

    def calls(self) -> QuerySet[Call]:
        """No call changes, so there are no batches."""
        return Call.objects.none()

    def expected_effect(self) -> Effect:
        return effect_on(regroup.moving_calls(self.former_zone, self.zone))

    def warnings(self) -> list[str]:
        return [] if self.zone == self.former_zone else list(self._consequences())

    def _consequences(self) -> Iterator[str]:
        yield f"Budgets follow midnight in {self.zone}. Prices and providers' bills stay in UTC."
        if ClosedStatement.objects.exists():
            yield (
                "Closed statements stay as they are, and what moves into or out of their months is an adjustment. "
                "What moves into a month that was never closed is on that month's open statement."
            )
        if day := first_kept_day():
            yield (
                f"The days before {day} have been pruned, so they cannot be regrouped, and keep their totals. "
                f"{day} begins where they end, and so may be longer or shorter than other days."
            )

    def begin(self, job_id: int) -> None:
        if self.zone != self.former_zone:
            regroup.begin(self.former_zone, self.zone)
            follow_new_midnight()

    def has_steps_left(self) -> bool:
        return regroup.unfinished_change() is not None

    def take_step(self, job: Job) -> None:
        own = Job.objects.filter(pk=job.pk)
        if not job.total:
            own.update(total=kept_calls().filter(called_at__lt=Calendar.objects.values("regrouped_from")).count())
        own.update(done=F("done") + regroup.take_step())

    def conclude(self, job_id: int) -> Effect:
        days.renew()
        Job.objects.filter(pk=job_id).update(total=F("done"))
        return self.expected_effect()

    def message(self, effect: Effect, *, dry_run: bool) -> str:
        if self.zone == self.former_zone:
            return f"The time zone is {self.zone} already."
        if dry_run:
            return f"From {self.former_zone} to {self.zone}, {calls_and_cost(effect)} would move to another day."
        return f"The time zone is now {self.zone}, and {calls_and_cost(effect)} moved to another day."


def _checked_zone(value: object) -> str:
    name = values.name(value)
    zone = {known.lower(): known for known in zone_names()}.get(name.lower())
    if zone is None:
        raise BadInput(
            f"{shown(name)} is not a time zone. Name one such as Europe/Berlin or America/Los_Angeles, or UTC"
        )
    if not _database_agrees(zone):
        raise BadInput(f"PostgreSQL lacks {zone}, or has other rules for it than Python. Update their time zone data")
    return zone


def _database_agrees(zone: str) -> bool:
    """Each has its own copy of the zones' rules. If they differed, a day's calls would not add up to its total."""
    moments = [timezone.now().astimezone(UTC) + timedelta(days=age) for age in _DAYS_COMPARED]
    with connection.cursor() as cursor:
        cursor.execute(
            """
            SELECT ARRAY(SELECT moment AT TIME ZONE name FROM unnest(%s::timestamptz[]) moment)
            FROM pg_timezone_names WHERE name = %s
            """,
            [moments, zone],
        )
        return cursor.fetchone() == ([moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for moment in moments],)
