from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from costtracker.backup.restoring import restore_backup
from usage.days import in_words
from usage.management.base import LedgerCommand
from usage.stored_secrets import unreadable_secrets


class Command(LedgerCommand):
    help = "Fill the database from a backup, all or nothing. With DATABASE_URL set, that database."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("file", type=Path)
        parser.add_argument("--replace", action="store_true", help="Overwrite a database that is in use.")

    def handle(self, *args: Any, **options: Any) -> None:
        manifest = restore_backup(options["file"], replace=options["replace"])
        unreadable = unreadable_secrets()
        if options["json"]:
            restored = {"file": options["file"], "calls": manifest.calls, "createdAt": manifest.created_at}
            self.print_json(restored | {"secretsToEnter": unreadable})
            return
        self.stdout.write(f"Restored the backup of {in_words(manifest.created_at)}: {manifest.calls:,} calls.")
        if unreadable:
            self.stdout.write("Set COSTTRACKER_ENCRYPTION_KEY to the backup's key, or enter these secrets again:")
            for secret in unreadable:
                self.stdout.write(f"  {secret}")
