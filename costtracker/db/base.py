"""Django's PostgreSQL backend, which also starts the embedded server and creates our database on first use."""

import select
import time
from contextlib import suppress
from typing import Any

import psycopg
from django.db import OperationalError
from django.db.backends.postgresql import base
from psycopg import sql

from costtracker.db import embedded
from usage.db.connections import is_pooled

_TRUSTED_SECONDS = 1.0


class DatabaseWrapper(base.DatabaseWrapper):
    _answered_at = 0.0

    def is_usable(self) -> bool:
        """Django asks before each request. A busy connection is sent a query for it only once a second.

        In between it is enough that the server has sent nothing, since one that closes a connection says so.
        """
        if time.monotonic() - self._answered_at < _TRUSTED_SECONDS and self._is_quiet():
            return True
        self._answered_at = time.monotonic()
        return super().is_usable()

    def _is_quiet(self) -> bool:
        if self.errors_occurred or self.connection is None or self.connection.closed:
            return False
        socket = select.poll()
        socket.register(self.connection.fileno(), select.POLLIN)
        return not socket.poll(0)

    def get_new_connection(self, conn_params: dict[str, Any]) -> Any:
        data_dir = self.settings_dict.get("EMBEDDED_IN")
        if data_dir:
            embedded.server(data_dir).join()
        try:
            return super().get_new_connection(conn_params)
        except psycopg.OperationalError as error:
            existing = self.settings_dict.get("CREATE_FROM")
            if existing and f'database "{conn_params["dbname"]}" does not exist' in str(error):
                _create_database(conn_params, existing)
            elif data_dir:
                embedded.server(data_dir).revive()
            else:
                raise
        return super().get_new_connection(conn_params)

    def validate_no_broken_transaction(self) -> None:
        """Report a lost connection as that, and not as misuse of a broken transaction."""
        if self.needs_rollback and (self.connection is None or self.connection.closed):
            raise OperationalError("the connection was lost in the middle of a transaction")
        super().validate_no_broken_transaction()

    def chunked_cursor(self) -> Any:
        # Through a pooler, a cursor on the server does not outlast its transaction.
        if self.get_autocommit() and is_pooled(self):
            return self.cursor()
        return super().chunked_cursor()


def _create_database(conn_params: dict[str, Any], existing: str) -> None:
    elsewhere: dict[str, Any] = {**conn_params, "dbname": existing, "autocommit": True}
    with (
        psycopg.connect(**elsewhere) as connection,
        suppress(psycopg.errors.DuplicateDatabase, psycopg.errors.UniqueViolation),
    ):
        connection.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(conn_params["dbname"])))
