"""How large the data is, and how fast it grows. It reads totals and PostgreSQL's own figures, never the calls."""

import shutil
from datetime import date, timedelta

from django.apps import apps
from django.db import connection
from django.db.models import Min, Q, Sum
from django.template.defaultfilters import filesizeformat

from costtracker.db.standby import is_ledger_model
from costtracker.status.checks import Check
from usage.days import today
from usage.ledger.horizon import first_kept_day
from usage.models import DailyTotal
from usage.replies import Reply

RECENT_DAYS = 7
LEAST_FREE_BYTES = 1 << 30
LEAST_DAYS_OF_ROOM = 14
# With fewer calls, the sizes of the empty tables would swamp the bytes of a call.
_ENOUGH_CALLS = 10_000


class Size(Reply):
    database_bytes: int
    calls: int
    """Stored calls only: pruned ones are not counted."""
    calls_per_day: int
    """The mean of the last 7 whole days, or of as many as the ledger has. On its first day, that day's count so far."""
    bytes_per_day: int | None
    """An estimate, before any pruning. None while there are too few calls to tell."""


def measure() -> Size:
    day = today()
    first_recent_day = day - timedelta(days=RECENT_DAYS)
    totals = DailyTotal.objects.aggregate(
        first_day=Min("day"),
        kept=Sum("calls", default=0, filter=Q(day__gte=first_kept_day() or date.min)),
        recent=Sum("calls", default=0, filter=Q(day__gte=first_recent_day, day__lt=day)),
        today=Sum("calls", default=0, filter=Q(day=day)),
    )
    whole_days = min((day - (totals["first_day"] or day)).days, RECENT_DAYS)
    calls_per_day = totals["today"]
    if whole_days > 0:
        calls_per_day = round(totals["recent"] / whole_days)
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_database_size(current_database())")
        database_bytes = cursor.fetchone()[0]
    size = Size(database_bytes, totals["kept"], calls_per_day, bytes_per_day=None)
    if size.calls >= _ENOUGH_CALLS:
        size.bytes_per_day = calls_per_day * _ledger_bytes() // size.calls
    return size


def _ledger_bytes() -> int:
    tables = [model._meta.db_table for model in apps.get_models() if is_ledger_model(model)]
    with connection.cursor() as cursor:
        cursor.execute("SELECT sum(pg_total_relation_size(name)) FROM unnest(%s::text[]) name", [tables])
        return int(cursor.fetchone()[0])


def disk(size: Size) -> Check | None:
    """Check the free space, for the embedded database only: an external PostgreSQL does not report it."""
    if not (folder := connection.settings_dict.get("EMBEDDED_IN")):
        return None
    free = shutil.disk_usage(folder).free
    room = f"{readable_bytes(free)} free in {folder}."
    if free < max(LEAST_FREE_BYTES, LEAST_DAYS_OF_ROOM * (size.bytes_per_day or 0)):
        return Check("disk", False, f"Only {room} Make room, or prune old calls.")
    return Check("disk", True, room)


def in_words(size: Size) -> dict[str, str]:
    growth = f"{size.calls_per_day:,} calls a day"
    if size.bytes_per_day is not None:
        growth += f", about {readable_bytes(size.bytes_per_day * 30)} a month"
    return {"Size": f"{readable_bytes(size.database_bytes)}, with {size.calls:,} calls", "Growth": growth}


def readable_bytes(count: int) -> str:
    return filesizeformat(count).replace("\N{NO-BREAK SPACE}", " ")
