import zipfile
import zlib
from pathlib import Path

import msgspec
from django.core.management.color import no_style
from django.db import DataError, IntegrityError, connection, transaction
from django.db.migrations.executor import MigrationExecutor

from costtracker.backup.manifest import FORMAT, MANIFEST, Manifest, Migration, StoredTable, present_state, tables_of
from usage.db.locks import advisory_lock
from usage.errors import BadInput
from usage.installation import prepare
from usage.models import (
    ApiKey,
    Bill,
    BillingAccount,
    Budget,
    Channel,
    Discount,
    ExchangeRate,
    FixedCharge,
    Invoice,
    LangfuseProject,
    Price,
    Tenant,
)

_CHUNK = 1 << 20
_EMPTY_AT_FIRST = (Tenant, ApiKey, Budget, Channel, Bill, BillingAccount, Invoice, Discount, ExchangeRate, FixedCharge)


def restore_backup(path: Path, *, replace: bool = False) -> Manifest:
    """Make the database what the backup holds, in one transaction, then bring it up to this release."""
    try:
        with zipfile.ZipFile(path) as archive, advisory_lock("installation"), transaction.atomic(durable=True):
            manifest = _manifest_of(archive)
            if not replace:
                _refuse_if_in_use()
            _load(manifest, archive)
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror or error}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        msgspec.DecodeError,
        DataError,
        IntegrityError,
    ) as error:
        cause = str(error).splitlines()[0]
        raise BadInput(f"{path} is not a whole costtracker backup ({cause}). Nothing was changed.") from None
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE")
    prepare()
    return manifest


def _manifest_of(archive: zipfile.ZipFile) -> Manifest:
    manifest = msgspec.json.decode(archive.read(MANIFEST), type=Manifest)
    known = MigrationExecutor(connection).loader.graph.nodes
    if manifest.format > FORMAT or any(migration not in known for migration in manifest.migrations):
        raise BadInput("This backup was made by a later release of costtracker. Upgrade, then restore it.")
    return manifest


def _refuse_if_in_use() -> None:
    own_data = {
        "Langfuse projects": LangfuseProject.objects.filter(from_environment=False),
        "prices of your own": Price.objects.filter(from_catalogue=False),
        **{str(model._meta.verbose_name_plural): model.objects.all() for model in _EMPTY_AT_FIRST},
    }
    if found := [name for name, rows in own_data.items() if rows.exists()]:
        raise BadInput(f"This database already holds {', '.join(found)}. Add --replace to overwrite all of it.")


def _load(manifest: Manifest, archive: zipfile.ZipFile) -> None:
    _empty_tables()
    _migrate_back_to(set(manifest.migrations))
    # Undoing a migration may have put rows back.
    _empty_tables()
    # It may also have made foreign keys immediate, and the tables are not loaded in their order.
    _execute("SET CONSTRAINTS ALL DEFERRED")
    for table in manifest.tables:
        _load_table(table, archive)
    _execute("SET CONSTRAINTS ALL IMMEDIATE")
    models = list(present_state()[1].apps.get_models(include_auto_created=True))
    _execute(*connection.ops.sequence_reset_sql(no_style(), [model for model in models if model._meta.managed]))
    _switch_triggers("ENABLE")


def _empty_tables() -> None:
    _execute(f"TRUNCATE {', '.join(_table_names())}")
    # The backup already has the rows that the triggers would add.
    _switch_triggers("DISABLE")


def _switch_triggers(position: str) -> None:
    _execute(*(f"ALTER TABLE {name} {position} TRIGGER USER" for name in _table_names()))


def _table_names() -> list[str]:
    return [connection.ops.quote_name(table.name) for table in tables_of(present_state()[1])]


def _migrate_back_to(migrations: set[Migration]) -> None:
    """An earlier release's rows go into that release's tables, so that later migrations upgrade them."""
    executor = MigrationExecutor(connection)
    whole_plan = executor.migration_plan(executor.loader.graph.leaf_nodes(), clean_start=True)
    later = [(step, True) for step, _ in reversed(whole_plan) if (step.app_label, step.name) not in migrations]
    if later:
        executor.migrate(None, plan=later)


def _load_table(table: StoredTable, archive: zipfile.ZipFile) -> None:
    with connection.cursor() as cursor, archive.open(table.member) as member:
        with connection.wrap_database_errors, cursor.copy(table.copy_statement("FROM STDIN")) as copy:
            while chunk := member.read(_CHUNK):
                copy.write(chunk)
        if cursor.rowcount != table.rows:
            raise EOFError(f"{table.name} has {cursor.rowcount:,} of its {table.rows:,} rows")


def _execute(*statements: str) -> None:
    with connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement)
