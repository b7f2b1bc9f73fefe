"""Removing old calls while their days keep their totals."""

from collections.abc import Collection
from datetime import date

from django.db import connection
from django.db.backends.utils import CursorWrapper

from usage import days
from usage.ledger.history.regroup import check_finished
from usage.ledger.horizon import first_kept_day
from usage.ledger.identity.pruned_calls import remember_pruned
from usage.ledger.rollups import DAILY_RUNS, ROLLUPS, RUNS, Rollup, id_array
from usage.ledger.table import locked
from usage.models import Tenant
from usage.models.history import Horizon
from usage.period import midnight

# These totals have a row for each run or case, so they would grow without bound if they outlived their calls.
_LIFELONG = [rollup for rollup in ROLLUPS if not rollup.is_daily]


def close_days_before(day: date) -> None:
    """From this commit on, earlier days take no calls."""
    # A writer reads the horizon once it holds its tenants, so none is left that still writes to those days.
    with locked(list(Tenant.objects.values_list("id", flat=True))):
        check_finished()
        days.renew()
        if day > (first_kept_day() or date.min):
            Horizon.objects.update_or_create(id=1, defaults={"kept_from": midnight(day), "first_day": day})
            days.renew()


def prune(call_ids: Collection[int]) -> None:
    """Delete calls of closed days, and the runs and cases that have no others. Their tenant must be locked."""
    remember_pruned(call_ids)
    ids = id_array(call_ids)
    with connection.cursor() as cursor:
        touched = [(rollup, _rows_counting(cursor, rollup, ids)) for rollup in _LIFELONG]
        cursor.execute("DELETE FROM usage_sighting WHERE call_id = ANY(%s::bigint[])", [ids])
        cursor.execute("DELETE FROM usage_call WHERE id = ANY(%s::bigint[])", [ids])
        for rollup, row_ids in touched:
            _drop_empty(cursor, rollup, row_ids)


def drop_leftovers() -> None:
    """Delete the runs and cases that lost some calls to an earlier pruning, and the rest in another way."""
    with connection.cursor() as cursor:
        # The search runs before any lock is taken, since it seldom finds anything.
        found = []
        for rollup in _LIFELONG:
            chosen = f"NOT {rollup.is_whole('total')} AND {_has_no_calls(rollup)}"
            cursor.execute(f"SELECT id, tenant_id FROM {rollup.table} total WHERE {chosen}")
            found.append((rollup, dict(cursor.fetchall())))
        with locked({tenant_id for _, tenants in found for tenant_id in tenants.values()}):
            for rollup, tenants in found:
                _drop_empty(cursor, rollup, id_array(tenants))


def _rows_counting(cursor: CursorWrapper, rollup: Rollup, call_ids: str) -> str:
    same_key = " AND ".join(f"{column} = key.{column}" for column in rollup.keys)
    cursor.execute(
        f"""
        SELECT total.id FROM (
            SELECT DISTINCT {", ".join(rollup.keys.values())} FROM usage_call WHERE id = ANY(%s::bigint[])
        ) key ({", ".join(rollup.keys)}), LATERAL (SELECT id FROM {rollup.table} WHERE {same_key} LIMIT 1) total
        """,
        [call_ids],
    )
    return id_array(row[0] for row in cursor.fetchall())


def _has_no_calls(rollup: Rollup) -> str:
    # OFFSET keeps it one look-up a row, whatever the statistics say.
    return f"NOT EXISTS (SELECT FROM usage_call WHERE {rollup.counted_in('total')} OFFSET 0)"


def _drop_empty(cursor: CursorWrapper, rollup: Rollup, ids: str) -> None:
    statement = f"DELETE FROM {rollup.table} total WHERE total.id = ANY(%s::bigint[]) AND {_has_no_calls(rollup)}"
    if rollup is RUNS:
        # A trigger takes a deleted run out of its day's count, which must stay.
        put_back = DAILY_RUNS.absorb(DAILY_RUNS.select("true", source="gone"))
        statement = f"WITH gone AS ({statement} RETURNING total.*) {put_back}"
    cursor.execute(statement, [ids])


def move_leftovers(
    rollup: Rollup, tenant_id: int, column: str, old: str | int, new: str | int, *, only_pruned: bool = False
) -> None:
    """Put what pruned calls left in a total under another tenant or name. The tenants must be locked."""
    if old == new:
        return
    chosen = f"tenant_id = %(tenant)s AND {column} = %(old)s"
    if only_pruned:
        chosen += f" AND NOT {rollup.is_whole('total')}"
    columns = [f"%(new)s AS {name}" if name == column else name for name in rollup.columns.split(", ")]
    moved = rollup.absorb(f"SELECT {', '.join(columns)} FROM gone")
    with connection.cursor() as cursor:
        cursor.execute(
            f"WITH gone AS (DELETE FROM {rollup.table} total WHERE {chosen} RETURNING *) {moved}",
            {"tenant": tenant_id, "old": old, "new": new},
        )
