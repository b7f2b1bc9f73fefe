"""Moving the totals from one time zone's days to another's, from the newest calls back.

Each step moves some calls between days and, in the same transaction, the moment from which the new zone holds. So the
totals agree with the calls at every commit, and writers go on between the steps.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from django.db import OperationalError, connection, transaction
from django.db.backends.utils import CursorWrapper
from django.db.models import BooleanField, QuerySet
from django.db.models.expressions import RawSQL
from psycopg.errors import LockNotAvailable

from usage import days, values
from usage.errors import BadInput
from usage.ledger.horizon import kept_calls, kept_from
from usage.ledger.rollups import DAILY_RUNS, ROLLUPS, id_array
from usage.ledger.tenant_locks import PAUSE_FACTOR
from usage.models import Calendar, Call

STEP = 5000
# Every writer queues behind a step that waits, so it soon gives up and tries again.
_LOCK_ALL = """
    SET LOCAL lock_timeout = '2s'; LOCK TABLE usage_tenant IN EXCLUSIVE MODE;
    SET LOCAL lock_timeout TO DEFAULT; SET LOCAL jit = off
"""
_RUNS = "started_at >= %s AND started_at < %s"


def unfinished_change() -> Calendar | None:
    return Calendar.objects.exclude(regrouped_from=None).first()


def check_finished() -> None:
    """For an act that would freeze days as they stand."""
    if calendar := unfinished_change():
        raise BadInput(
            f"The change of time zone to {calendar} has not finished. Let it finish, or set that zone again."
        )


def moving_calls(former_zone: str, zone: str) -> QuerySet[Call]:
    """The calls that are on another day in the new zone."""
    day = days.day_sql("called_at", "%s")
    return kept_calls().filter(RawSQL(f"{day} <> {day}", [former_zone, zone], BooleanField()))


def begin(former_zone: str, zone: str) -> None:
    """No call's day changes yet, so no writer has to wait."""
    if not Calendar.objects.filter(zone=zone).exists():
        change = {"zone": zone, "former_zone": former_zone, "regrouped_from": values.LATEST}
        Calendar.objects.update_or_create(id=1, defaults=change)
    days.renew()


def take_step() -> int:
    """Regroup some more calls, and return how many were looked at."""
    try:
        with _no_other_writer() as cursor:
            calendar = unfinished_change()
            return _regroup(cursor, calendar) if calendar else 0
    except OperationalError as error:
        if isinstance(error.__cause__, LockNotAvailable):
            return 0
        raise


@contextmanager
def _no_other_writer() -> Iterator[CursorWrapper]:
    """A lock on each tenant would miss one that is being created."""
    can_pause = not connection.in_atomic_block
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(_LOCK_ALL)
        began = time.monotonic()
        yield cursor
    if can_pause:
        time.sleep((time.monotonic() - began) * PAUSE_FACTOR)


def _regroup(cursor: CursorWrapper, calendar: Calendar) -> int:
    end = calendar.regrouped_from
    left = kept_calls().filter(called_at__lt=end)
    cut = left.order_by("-called_at").values_list("called_at", flat=True)[STEP - 1 :].first()
    start = cut or kept_from() or values.EARLIEST
    moving = moving_calls(calendar.former_zone, calendar.zone).filter(called_at__gte=start, called_at__lt=end)
    call_ids = id_array(moving.values_list("id", flat=True))
    daily = [rollup for rollup in ROLLUPS if rollup.is_daily]
    stale = [(rollup, rollup.subtract(cursor, call_ids)) for rollup in daily]
    cursor.execute(DAILY_RUNS.absorb(DAILY_RUNS.select(_RUNS, "-", "usage_run")), [start, end])
    _move_edge(calendar, cut)
    cursor.execute(DAILY_RUNS.absorb(DAILY_RUNS.select(_RUNS, "", "usage_run")), [start, end])
    for rollup, row_ids in stale:
        rollup.add(cursor, call_ids)
        rollup.tidy(cursor, row_ids)
    return left.filter(called_at__gte=start).count()


def _move_edge(calendar: Calendar, cut: datetime | None) -> None:
    """With no `cut`, every call has been regrouped."""
    if cut is None and calendar.zone == "UTC" and kept_from() is None:
        calendar.delete()
        return
    calendar.regrouped_from = cut
    calendar.former_zone = calendar.former_zone if cut else ""
    calendar.save()
