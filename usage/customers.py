"""The customer's page. Its address holds a key with the charges scope, so it needs no login."""

from typing import Any

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from usage.billing.statements.customers_copy import (
    CustomerStatement,
    charges_so_far,
    customers_copy,
    past_statements,
    statement_csv,
)
from usage.billing.statements.statement import merged_statement, statement_of
from usage.errors import BadInput
from usage.keys import key_with_secret, note_use
from usage.models import Tenant
from usage.period import Period


@never_cache
@require_safe
def customer_page(request: HttpRequest, secret: str) -> HttpResponse:
    key = key_with_secret(secret)
    # A key that can do more is refused too, so that nobody learns to put one into an address.
    if key is None or key.revoked_at or not key.is_customers:
        return _problem(request, "This address is wrong, or no longer works. Ask whoever sent it for a new one.", 404)
    note_use(key)
    tenant = Tenant.objects.get(pk=key.tenant_id or 0)
    try:
        return _earlier_month(request, tenant) if request.GET.get("month") else _this_month(request, tenant)
    except BadInput as error:
        return _problem(request, str(error), 400)


def customers_statement(request: HttpRequest, copy: CustomerStatement, **more: Any) -> HttpResponse:
    """The customer's copy as a page to print, or as CSV."""
    if request.GET.get("download"):
        return statement_csv(copy)
    context = {"statement": copy, "month": Period.parse_month(copy.month), **more}
    return render(request, "usage/customers/statement.html", context)


def _this_month(request: HttpRequest, tenant: Tenant) -> HttpResponse:
    month = Period.parse_month("thisMonth")
    copy, days = charges_so_far(tenant, month)
    return customers_statement(request, copy, is_overview=True, days=days, past=past_statements(tenant, month))


def _earlier_month(request: HttpRequest, tenant: Tenant) -> HttpResponse:
    month = Period.parse_month(request.GET["month"])
    statement = merged_statement(request.GET.get("formerly", ""), month, tenant) or statement_of(tenant, month)
    return customers_statement(request, customers_copy(statement), has_overview=True)


def _problem(request: HttpRequest, message: str, status: int) -> HttpResponse:
    return render(request, "usage/customers/page.html", {"problem": message}, status=status)
