"""Why a skill is expensive, and which runs stand out."""

from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import WORKSPACE, WorkspaceView
from usage.api.paging import page_of
from usage.api.schema import PAGING, PERIOD, schema_of
from usage.diagnostics.anomalies import NEWEST_FIRST, REASONS, Anomaly, AnomalySearch
from usage.diagnostics.skill import SkillReport, skill_report
from usage.errors import shown
from usage.ledger.horizon import missing_calls_warning
from usage.models import Run
from usage.replies import NONE_KEY, Reply
from usage.reports.cuts import pruning_warnings

ANOMALIES_A_PAGE = 20


class Anomalies(Reply):
    anomalies: list[Anomaly]
    next: str | None
    """The URL of the next page."""


def _stored(skill: str) -> str:
    return "" if skill == NONE_KEY else skill


class SkillView(WorkspaceView):
    @extend_schema(
        summary="A skill's last 10 runs in a period, and recommendations",
        parameters=PERIOD,
        responses={200: schema_of(SkillReport)},
    )
    def get(self, request: Request, tenant: str, skillId: str) -> Response:
        owner, skill = self.tenant(tenant), _stored(skillId)
        report = skill_report(owner, skill, self.period())
        self.warn(*pruning_warnings(self.period()))
        if report.last_runs or Run.objects.filter(tenant=owner, skill_id=skill).exists():
            return Response(report)
        raise NotFound(f"There is no skill {shown(skillId)}. {missing_calls_warning()}".strip())


class AnomaliesView(WorkspaceView):
    @extend_schema(
        summary="The runs that pass a threshold or are far above their skill's mean, newest first",
        parameters=[*PERIOD, OpenApiParameter("reason", enum=list(REASONS)), OpenApiParameter("skillId"), *PAGING],
        responses={200: schema_of(Anomalies)},
    )
    def get(self, request: Request, tenant: str) -> Response:
        skill = self.param("skillId")
        search = AnomalySearch(self.tenant(tenant), self.period(), self.param("reason"), skill and _stored(skill))
        page = page_of(request, search.runs, NEWEST_FIRST, search.describe, ANOMALIES_A_PAGE)
        self.warn(*pruning_warnings(self.period()))
        return Response(Anomalies(page.results, page.next))


urlpatterns = [
    path(WORKSPACE + "skill/<path:skillId>", SkillView.as_view()),
    path(WORKSPACE + "anomalies", AnomaliesView.as_view()),
]
