"""What was spent: the summary, runs, cases and the spend report."""

from django.http import HttpResponse
from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import WORKSPACE, ReportView, WorkspaceView
from usage.api.paging import Page, limit_of, next_url, page_of, position_of
from usage.api.schema import FILTERS, PAGING, PERIOD, TENANT, schema_of
from usage.billing.forecast import PeriodForecast, forecast_of
from usage.currencies import currency_code
from usage.errors import BadInput, shown
from usage.ledger.dimensions import GROUPINGS
from usage.ledger.horizon import missing_calls_warning
from usage.period import Period
from usage.reports.cases import CaseCost, CaseReport, case_cost, cases_by_cost, cases_by_id, whole_case
from usage.reports.cuts import lifelong_warnings, pruning_warnings
from usage.reports.downloads import csv_response
from usage.reports.filters import parse_filters, period_of
from usage.reports.runs import RunReport, run_reports, runs_begun, whole_run
from usage.reports.spend import MOST_ROWS, Spend, parse_dimensions, spend
from usage.reports.summary import Summary, summary

_SKILL = OpenApiParameter("skillId")
_CASE_ORDER = OpenApiParameter(
    "order",
    enum=["cost", "id"],
    description="cost, the default, has the most expensive first. id gives every case once while calls arrive.",
)


class SummaryView(WorkspaceView):
    @extend_schema(summary="A tenant's spend in a period", parameters=PERIOD, responses={200: schema_of(Summary)})
    def get(self, request: Request, tenant: str) -> Response:
        return Response(summary(self.tenant(tenant), self.period()))


class RunsView(WorkspaceView):
    @extend_schema(
        operation_id="runs_list",
        summary="The runs that began in a period, newest first",
        parameters=[*PERIOD, _SKILL, *PAGING],
        responses={200: schema_of(Page[RunReport])},
    )
    def get(self, request: Request, tenant: str) -> Response:
        owner, period = self.tenant(tenant), self.period()
        self.warn(*pruning_warnings(period))
        runs = runs_begun(period, owner)
        if skill := self.param("skillId"):
            runs = runs.filter(skill_id=skill)
        return Response(page_of(request, runs, ("-started_at", "-id"), lambda page: run_reports(owner, page)))


class RunView(WorkspaceView):
    @extend_schema(summary="One run", parameters=[_SKILL], responses={200: schema_of(RunReport)})
    def get(self, request: Request, tenant: str, runId: str) -> Response:
        if report := whole_run(self.tenant(tenant), runId, self.param("skillId")):
            self.warn(*lifelong_warnings(report.timestamp))
            return Response(report)
        raise NotFound(f"There is no run {shown(runId)}. {missing_calls_warning()}".strip())


class CasesView(WorkspaceView):
    @extend_schema(
        operation_id="cases_list",
        summary="What each case cost in a period",
        parameters=[*PERIOD, _CASE_ORDER, *PAGING],
        responses={200: schema_of(Page[CaseCost])},
    )
    def get(self, request: Request, tenant: str) -> Response:
        owner, period, limit = self.tenant(tenant), self.period(), limit_of(request)
        order = self.param("order") or "cost"
        if order == "cost":
            keys = ["cost", "case_id"]
            rows = cases_by_cost(owner, period, position_of(request, values.number, str), limit + 1)
        elif order == "id":
            keys, after = ["case_id"], position_of(request, str)
            rows = cases_by_id(owner, period, after[0] if after else None, limit + 1)
        else:
            raise BadInput(f"must be cost or id, not {shown(order)}", "order")
        self.warn(*pruning_warnings(period))
        following = next_url(request, [rows[limit - 1][key] for key in keys]) if len(rows) > limit else None
        return Response(Page(list(map(case_cost, rows[:limit])), following))


class CaseView(WorkspaceView):
    @extend_schema(summary="One case, over its whole life", responses={200: schema_of(CaseReport)})
    def get(self, request: Request, tenant: str, caseId: str) -> Response:
        if report := whole_case(self.tenant(tenant), caseId):
            self.warn(*lifelong_warnings(report.first_call_at))
            return Response(report)
        raise NotFound(f"There is no case {shown(caseId)}. {missing_calls_warning()}".strip())


class SpendView(ReportView):
    for_limited_logins = True

    @extend_schema(
        summary="Spend, grouped and filtered as you choose",
        parameters=[
            OpenApiParameter("groupBy", description=f"Any of {GROUPINGS}, with commas. The default is day."),
            OpenApiParameter("limit", int, description="So many of the most expensive rows, and the others as rest."),
            OpenApiParameter("format", enum=["json", "csv"]),
            OpenApiParameter("currency", description="Such as EUR. Rows and totals then also have `cost`."),
            TENANT,
            *PERIOD,
            *FILTERS,
        ],
        responses={200: schema_of(Spend), (200, "text/csv"): str},
    )
    def get(self, request: Request) -> HttpResponse:
        as_csv = self.wants_csv()
        group_by, filters = parse_dimensions(self.param("groupBy") or "day"), parse_filters(request.query_params)
        limit = limit_of(request, most=MOST_ROWS) if self.param("limit") else None
        period, tenant = self.period(), self.whose()
        if not any(map(self.param, ("period", "from", "to"))):
            period = period_of(filters) or period
        report = spend(
            period, group_by, tenant, filters, limit, values.optional("currency", currency_code, self.param("currency"))
        )
        if as_csv:
            self.warn(*report.warnings)
            return csv_response(f"spend_{period.first}_{period.last}.csv", report.header, report.cells)
        return Response(report.for_json())


class ForecastView(ReportView):
    for_limited_logins = True

    @extend_schema(
        summary="What a period that is under way will cost",
        parameters=[TENANT, OpenApiParameter("period", description="thisMonth, the default, thisQuarter or thisYear.")],
        responses={200: schema_of(PeriodForecast)},
    )
    def get(self, request: Request) -> Response:
        period = Period.parse(self.param("period") or "thisMonth", self.param("from"), self.param("to"))
        return Response(forecast_of(self.whose(), period))


urlpatterns = [
    path("reports/forecast", ForecastView.as_view()),
    path(WORKSPACE + "summary", SummaryView.as_view()),
    path(WORKSPACE + "runs", RunsView.as_view()),
    path(WORKSPACE + "runs/<path:runId>", RunView.as_view()),
    path(WORKSPACE + "cases", CasesView.as_view()),
    path(WORKSPACE + "cases/<path:caseId>", CaseView.as_view()),
    path("reports/spend", SpendView.as_view(), name="api-spend"),
]
