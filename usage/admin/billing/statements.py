"""A month's statements, one tenant's statement as a page to print, and closing them."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.http import require_POST

from usage.access import reach_of
from usage.admin.widgets import tables
from usage.admin.widgets.pages import page, render_page
from usage.admin.widgets.previews import has_changed, seal
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.selection import chosen_tenant
from usage.admin.widgets.tables import Cell, Column, Table
from usage.billing.statements.closing import check_ended, check_rates, close_month, has_ended
from usage.billing.statements.customers_copy import customers_copy, is_customers_view, statement_csv
from usage.billing.statements.statement import (
    Statement,
    all_statements,
    csv_of,
    merged_statement,
    month_warnings,
    statement_of,
)
from usage.customers import customers_statement
from usage.errors import BadInput
from usage.formatting import USD, exact_dollars, exact_money, exact_percent
from usage.links import link
from usage.models import Tenant
from usage.period import ONE_DAY, Period
from usage.reports.downloads import csv_response

VIEW = "usage.view_closedstatement"
TENANTS_SHOWN = 500


@page("statements/", name="statements", permission=VIEW, for_limited_logins=True)
def statements_page(request: HttpRequest) -> HttpResponse:
    month, reach = _chosen_month(request), reach_of(request.user, VIEW)
    statements = all_statements(month, reach)
    if request.GET.get("download") == "lines":
        return csv_response(f"statements-{month}.csv", *csv_of(statements))
    context = _month_context(month, statements) | {
        "table": _table(month, statements),
        "left_open": [*month_warnings(month, reach), *_lacking_rates(statements)],
    }
    return render_report(request, "usage/billing/statements.html", "Statements", context)


@page("statements/tenant/", name="statement", permission=VIEW, for_limited_logins=True)
def statement_page(request: HttpRequest) -> HttpResponse:
    month, reach = _chosen_month(request), reach_of(request.user, VIEW)
    statement = merged_statement(request.GET.get("tenant", ""), month, reach)
    tenant = None if statement else chosen_tenant(request, reach)
    if tenant:
        statement = statement_of(tenant, month, reach)
    if statement is None:
        return redirect(link("statements", month=month))
    if is_customers_view(request.GET.get("view")):
        return customers_statement(request, customers_copy(statement))
    if request.GET.get("download"):
        return statement_csv(statement)
    context = _month_context(month, [statement]) | {
        "statement": statement,
        "tenant": tenant,
        "crumbs": [("Statements", link("statements", month=month))],
    }
    return render_page(request, "usage/billing/statement.html", f"{statement.tenant}, {month}", context)


@page("statements/close/", name="statements-close", permission="usage.add_closedstatement")
@require_POST
def close_statements(request: HttpRequest) -> HttpResponse:
    """Close the statement of the tenant in the URL, or else all of the month's statements."""
    month, tenant = Period.parse_month(request.GET.get("month", "")), chosen_tenant(request)
    back = redirect(link("statement" if tenant else "statements", month=month, tenant=tenant))
    statements = [statement_of(tenant, month)] if tenant else all_statements(month)
    still_open = [statement for statement in statements if not statement.is_closed]
    if still_open and has_changed(request, _seal(still_open), "nothing was closed"):
        return back
    try:
        check_ended(month)
        check_rates(still_open)
        if any(statement.unpriced_calls for statement in still_open) and not request.POST.get("allow_unpriced"):
            raise BadInput("Nothing was closed, since some calls are unpriced. Price them, or tick the box.")
    except BadInput as error:
        messages.error(request, error.reason)
        return back
    messages.success(request, f"Statements closed for {month}: {_close(request, month, still_open):,}.")
    return back


def _close(request: HttpRequest, month: Period, statements: list[Statement]) -> int:
    shown, closed = {statement.tenant: statement for statement in statements}, 0
    for tenant in Tenant.objects.filter(slug__in=shown):
        try:
            close_month(tenant, month, request.user.get_username(), shown[tenant.slug])
            closed += 1
        except BadInput as error:
            messages.warning(request, error.reason)
    return closed


def _lacking_rates(statements: list[Statement]) -> list[str]:
    return sorted({warning for statement in statements for warning in statement.rate_warnings})


def _seal(still_open: list[Statement]) -> str:
    return seal([statement.figures for statement in still_open])


def _chosen_month(request: HttpRequest) -> Period:
    return Period.parse_month(request.GET.get("month") or "lastMonth")


def _month_context(month: Period, statements: list[Statement]) -> dict[str, object]:
    still_open = [statement for statement in statements if not statement.is_closed]
    return {
        "month": month,
        "earlier": Period.month_of(month.first - ONE_DAY),
        "later": Period.month_of(month.last + ONE_DAY),
        "has_ended": has_ended(month),
        "seen": _seal(still_open),
        "open_count": len(still_open),
        "unpriced": sum(statement.unpriced_calls for statement in still_open),
    }


def _table(month: Period, statements: list[Statement]) -> Table:
    columns = [
        Column("Tenant"),
        Column("Status"),
        tables.count("Unpriced calls"),
        tables.money("Cost"),
        Column("Markup", exact_percent, "ct-number"),
        Column("Adjustments", exact_dollars, "ct-number"),
        Column("Total", exact_dollars, "ct-number"),
        tables.moment("Closed"),
        Column("Closed by"),
    ]
    rows = []
    for statement in statements:
        tenant = Cell(statement.tenant, link("statement", tenant=statement.tenant, month=month))
        adjusted = sum(item.charge_usd for item in statement.adjustments) if statement.adjustments else None
        amounts = [statement.cost_usd, statement.markup_percent, adjusted, statement.total_usd]
        status = statement.status.capitalize()
        rows.append([tenant, status, statement.unpriced_calls, *amounts, statement.closed_at, statement.closed_by])
    cost = sum(statement.cost_usd for statement in statements)
    total = sum(statement.total_usd for statement in statements)
    footer = ["Total", None, None, cost, None, None, total, None, None]
    if any(statement.currency != USD for statement in statements):
        columns.insert(-2, Column("In its currency", style="ct-number"))
        footer.insert(-2, None)
        for row, statement in zip(rows, statements, strict=True):
            row.insert(-2, exact_money(statement.total, statement.currency))
    return Table(
        f"statements-{month}",
        f"{month.first:%B %Y}",
        columns,
        rows,
        empty="No tenant has anything to charge in this month.",
        limit=TENANTS_SHOWN,
        footer=footer,
    )
