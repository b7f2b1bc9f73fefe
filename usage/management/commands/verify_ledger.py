from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from usage.ledger.verifying import verify_ledger
from usage.management.base import LedgerCommand


class Command(LedgerCommand):
    help = "Check that runs, cases and daily totals agree with the calls."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--repair", action="store_true", help="Rebuild whatever differs from the calls.")

    def handle(self, *args: Any, **options: Any) -> None:
        result = verify_ledger(repair=options["repair"])
        if options["json"]:
            self.print_json(result)
        else:
            if result.differences:
                rows = [(found.tenant, found.table, found.rows) for found in result.differences]
                self.print_table(["Tenant", "Totals", "Rows that differed"], rows, numbers_from=2)
            if result.ok:
                self.stdout.write(f"{'Repaired. ' * result.repaired}All totals agree with the {result.calls:,} calls.")
        if not result.ok:
            raise CommandError("Totals differ from the calls. `verify_ledger --repair` rebuilds them.")
