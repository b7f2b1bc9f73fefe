"""Keeping PostgreSQL from planning for an empty ledger while one is being filled."""

from django.db import connection

_TABLES = ["usage_call", "usage_run", "usage_case", "usage_sighting"]


def refresh_if_taken_for_empty() -> None:
    """After a dry run or an undone import, the statistics may say that a table has pages but no rows.

    Any index then seems as good as the right one, and each look-up reads it whole until autovacuum next comes by.
    """
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT relname FROM pg_class WHERE oid = ANY(%s::regclass[]) AND reltuples = 0 AND relpages > 0", [_TABLES]
        )
        if names := [row[0] for row in cursor.fetchall()]:
            cursor.execute(f"ANALYZE (SKIP_LOCKED) {', '.join(names)}")
