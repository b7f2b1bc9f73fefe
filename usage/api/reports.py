"""What was spent: the summary, runs, cases and the spend report."""

from django.http import HttpResponse
from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import WORKSPACE, ApiView
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, PERIOD, TENANT, schema_of
from usage.errors import BadInput, shown
from usage.reports.cases import CaseCost, CaseReport, case_cost, case_rows, whole_case
from usage.reports.runs import RunReport, run_reports, runs_begun, whole_run
from usage.reports.spend import DIMENSIONS, Spend, parse_dimensions, spend
from usage.reports.summary import Summary, summary
from usage.spreadsheet import csv_response

_SKILL = OpenApiParameter("skillId")


class SummaryView(ApiView):
    @extend_schema(summary="A tenant's spend in a period", parameters=PERIOD, responses={200: schema_of(Summary)})
    def get(self, request: Request, tenant: str) -> Response:
        return Response(summary(self.tenant(tenant), self.period()))


class RunsView(ApiView):
    @extend_schema(
        operation_id="runs_list",
        summary="The runs that began in a period, newest first",
        parameters=[*PERIOD, _SKILL, *PAGING],
        responses={200: schema_of(Page[RunReport])},
    )
    def get(self, request: Request, tenant: str) -> Response:
        owner = self.tenant(tenant)
        runs = runs_begun(self.period(), owner)
        if skill := self.param("skillId"):
            runs = runs.filter(skill_id=skill)
        return Response(page_of(request, runs, ("-started_at", "-id"), lambda page: run_reports(owner, page)))


class RunView(ApiView):
    @extend_schema(summary="One run", parameters=[_SKILL], responses={200: schema_of(RunReport)})
    def get(self, request: Request, tenant: str, runId: str) -> Response:
        if report := whole_run(self.tenant(tenant), runId, self.param("skillId")):
            return Response(report)
        raise NotFound(f"There is no run {shown(runId)}.")


class CasesView(ApiView):
    @extend_schema(
        operation_id="cases_list",
        summary="What each case cost in a period, dearest first",
        parameters=[*PERIOD, *PAGING],
        responses={200: schema_of(Page[CaseCost])},
    )
    def get(self, request: Request, tenant: str) -> Response:
        rows = case_rows(self.tenant(tenant), self.period())
        return Response(page_of(request, rows, ("-cost", "case_id"), lambda page: list(map(case_cost, page))))


class CaseView(ApiView):
    @extend_schema(summary="One case, over its whole life", responses={200: schema_of(CaseReport)})
    def get(self, request: Request, tenant: str, caseId: str) -> Response:
        if report := whole_case(self.tenant(tenant), caseId):
            return Response(report)
        raise NotFound(f"There is no case {shown(caseId)}.")


class SpendView(ApiView):
    @extend_schema(
        summary="Spend, grouped as you choose",
        parameters=[
            OpenApiParameter(
                "groupBy", description=f"Any of {', '.join(DIMENSIONS)}, with commas. The default is day."
            ),
            OpenApiParameter("format", enum=["json", "csv"]),
            TENANT,
            *PERIOD,
        ],
        responses={200: schema_of(Spend), (200, "text/csv"): str},
    )
    def get(self, request: Request) -> HttpResponse:
        kind = self.param("format") or "json"
        if kind not in ("json", "csv"):
            raise BadInput(f"must be json or csv, not {shown(kind)}", "format")
        report = spend(self.period(), parse_dimensions(self.param("groupBy") or "day"), self.chosen_tenant())
        return csv_response("spend.csv", report.header, report.cells) if kind == "csv" else Response(report)


urlpatterns = [
    path(WORKSPACE + "summary", SummaryView.as_view()),
    path(WORKSPACE + "runs", RunsView.as_view()),
    path(WORKSPACE + "runs/<path:runId>", RunView.as_view()),
    path(WORKSPACE + "cases", CasesView.as_view()),
    path(WORKSPACE + "cases/<path:caseId>", CaseView.as_view()),
    path("reports/spend", SpendView.as_view()),
]
