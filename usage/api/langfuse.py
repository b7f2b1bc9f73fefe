from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView
from usage.api.jobs import JobReply, accepted
from usage.api.schema import schema_of
from usage.sources.langfuse.jobs import parse_range
from usage.sources.langfuse.projects import chosen_projects
from usage.sources.langfuse.tasks import request_sync

_PROJECT = OpenApiParameter("project", description="One project's name. The default is all that are on the schedule.")
_QUEUED = {202: schema_of(JobReply)}


class SyncView(ApiView):
    write_permission = "usage.change_langfuseproject"

    @extend_schema(summary="Sync Langfuse now", parameters=[_PROJECT], request=None, responses=_QUEUED)
    def post(self, request: Request) -> Response:
        return accepted(request_sync(chosen_projects(self.param("project")), self.caller))


class BackfillView(ApiView):
    write_permission = "usage.change_langfuseproject"

    @extend_schema(
        summary="Sync a range of Langfuse's history",
        parameters=[
            OpenApiParameter("from", description="The first day, or a time. The default is 30 days before `to`."),
            OpenApiParameter("to", description="The last day, or a time. The default is now."),
            _PROJECT,
        ],
        request=None,
        responses=_QUEUED,
    )
    def post(self, request: Request) -> Response:
        period = parse_range(self.param("from"), self.param("to"))
        return accepted(request_sync(chosen_projects(self.param("project")), self.caller, period))


urlpatterns = [
    path("v1/internal/sync/langfuse-usage", SyncView.as_view(), name="api-langfuse-sync"),
    path("v1/internal/sync/langfuse-usage/backfill", BackfillView.as_view(), name="api-langfuse-backfill"),
]
