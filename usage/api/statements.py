"""Tenants' statements, and the FOCUS export."""

from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView, ReportView
from usage.api.paging import Page
from usage.api.schema import PERIOD, TENANT, schema_of
from usage.billing.focus import FOCUS_COLUMNS, focus_rows
from usage.billing.statements.closing import close_month
from usage.billing.statements.customers_copy import (
    CUSTOMER,
    CustomerStatement,
    customers_copy,
    is_customers_view,
    statement_csv,
)
from usage.billing.statements.statement import (
    Statement,
    all_statements,
    merged_statement,
    month_warnings,
    statement_of,
)
from usage.period import Period
from usage.reports.downloads import csv_stream

_STATEMENT = "workspaces/<str:tenant>/statements/<str:month>"
_MONTH = OpenApiParameter("month", location=OpenApiParameter.PATH, description="A month, such as 2026-11.")
_VIEW = OpenApiParameter(
    "view",
    enum=[CUSTOMER],
    description="The customer's copy has charges only. A key with the scope charges gets no other.",
)


class StatementView(ApiView):
    read_permission = "usage.view_closedstatement"
    for_limited_logins = True
    for_customers = True

    @extend_schema(
        summary="A tenant's statement for a month",
        parameters=[_MONTH, OpenApiParameter("format", enum=["json", "csv"]), _VIEW],
        responses={200: {"anyOf": [schema_of(Statement), schema_of(CustomerStatement)]}, (200, "text/csv"): str},
    )
    def get(self, request: Request, tenant: str, month: str) -> HttpResponse:
        as_csv = self.wants_csv()
        period = Period.parse_month(month)
        merged = merged_statement(tenant, period, self.reach)
        statement = merged or statement_of(self.tenant(tenant), period, self.reach)
        for_customer = is_customers_view(self.param("view")) or getattr(request.auth, "is_customers", False)
        copy = customers_copy(statement) if for_customer else statement
        return statement_csv(copy) if as_csv else Response(copy)


class StatementsView(ApiView):
    read_permission = "usage.view_closedstatement"
    for_limited_logins = True

    @extend_schema(
        operation_id="statements_list",
        summary="Every tenant's statement for a month",
        description="Those that are closed or have something to charge, all on one page.",
        parameters=[OpenApiParameter("month", description="Such as 2026-11. The default is last month.")],
        responses={200: schema_of(Page[Statement])},
    )
    def get(self, request: Request) -> Response:
        month = Period.parse_month(self.param("month") or "lastMonth")
        self.warn(*month_warnings(month, self.reach))
        return Response(Page(all_statements(month, self.reach), None))


class CloseView(ApiView):
    write_permission = "usage.add_closedstatement"

    @extend_schema(
        summary="Close a tenant's month",
        description="It cannot be opened again. A statement that is closed already is given back as it is.",
        parameters=[_MONTH],
        request=None,
        responses={200: schema_of(Statement)},
    )
    def post(self, request: Request, tenant: str, month: str) -> Response:
        period = Period.parse_month(month)
        return Response(merged_statement(tenant, period) or close_month(self.tenant(tenant), period, self.caller))


class FocusView(ReportView):
    for_limited_logins = True

    @extend_schema(
        summary="The ledger as FOCUS 1.2",
        description="BilledCost is the ledger's cost and the fixed charges: after discounts, and before any markup.",
        parameters=[TENANT, *PERIOD],
        responses={(200, "text/csv"): str},
    )
    def get(self, request: Request) -> StreamingHttpResponse:
        period = self.period()
        rows = focus_rows(period, self.whose())
        return csv_stream(f"focus-{period.first}-{period.last}.csv", FOCUS_COLUMNS, rows)


urlpatterns = [
    path("statements", StatementsView.as_view()),
    path(_STATEMENT, StatementView.as_view()),
    path(f"{_STATEMENT}/close", CloseView.as_view()),
    path("reports/focus", FocusView.as_view(), name="api-focus"),
]
