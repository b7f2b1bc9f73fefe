from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from costtracker.backup.saving import save_backup
from usage.installation import is_set_up, prepare, refuse_later_release
from usage.management.base import LedgerCommand


class Command(LedgerCommand):
    help = "Write the whole database to one file. It can run beside the server."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("file", type=Path, help="A file of this name is replaced.")

    def set_up(self) -> None:
        # A backup taken before an upgrade must not be what starts the upgrade.
        if not is_set_up():
            prepare()
        refuse_later_release()

    def handle(self, *args: Any, **options: Any) -> None:
        manifest = save_backup(options["file"])
        if options["json"]:
            self.print_json({"file": options["file"], "calls": manifest.calls, "createdAt": manifest.created_at})
        else:
            self.stdout.write(f"Saved {manifest.calls:,} calls and everything else to {options['file']}.")
