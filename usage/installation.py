"""Bringing a new or older database up to this release."""

from contextlib import nullcontext
from pathlib import Path

from django.core.management import CommandError
from django.core.management.sql import emit_post_migrate_signal, emit_pre_migrate_signal
from django.db import connection, transaction
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.loader import MigrationLoader
from django.db.migrations.recorder import MigrationRecorder

from usage import days
from usage.db.connections import no_time_limits
from usage.db.locks import advisory_lock
from usage.models import Call
from usage.prices.catalogue_sync import catalogue_is_current, load_prices
from usage.schedules import ensure_schedules

_SQUASHED = Path(__file__).parent / "migrations" / "squashed.sql"
_OUR_APPS = ("costtracker", "usage", "backfill")


def prepare(*, prices: bool = True) -> None:
    """Safe to repeat, to kill, and to run from several processes at once."""
    with no_time_limits(), advisory_lock("installation"):
        if not MigrationRecorder(connection).has_table():
            _create_tables()
        _migrate()
        days.renew()
        if prices and not catalogue_is_current():
            load_prices()
        ensure_schedules()


def is_set_up() -> bool:
    return Call._meta.db_table in connection.introspection.table_names()


def refuse_later_release(loader: MigrationLoader | None = None) -> None:
    """This release would misread, or fail to write, the tables of a later one."""
    loader = loader or MigrationLoader(connection)
    for app, name in sorted(loader.applied_migrations, reverse=True):
        if app in _OUR_APPS and (app, name) not in loader.disk_migrations:
            raise CommandError(
                f"A later release of costtracker has upgraded this database (migration {app}.{name}). "
                "Install that release, or restore a backup from before the upgrade into an empty database."
            )


def _create_tables() -> None:
    """Do at once what the migrations would do one by one, which takes Django seconds."""
    with transaction.atomic():
        with connection.cursor() as cursor:
            cursor.execute(_SQUASHED.read_text())
        emit_post_migrate_signal(0, False, connection.alias)


def _migrate() -> None:
    executor = MigrationExecutor(connection)
    refuse_later_release(executor.loader)
    targets = executor.loader.graph.leaf_nodes()
    plan = executor.migration_plan(targets)
    if not plan:
        return
    executor.recorder.ensure_schema()
    state = executor.loader.project_state(
        [key for key in executor.loader.applied_migrations if key in executor.loader.graph.nodes]
    )
    emit_pre_migrate_signal(0, False, connection.alias, apps=state.apps, plan=plan)
    for migration, _ in plan:
        # Django's own `migrate` may commit a migration before it records it, and makes the permissions and groups
        # later still. A kill between those would leave work that the next start cannot do, or does not know of.
        with transaction.atomic() if migration.atomic else nullcontext():
            state = executor.apply_migration(state, migration)
            if migration is plan[-1][0]:
                emit_post_migrate_signal(0, False, connection.alias, plan=plan)
