"""Proving that runs and rollups agree with the calls, and rebuilding them where they do not."""

from collections.abc import Iterator

from django.db import connection, transaction
from django.db.backends.utils import CursorWrapper

from usage.ledger.rollups import DAY, ROLLUPS, SUPERSEDED
from usage.ledger.table import locked
from usage.models import Tenant
from usage.replies import Reply

_TENANT = "tenant_id = %(tenant)s"
_WRONGLY_MARKED = f"""
    SELECT id FROM (
        SELECT id, superseded <> (request_id <> '' AND {SUPERSEDED}) AS wrong
        FROM usage_call WHERE {_TENANT} AND (request_id <> '' OR superseded)
    ) attempt WHERE wrong
"""
_RUNS_BEGUN = f"""
    SELECT day, skill_id, count(*) FROM (
        SELECT min({DAY}) AS day, skill_id FROM usage_call WHERE {_TENANT} GROUP BY run_id, skill_id
    ) run GROUP BY day, skill_id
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
        stored = f"SELECT {rollup.columns} FROM {rollup.table} WHERE {_TENANT}"
        yield rollup.name, _unmatched(stored, rollup.select(_TENANT), rollup.columns, ", ".join(rollup.keys))
    stored = f"SELECT day, skill_id, runs FROM usage_dailyruns WHERE {_TENANT} AND runs <> 0"
    yield "dailyRuns", _unmatched(stored, _RUNS_BEGUN, "day, skill_id, runs", "day, skill_id")
    yield "attempts", _WRONGLY_MARKED


def _unmatched(stored: str, expected: str, columns: str, keys: str) -> str:
    return f"SELECT DISTINCT {keys} FROM ({stored} UNION ALL {expected}) side GROUP BY {columns} HAVING count(*) <> 2"


def _count(cursor: CursorWrapper, query: str, tenant: Tenant) -> int:
    cursor.execute(f"SELECT count(*) FROM ({query}) found", {"tenant": tenant.pk})
    return int(cursor.fetchone()[0])


def _rebuild(tenant: Tenant) -> None:
    statements = [
        f"UPDATE usage_call SET superseded = NOT superseded WHERE id IN ({_WRONGLY_MARKED})",
        *(f"DELETE FROM {rollup.table} WHERE {_TENANT}" for rollup in ROLLUPS),
        f"DELETE FROM usage_dailyruns WHERE {_TENANT}",
        *(f"INSERT INTO {rollup.table} ({rollup.columns}) {rollup.select(_TENANT)}" for rollup in ROLLUPS),
    ]
    with locked([tenant.pk]), connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement, {"tenant": tenant.pk})
