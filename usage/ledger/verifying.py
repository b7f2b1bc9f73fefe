"""Proving that runs and rollups agree with the calls, and rebuilding them where they do not.

A total that has lost calls to pruning has nothing to be compared with, and is left alone.
"""

from collections.abc import Iterator

from django.db import connection, transaction
from django.db.backends.utils import CursorWrapper

from usage.ledger.changes import STAMP
from usage.ledger.horizon import FIRST_KEPT_DAY, KEPT_FROM
from usage.ledger.rollups import DAILY_RUNS, MONTHLY_SPEND, ROLLUPS, RUNS, SUPERSEDED, Rollup
from usage.ledger.table import locked
from usage.models import Tenant
from usage.replies import Reply

_TENANT = "tenant_id = %(tenant)s"
_WRONGLY_MARKED = f"""
    SELECT id FROM (
        SELECT id, called_at, superseded <> (request_id <> '' AND {SUPERSEDED}) AS wrong
        FROM usage_call WHERE {_TENANT} AND (request_id <> '' OR superseded)
    ) attempt WHERE wrong AND called_at >= {KEPT_FROM}
"""
_KEPT_DAYS = f"{_TENANT} AND day >= {FIRST_KEPT_DAY}"
_PRUNED_DAYS_BY_MONTH = f"""
    SELECT {MONTHLY_SPEND.columns} FROM usage_dailyspend, CAST(date_trunc('month', day::timestamp) AS date) AS month
    WHERE {_TENANT} AND day < {FIRST_KEPT_DAY}
"""


class Difference(Reply):
    tenant: str
    table: str
    rows: int


class Verification(Reply):
    ok: bool
    """Whether everything agrees now."""
    calls: int
    differences: list[Difference]
    repaired: bool


def verify_ledger(*, repair: bool = False) -> Verification:
    """Each comparison is one statement, so it is exact even while calls arrive."""
    calls, differences, ok = 0, [], True
    for tenant in Tenant.objects.all():
        found = _differences(tenant)
        differences += found
        if found and repair:
            _rebuild(tenant)
            found = _differences(tenant)
        ok = ok and not found
        with connection.cursor() as cursor:
            calls += _count(cursor, f"SELECT FROM usage_call WHERE {_TENANT}", tenant)
    return Verification(ok, calls, differences, repaired=repair and bool(differences))


def _differences(tenant: Tenant) -> list[Difference]:
    with transaction.atomic(), connection.cursor() as cursor:
        counted = [(table, _count(cursor, query, tenant)) for table, query in _checks()]
    return [Difference(tenant.slug, table, rows) for table, rows in counted if rows]


def _checks() -> Iterator[tuple[str, str]]:
    """Queries that return a row for each fault."""
    for rollup in ROLLUPS:
        stored = f"SELECT {rollup.columns} FROM {_whole_rows(rollup)}"
        yield rollup.name, _unmatched(stored, _expected(rollup), rollup.columns, ", ".join(rollup.keys))
    stored = f"SELECT day, skill_id, runs FROM usage_dailyruns WHERE {_KEPT_DAYS} AND runs <> 0"
    begun = f"""
        SELECT {DAILY_RUNS.keys["day"]}, skill_id, count(*) FROM ({_expected(RUNS)}) run
        WHERE {RUNS.is_whole("run")} GROUP BY 1, 2
    """
    yield "dailyRuns", _unmatched(stored, begun, "day, skill_id, runs", "day, skill_id")
    yield "attempts", _WRONGLY_MARKED


def _whole_rows(rollup: Rollup) -> str:
    return f"{rollup.table} total WHERE {_TENANT} AND {rollup.is_whole('total')}"


def _expected(rollup: Rollup) -> str:
    """SQL for the rows that the tenant's calls add up to, leaving out rows that have lost calls to pruning."""
    of_kept_days = rollup.select(f"{_TENANT} AND called_at >= {KEPT_FROM}")
    if rollup is MONTHLY_SPEND:
        return rollup.summed(f"{of_kept_days} UNION ALL {_PRUNED_DAYS_BY_MONTH}")
    if rollup.is_daily:
        return of_kept_days
    # A join would be planned from the statistics, which take a new tenant for empty. Sorting costs the same for any.
    keys = ", ".join(rollup.keys)
    return f"""
        SELECT {rollup.columns} FROM (
            SELECT *, count(*) OVER (PARTITION BY {keys}) sides FROM (
                SELECT *, true FROM ({rollup.select(_TENANT)}) of_calls
                UNION ALL
                SELECT {rollup.columns}, false FROM {rollup.table} total
                WHERE {_TENANT} AND NOT {rollup.is_whole("total")}
            ) side ({rollup.columns}, is_expected)
        ) both_sides WHERE is_expected AND sides = 1
    """


def _unmatched(stored: str, expected: str, columns: str, keys: str) -> str:
    return f"SELECT DISTINCT {keys} FROM ({stored} UNION ALL {expected}) side GROUP BY {columns} HAVING count(*) <> 2"


def _count(cursor: CursorWrapper, query: str, tenant: Tenant) -> int:
    cursor.execute(f"SELECT count(*) FROM ({query}) found", {"tenant": tenant.pk})
    return int(cursor.fetchone()[0])


def _rebuild(tenant: Tenant) -> None:
    statements = [
        f"UPDATE usage_call SET superseded = NOT superseded, {STAMP} WHERE id IN ({_WRONGLY_MARKED})",
        *(f"DELETE FROM {_whole_rows(rollup)}" for rollup in ROLLUPS),
        f"DELETE FROM usage_dailyruns WHERE {_KEPT_DAYS}",
        *(f"INSERT INTO {rollup.table} ({rollup.columns}) {_expected(rollup)}" for rollup in ROLLUPS),
    ]
    with locked([tenant.pk]), connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement, {"tenant": tenant.pk})
