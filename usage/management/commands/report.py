from argparse import ArgumentParser
from typing import Any

from usage.formatting import exact_dollars, grouped
from usage.management.base import LedgerCommand, existing_tenant
from usage.period import Period
from usage.replies import NONE_KEY
from usage.reports.spend import DIMENSIONS, Spend, parse_dimensions, spend
from usage.reports.totals import Figures


class Command(LedgerCommand):
    help = "Print what was spent."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--tenant", help="The default is all tenants.")
        parser.add_argument("--period", help="7d, 30d (the default) or 90d.")
        parser.add_argument("--from", help="The first UTC day, instead of a period.")
        parser.add_argument("--to", help="The last UTC day.")
        parser.add_argument("--group-by", default="model", help=f"Any of {', '.join(DIMENSIONS)}, with commas.")

    def handle(self, *args: Any, **options: Any) -> None:
        period = Period.parse(options["period"], options["from"], options["to"])
        report = spend(period, parse_dimensions(options["group_by"] or "model"), existing_tenant(options["tenant"]))
        if options["json"]:
            self.print_json(report)
        elif report.rows:
            self._print(report)
        else:
            self.stdout.write(f"No calls from {period.first} to {period.last}. --from and --to choose other days.")

    def _print(self, report: Spend) -> None:
        width = len(report.group_by)
        rows = [
            [*(name or NONE_KEY for name in cells[:width]), *_figures(row)]
            for cells, row in zip(report.cells, report.rows, strict=True)
        ]
        total = [*["Total", *[""] * width][:width], *_figures(report.totals)]
        header = [
            *(name.removesuffix("Id").title() for name in report.group_by),
            "Calls",
            "Unpriced",
            "Input",
            "Output",
            "Cost",
        ]
        self.print_table(header, [*rows, total], numbers_from=width)


def _figures(figures: Figures) -> list[str]:
    counts = (figures.calls, figures.unpriced_calls, figures.input_tokens, figures.output_tokens)
    return [*map(grouped, counts), exact_dollars(figures.cost_usd if figures.calls > figures.unpriced_calls else None)]
