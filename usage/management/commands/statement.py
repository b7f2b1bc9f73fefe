from argparse import ArgumentParser
from functools import partial
from typing import Any

from usage.access import EVERY_TENANT
from usage.billing.statements.closing import check_ended, check_rates, close_month
from usage.billing.statements.customers_copy import CUSTOMER, CustomerStatement, customers_copy, statement_csv
from usage.billing.statements.statement import (
    Statement,
    all_statements,
    csv_of,
    merged_statement,
    month_warnings,
    statement_of,
)
from usage.errors import BadInput, shown
from usage.formatting import dollars, exact_money, exact_percent, grouped
from usage.management.base import LedgerCommand, existing_tenant, printable
from usage.models import Tenant
from usage.period import Period
from usage.replies import NONE_KEY
from usage.reports.downloads import csv_response


class Command(LedgerCommand):
    help = "Print a tenant's statement for a month, or every tenant's total. With --close, freeze them."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--tenant", help="The default is every tenant that has something to charge.")
        parser.add_argument("--month", default="lastMonth", help="Such as 2026-11. The default is last month.")
        parser.add_argument("--csv", action="store_true", help="Print the lines and adjustments as CSV.")
        parser.add_argument("--view", choices=[CUSTOMER], help="The customer's copy has no cost and no markup.")
        parser.add_argument("--close", action="store_true", help="Close the month. It cannot be opened again.")
        parser.add_argument("--allow-unpriced", action="store_true", help="Close it even if some calls have no price.")

    def handle(self, *args: Any, **options: Any) -> None:
        month, slug = Period.parse_month(options["month"], "--month"), options["tenant"]
        if options["view"] and not slug:
            raise BadInput("needs --tenant, since a customer's copy is for one customer", "--view")
        statements = _chosen(slug, month)
        if options["close"]:
            _close(statements, month, options["allow_unpriced"])
            statements = _chosen(slug, month)
        if options["view"]:
            self._print_copy(customers_copy(statements[0]), options)
            return
        warnings = [] if slug else month_warnings(month)
        if options["json"]:
            everyones = {"month": month.name, "results": statements, "warnings": warnings}
            self.print_json(statements[0] if slug else everyones)
            return
        if options["csv"]:
            self.stdout.write(csv_response("", *csv_of(statements)).text, ending="")
        elif slug:
            self._print_one(statements[0])
        else:
            self._print_all(statements, month)
        for statement in statements:
            warnings += [f"{statement.tenant}: {warning}" for warning in statement.warnings]
        for warning in warnings:
            self.stderr.write(printable(warning), style_func=str)

    def _print_copy(self, copy: CustomerStatement, options: dict[str, Any]) -> None:
        if options["json"]:
            self.print_json(copy)
            return
        if options["csv"]:
            self.stdout.write(statement_csv(copy).text, ending="")
        else:
            self.stdout.write(printable(f"{copy.tenant}, {copy.month}: {copy.status}"))
            money = partial(exact_money, currency=copy.currency)
            rows = [[*_names(line), grouped(line.calls), money(line.charge)] for line in copy.lines]
            rows += [["Adjustment", item.month, "", money(item.charge)] for item in copy.adjustments]
            rows.append(["Total", "", "", money(copy.total)])
            self.print_table(["Provider", "Model", "Calls", "Charge"], rows, numbers_from=2)
        for warning in copy.warnings:
            self.stderr.write(warning, style_func=str)

    def _print_one(self, statement: Statement) -> None:
        markup = exact_percent(statement.markup_percent)
        self.stdout.write(printable(f"{statement.tenant}, {statement.month}: {statement.status}, markup {markup}"))
        money, rows = partial(exact_money, currency=statement.currency), []
        for line in statement.lines:
            amounts = [dollars(line.cost_usd), money(line.charge)]
            rows.append([*_names(line), grouped(line.calls), grouped(line.unpriced_calls), *amounts])
        for item in statement.adjustments:
            amounts = [dollars(item.cost_usd), money(item.charge)]
            rows.append(["Adjustment", f"{item.month}, markup {exact_percent(item.markup_percent)}", "", "", *amounts])
        rows.append(["Total", "", "", "", dollars(statement.cost_usd), money(statement.total)])
        self.print_table(["Provider", "Model", "Calls", "Unpriced", "Cost", "Charge"], rows, numbers_from=2)

    def _print_all(self, statements: list[Statement], month: Period) -> None:
        if not statements:
            self.stdout.write(f"There is nothing to charge for {month}. --month chooses another.")
            return
        rows = []
        for statement in statements:
            facts = [statement.tenant, statement.month, statement.status, grouped(statement.unpriced_calls)]
            markup = exact_percent(statement.markup_percent)
            rows.append([*facts, dollars(statement.cost_usd), markup, exact_money(statement.total, statement.currency)])
        self.print_table(["Tenant", "Month", "Status", "Unpriced", "Cost", "Markup", "Total"], rows, numbers_from=3)


def _names(line: Any) -> list[str]:
    return [line.provider or NONE_KEY, line.name or line.model or NONE_KEY]


def _chosen(slug: str | None, month: Period) -> list[Statement]:
    if slug and (merged := merged_statement(printable(slug), month)):
        return [merged]
    if tenant := existing_tenant(slug):
        return [statement_of(tenant, month, EVERY_TENANT)]
    return all_statements(month)


def _close(statements: list[Statement], month: Period, allow_unpriced: bool) -> None:
    check_ended(month)
    still_open = [statement for statement in statements if not statement.is_closed]
    check_rates(still_open)
    for statement in still_open:
        if statement.unpriced_calls and not allow_unpriced:
            raise BadInput(
                f"Nothing was closed, since {shown(statement.tenant)} has unpriced calls in {month}: "
                f"{statement.unpriced_calls:,}. Add their prices and reprice, or add --allow-unpriced."
            )
    for tenant in Tenant.objects.filter(slug__in=[statement.tenant for statement in still_open]):
        close_month(tenant, month, "the command line")
