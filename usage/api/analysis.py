"""Why spend changed, and how to spend less."""

from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import WORKSPACE, WorkspaceView
from usage.api.paging import limit_of
from usage.api.schema import PERIOD, schema_of
from usage.reports.cache import GROUPINGS, MOST_ROWS, CacheReport, cache_report
from usage.reports.cuts import pruning_warnings
from usage.reports.explain import Explanation, explain
from usage.reports.retries import Retries, retries
from usage.reports.what_if import WhatIf, what_if

_CACHE_LIMIT = OpenApiParameter("limit", int, description=f"The most skills or cases. The default is {MOST_ROWS}.")


class ExplainView(WorkspaceView):
    @extend_schema(
        summary="Why spend changed against the period before, and who caused it",
        parameters=PERIOD,
        responses={200: schema_of(Explanation)},
    )
    def get(self, request: Request, tenant: str) -> Response:
        return Response(explain(self.tenant(tenant), self.period()))


class CacheView(WorkspaceView):
    @extend_schema(
        summary="What caching saved",
        parameters=[OpenApiParameter("groupBy", enum=list(GROUPINGS)), _CACHE_LIMIT, *PERIOD],
        responses={200: schema_of(CacheReport)},
    )
    def get(self, request: Request, tenant: str) -> Response:
        limit = limit_of(request, MOST_ROWS, 100_000)
        return Response(cache_report(self.tenant(tenant), self.period(), self.param("groupBy") or "day", limit))


class RetriesView(WorkspaceView):
    @extend_schema(summary="What retries cost", parameters=PERIOD, responses={200: schema_of(Retries)})
    def get(self, request: Request, tenant: str) -> Response:
        return Response(retries(self.tenant(tenant), self.period()))


class WhatIfView(WorkspaceView):
    @extend_schema(
        summary="What the same calls would have cost on another model",
        parameters=[
            OpenApiParameter("model", required=True),
            OpenApiParameter("provider", description="Inferred from the model if absent."),
            OpenApiParameter("skillId"),
            OpenApiParameter("phase"),
            *PERIOD,
        ],
        responses={200: schema_of(WhatIf)},
    )
    def get(self, request: Request, tenant: str) -> Response:
        owner, model = self.tenant(tenant), values.required("model", values.name, self.param("model"))
        skill, phase, provider = map(self.param, ("skillId", "phase", "provider"))
        period = self.period()
        self.warn(*pruning_warnings(period))
        return Response(what_if(owner, period, model, skill, phase, provider or ""))


urlpatterns = [
    path(WORKSPACE + "explain", ExplainView.as_view()),
    path(WORKSPACE + "cache", CacheView.as_view()),
    path(WORKSPACE + "retries", RetriesView.as_view()),
    path(WORKSPACE + "what-if", WhatIfView.as_view()),
]
