from argparse import ArgumentParser
from pathlib import Path
from shlex import quote
from typing import Any

from django.core.management import CommandError
from msgspec import UNSET

from usage.files import ReadOptions, add_file_arguments, open_file
from usage.management.base import LedgerCommand, printable
from usage.prices.impact import Affected
from usage.prices.saving import PricesReply, import_prices

_LINES_SHOWN = 50


class Command(LedgerCommand):
    help = "Set your own prices from a file. A row that exists is updated, and no stored cost changes."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        add_file_arguments(parser)
        parser.add_argument("--dry-run", action="store_true", help="Show what would change, and store nothing.")

    def handle(self, *args: Any, **options: Any) -> None:
        with open_file(options["file"], ReadOptions.of_command(options)) as file:
            reply = import_prices(file, printable(f"import_prices {Path(options['file']).name}"), options["dry_run"])
        if options["json"]:
            self.print_json(reply)
        else:
            self._print(reply)
        if reply.rejected:
            raise CommandError(f"Rejected rows: {len(reply.rejected):,}. Correct them and import the file again.")

    def _print(self, reply: PricesReply) -> None:
        counts = (reply.accepted, reply.updated, reply.duplicates, len(reply.rejected))
        self.print_table(["Accepted", "Updated", "Duplicates", "Rejected"], [[f"{n:,}" for n in counts]], 0)
        for lines in (
            reply.changes or [],
            [rejected.error for rejected in reply.rejected],
            [f"Warning: {warning}" for warning in reply.warnings],
            [_repricing(calls) for calls in reply.affected],
        ):
            for line in lines[:_LINES_SHOWN]:
                self.stdout.write(printable(line))
            if len(lines) > _LINES_SHOWN:
                self.stdout.write(f"And {len(lines) - _LINES_SHOWN:,} more, which --json lists.")
        if reply.changes is not UNSET:
            self.stdout.write("This was a dry run, so nothing was stored.")


def _repricing(calls: Affected) -> str:
    tenant = f" --tenant {quote(calls.tenant)}" if calls.tenant else ""
    command = f"costtracker reprice{tenant} --model {quote(calls.model)} --from {calls.first_day} --to {calls.last_day}"
    return f"Stored calls that this may affect: {calls.calls:,}. Preview with: {command}"
