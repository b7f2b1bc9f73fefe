from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from usage.billing.bills.uploading import upload_bills
from usage.billing.reconciliation.fixed import advice_on
from usage.billing.reconciliation.report import Balance, Reconciliation, model_in_words, reconciliation, remarks
from usage.files.options import add_reading_options
from usage.formatting import dollars, signed_dollars
from usage.management.base import LedgerCommand, printable


class Command(LedgerCommand):
    help = "Store a provider's or a cloud's bill, and compare it with the tracked calls."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument(
            "file",
            metavar="FILE",
            nargs="+",
            help="A console's cost export, every part of a FOCUS export, or a table of day, provider, model and "
            "costUsd. CSV, xlsx or JSON, gzipped or not; - is standard input.",
        )
        parser.add_argument("--account", help="Whose bill it is. The default is the accounts that the file names.")
        parser.add_argument("--provider", help="Who billed it, if the file does not say. Others' rows are left out.")
        parser.add_argument("--currency", help="Such as EUR, if the file does not say, or has only a sign.")
        add_reading_options(parser)

    def handle(self, *args: Any, **options: Any) -> None:
        stored = upload_bills([(Path(path).name, path) for path in options["file"]], options)
        report = reconciliation(stored.period, stored.providers)
        for note in [*stored.notes, *report.warnings]:
            self.stderr.write(printable(note), style_func=str)
        if options["json"]:
            self.print_json(report)
        else:
            self._print(report)

    def _print(self, report: Reconciliation) -> None:
        rows = [[row.day, row.provider, model_in_words(row), *_amounts(row), remarks(row)] for row in report.rows]
        total = ["Total", "", "", *_amounts(report.totals), "gap" if report.totals.gap else ""]
        header = ["Day", "Provider", "Model", "Billed", "Tracked", "Difference", "Remarks"]
        self.print_table(header, [*rows, total], numbers_from=3)
        for cause in report.explanation.causes:
            self.stdout.write(printable(f"{signed_dollars(cause.amount_usd)}: {cause.finding} {cause.advice}"))
        fixed, credit = report.totals.fixed_usd, report.totals.credit_usd
        if fixed or credit:
            self.stdout.write(f"Beside the total: fixed charges of {dollars(fixed)}, and credits of {dollars(credit)}.")
        for charge in report.fixed_charges:
            if charge.to_enter_usd:
                self.stdout.write(printable(advice_on(charge)))
        for each in report.unmapped:
            self.stdout.write(
                printable(f"This line names no one model, and can be mapped in the admin: {each.in_words}")
            )


def _amounts(balance: Balance) -> list[str]:
    return [dollars(balance.billed_usd), dollars(balance.tracked_usd), signed_dollars(balance.difference_usd)]
