"""When each call last changed, and up to when a reader has seen every change.

A statement that writes a call stamps it with its own start. The stamp is visible only once its transaction commits,
which may be after later stamps are.
"""

from datetime import datetime

from django.db import connection

STAMP = "updated_at = statement_timestamp()"
"""For an UPDATE. A row that is inserted gets it by default."""


def seen_until() -> datetime:
    """A query that begins after this call sees every change that is stamped before the time that it returns.

    A writer locks its tenants first, which gives it a transaction id. So one that has no id yet stamps later than now.
    """
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT least(statement_timestamp(), min(xact_start)) FROM pg_stat_activity "
            "WHERE datname = current_database() AND backend_xid IS NOT NULL AND pid <> pg_backend_pid()"
        )
        return cursor.fetchone()[0]
