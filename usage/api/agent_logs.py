from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView
from usage.api.errors import ErrorReply
from usage.api.schema import schema_of
from usage.api.wire import json_body
from usage.models.keys import KeyScope
from usage.sources.agents.receiving import ingest_logged_calls
from usage.sources.agents.records import SOURCES
from usage.sources.files.formats.session_logs import LogReply

_CALL = {
    "type": "object",
    "title": "LoggedCall",
    "description": "A call's fields, with its source and what else the log's reader knows of it.",
    "required": ["id", "source", "calledAt"],
    "properties": {"id": {"type": "string"}, "source": {"enum": list(SOURCES)}, "calledAt": {"type": "string"}},
}


class AgentLogsView(ApiView):
    write_scope = KeyScope.INGEST
    write_permission = "usage.add_call"

    @extend_schema(
        summary="Record the calls that `import_usage --server` has read from coding agents' logs",
        description="The valid ones are priced and stored, and the reply lists the rest. The body may be gzipped.",
        request={"application/json": {"type": "array", "items": _CALL}},
        responses={200: schema_of(LogReply), 400: {"anyOf": [schema_of(LogReply), schema_of(ErrorReply)]}},
    )
    def post(self, request: Request) -> Response:
        body, bound = json_body(request), self.bound_tenant
        records = body if isinstance(body, list) else [body]
        reply = ingest_logged_calls(records, bound.slug if bound else "", self.bound_user)
        reply.warnings = self.for_this_caller(reply.warnings)
        return Response(reply, status=400 if reply.all_rejected else 200)


urlpatterns = [path("ingest/agent-logs", AgentLogsView.as_view(), name="api-agent-logs")]
