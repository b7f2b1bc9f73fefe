from argparse import ArgumentParser
from typing import Any

from usage import values
from usage.currencies import currency_code
from usage.errors import BadInput, shown
from usage.formatting import USD, grouped, in_currency
from usage.ledger.dimensions import GROUPINGS, MODEL, TENANT, dimension_named
from usage.management.base import LedgerCommand, existing_tenant, printable
from usage.period import CHOICES, Period
from usage.replies import NONE_KEY
from usage.reports.filters import parse_filters, period_of
from usage.reports.spend import Spend, parse_dimensions, spend
from usage.reports.totals import Figures

_OTHER_DAYS = "--from and --to choose other days."


class Command(LedgerCommand):
    help = "Print what was spent."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--tenant", help="The default is all tenants.")
        parser.add_argument("--period", help=f"{CHOICES}. The default is 30d.")
        parser.add_argument("--from", help="The first day, instead of a period.")
        parser.add_argument("--to", help="The last day.")
        parser.add_argument("--group-by", default="model", help=f"Any of {GROUPINGS}, with commas.")
        parser.add_argument(
            "--filter",
            action="append",
            metavar="NAME=VALUE",
            help="Only these calls, such as userId=u-3 or tag:environment=prod. It may be repeated.",
        )
        parser.add_argument("--limit", help="So many of the most expensive rows, and the others as one.")
        parser.add_argument("--currency", help="Such as EUR. Each month is converted at its exchange rate.")

    def handle(self, *args: Any, **options: Any) -> None:
        given = _named_values(options["filter"] or [])
        if options["tenant"] and given.setdefault(TENANT.name, options["tenant"]) != options["tenant"]:
            raise BadInput("names another tenant than --tenant does", "filter")
        filters, tenant = parse_filters(given), existing_tenant(given.get(TENANT.name))
        days = options["period"], options["from"], options["to"]
        period = Period.parse(*days) if any(days) else period_of(filters) or Period.parse()
        limit = values.optional("limit", values.count, options["limit"])
        if limit == 0:
            raise BadInput("must be 1 or more", "limit")
        currency = values.optional("currency", currency_code, options["currency"])
        report = spend(period, parse_dimensions(options["group_by"] or "model"), tenant, filters, limit, currency)
        if options["json"]:
            self.print_json(report.for_json())
            return
        if report.rows:
            self._print(report)
            if not any(days):
                self.stderr.write(f"From {period.first} to {period.last}. {_OTHER_DAYS}", style_func=str)
        else:
            self.stdout.write(f"No calls from {period.first} to {period.last}. {_OTHER_DAYS}")
        for warning in report.warnings:
            self.stderr.write(printable(warning))

    def _print(self, report: Spend) -> None:
        width, currency = len(report.group_by), report.currency or USD
        figures = [*report.rows, report.rest or Figures()]
        rows = [
            [*(name or NONE_KEY for name in cells[:width]), *_figures(row, currency)]
            for cells, row in zip(report.cells, figures, strict=False)
        ]
        total = [*["Total", *[""] * width][:width], *_figures(report.totals, currency)]
        header = [*map(_title, report.group_by), "Calls", "Unpriced", "Input", "Output", "Cost"]
        self.print_table(header, [*rows, total], numbers_from=width)


def _named_values(filters: list[str]) -> dict[str, str]:
    given: dict[str, str] = {}
    for text in filters:
        name, _, value = values.storable(text).partition("=")
        if not value.strip():
            raise BadInput(f"must be NAME=VALUE, such as userId=u-3, not {shown(text)}", "filter")
        if given.setdefault(dimension_named(name.strip(), "filter").name, value) != value:
            raise BadInput(f"{shown(name)} is given twice, with different values", "filter")
    return given


def _title(name: str) -> str:
    return "Model" if name == MODEL.name else printable(dimension_named(name).title)


def _figures(figures: Figures, currency: str) -> list[str]:
    counts = (figures.calls, figures.unpriced_calls, figures.input_tokens, figures.output_tokens)
    return [
        *map(grouped, counts),
        in_currency(figures.amount if figures.calls > figures.unpriced_calls else None, currency),
    ]
