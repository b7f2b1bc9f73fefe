"""Bringing a new or older database up to this release."""

from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from usage.locks import advisory_lock
from usage.models import Call
from usage.prices.catalogue_sync import catalogue_is_current, load_prices
from usage.schedules import ensure_schedules


def prepare(*, prices: bool = True) -> None:
    """Safe to repeat, and to run from several processes at once."""
    with advisory_lock("installation"):
        executor = MigrationExecutor(connection)
        if executor.migration_plan(executor.loader.graph.leaf_nodes()):
            call_command("migrate", verbosity=0, interactive=False)
        if prices and not catalogue_is_current():
            load_prices()
        ensure_schedules()


def is_set_up() -> bool:
    """By this release or an earlier one."""
    return Call._meta.db_table in connection.introspection.table_names()
