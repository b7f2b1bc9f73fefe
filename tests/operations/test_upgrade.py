"""Databases that are not as a command would like them: half upgraded, too new, or under a time limit."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.installation import Installation, migrated_template, wait_for
from tests.released.squash import dump

WAITING = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
UNDO_A_MIGRATION = """
    DROP TABLE django_session; DELETE FROM django_migrations WHERE app = 'sessions';
    DELETE FROM auth_group_permissions
"""


def kill_a_command_that_waits(installation, database):
    command = installation.start("verify_ledger")
    wait_for(lambda: database.execute(WAITING).rowcount)
    command.kill()
    command.wait()
    database.execute(WAITING.replace("SELECT", "SELECT pg_terminate_backend(pid)"))


def test_an_upgrade_that_is_killed_finishes_at_the_next_start(installation):
    with installation.connect() as database:
        granted = database.execute("SELECT FROM auth_group_permissions").rowcount
        # The first stops it between a migration's changes and their record, and the second before the groups are set.
        for table in ("django_migrations", "auth_group_permissions"):
            database.execute(UNDO_A_MIGRATION)
            with installation.connect() as blocker, blocker.transaction():
                blocker.execute(f"LOCK {table} IN EXCLUSIVE MODE")
                kill_a_command_that_waits(installation, database)
            assert installation.json("verify_ledger")["ok"]
            assert database.execute("SELECT FROM auth_group_permissions").rowcount == granted > 0


@pytest.mark.parametrize("command", [("serve", "--port", "0"), ("qcluster",), ("backup", "/nowhere/ledger.zip")])
def test_a_database_of_a_later_release_is_refused_in_one_line(command):
    with Installation(template=migrated_template()) as installation, installation.connect() as database:
        database.execute("INSERT INTO django_migrations (app, name, applied) VALUES ('usage', '9999_later', now())")
        done = installation.run(*command, check=False, timeout=90)
    assert done.returncode == 1
    assert "A later release of costtracker has upgraded this database" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


def test_backup_restore_and_verify_outlast_a_statement_timeout(installation, tmp_path):
    commands = [("backup", tmp_path / "saved"), ("restore", tmp_path / "saved", "--replace"), ("verify_ledger",)]
    with installation.connect() as database, installation.connect() as blocker, ThreadPoolExecutor() as pool:
        database.execute(f"ALTER DATABASE {installation.database} SET statement_timeout = 200")
        for command in commands:
            with blocker.transaction():
                blocker.execute("LOCK usage_call, usage_tenant")
                done = pool.submit(installation.run, *command)
                wait_for(lambda done=done: database.execute(WAITING).rowcount or done.done())
                time.sleep(0.3)
            assert done.result().returncode == 0


GRANTS = """
    SELECT auth_group.name, codename FROM auth_group_permissions
    JOIN auth_group ON auth_group.id = group_id JOIN auth_permission ON auth_permission.id = permission_id
"""


def test_a_new_database_is_what_the_migrations_would_have_made(installation):
    with Installation(template=migrated_template()) as migrated, Installation(empty=True) as reloaded:
        with reloaded.connect() as database:
            # PostgreSQL spells some checks in another way once it has read them back.
            database.execute(dump(migrated.env["DATABASE_URL"], "--schema-only"))
        assert dump(installation.env["DATABASE_URL"], "--schema-only") == dump(
            reloaded.env["DATABASE_URL"], "--schema-only"
        )
        with installation.connect() as new, migrated.connect() as old:
            for rows in (GRANTS, "SELECT app, name FROM django_migrations", "SELECT * FROM usage_thresholdset"):
                assert set(new.execute(rows)) == set(old.execute(rows)) != set()


def test_a_first_command_that_is_killed_leaves_no_half_made_tables():
    with Installation(empty=True) as installation, installation.connect() as database:
        with installation.connect() as blocker, blocker.transaction(force_rollback=True):
            blocker.execute("CREATE TABLE usage_tenant ()")
            kill_a_command_that_waits(installation, database)
        assert installation.json("verify_ledger")["ok"]
