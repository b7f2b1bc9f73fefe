"""What depends on how we are connected: through a pooler, to a standby, or under a role's time limits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.db import Error, OperationalError, connection, connections, router
from psycopg.pq import TransactionStatus

_pooled: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def reading_connection() -> Any:
    """The connection for raw SQL that only reads calls or totals. In a report, it may be the standby's."""
    return connections[router.db_for_read(apps.get_model("usage", "Call"))]


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())


def refuse_failed_transaction() -> None:
    """Once an error in a transaction has been caught, Django and PostgreSQL answer its commit by a silent rollback."""
    connection.validate_no_broken_transaction()
    if connection.connection.info.transaction_status != TransactionStatus.INTRANS:
        raise OperationalError("the transaction has failed, so nothing of it was stored")


def is_pooled(database: Any = connection) -> bool:
    """Whether a pooler such as PgBouncer stands between, so that nothing outlasts a transaction.

    A pooler gives its clients a process id of its own making, which is not that of the server's process.
    """
    database.ensure_connection()
    client = database.connection
    if client not in _pooled:
        with database.wrap_database_errors:
            _pooled[client] = client.execute("SELECT pg_backend_pid()").fetchone()[0] != client.info.backend_pid
    return _pooled[client]


@contextmanager
def no_time_limits() -> Iterator[None]:
    """Lift the time-outs that the role or the database may have, as pg_dump does."""
    if is_pooled():
        with connection.execute_wrapper(_lift_in_each_transaction):
            yield
        return
    with connection.cursor() as cursor:
        # pg_settings is avoided, since it is slow enough to run into a short limit itself.
        cursor.execute("SELECT " + ", ".join(f"current_setting('{name}')" for name in _limits()))
        settings = zip(_limits(), cursor.fetchone(), strict=True)
    in_force = [(name, setting) for name, setting in settings if setting != "0"]
    for name, _ in in_force:
        _set(name, "0")
    try:
        yield
    finally:
        # A broken connection has no settings, and its error must not hide the first one.
        with suppress(Error):
            for name, setting in in_force:
                _set(name, setting)


def _limits() -> list[str]:
    names = ["statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout"]
    if connection.connection.info.server_version >= 170000:
        names.append("transaction_timeout")
    return names


def _set(name: str, value: str) -> None:
    with connection.cursor() as cursor:
        cursor.execute("SELECT set_config(%s, %s, false)", [name, value])


def _lift_in_each_transaction(execute: Callable[..., Any], *statement: Any) -> Any:
    """Through a pooler, a setting of the session would pass to whoever gets the server's connection next."""
    client = connection.connection
    if not client.autocommit and client.info.transaction_status == TransactionStatus.IDLE:
        with connection.wrap_database_errors:
            client.execute(lifting_sql())
    return execute(*statement)


def lifting_sql() -> str:
    return "; ".join(f"SET LOCAL {name} = 0" for name in _limits())
