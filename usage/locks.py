"""PostgreSQL advisory locks, by name. They hold across processes and machines, and die with their connection."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.db import Error, connection

from usage.hashing import fingerprint


@contextmanager
def advisory_lock(name: str, *, wait: bool = True) -> Iterator[bool]:
    """Hold a lock across transactions. Without `wait`, it yields False if another session has the lock."""
    function = "pg_advisory_lock" if wait else "pg_try_advisory_lock"
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {function}(%s)", [fingerprint(name)])
        held = cursor.fetchone()[0] is not False
    try:
        yield held
    finally:
        if held:
            # A broken connection has released it already, and its error must not hide the first one.
            with suppress(Error), connection.cursor() as cursor:
                cursor.execute("SELECT pg_advisory_unlock(%s)", [fingerprint(name)])


def lock_until_commit(name: str) -> None:
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [fingerprint(name)])
