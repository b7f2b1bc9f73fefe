from typing import Any

from drf_spectacular.utils import OpenApiParameter, extend_schema, extend_schema_view
from rest_framework.request import Request
from rest_framework.response import Response

from backfill import jobs
from backfill.operations import COSTS, REPRICE, TOKEN_USAGE, Operation
from backfill.planning import is_large, preview
from backfill.scope import CallScope
from backfill.tally import OperationResult
from backfill.tasks import enqueue
from backfill.worker import run_to_end
from usage import values
from usage.api.base import ApiView
from usage.api.jobs import JobReply, accepted
from usage.api.schema import schema_of
from usage.errors import BadInput, shown

_COMMON = [
    OpenApiParameter("teamId", description="One tenant's slug. The default is all."),
    OpenApiParameter("tenant", description="Another name for teamId."),
    OpenApiParameter("dryRun", bool, default=True, description="Only false changes anything."),
    OpenApiParameter("background", bool, default=False, description="Answer 202 with a job, however few the calls."),
]
_NARROWING = [
    OpenApiParameter("model", description="Includes its dated names and aliases."),
    OpenApiParameter("from", description="The first day, or a time."),
    OpenApiParameter("to", description="The last day, or a time."),
]


class OperationView(ApiView):
    write_permission = "usage.change_price"
    operation: Operation
    parameters = _COMMON

    def post(self, request: Request) -> Response:
        self._refuse_what_is_unclear()
        slug = self.param("teamId") or self.param("tenant")
        scope = CallScope.parse(self.tenant(slug) if slug else None, *map(self.param, ("model", "from", "to")))
        dry_run = self._flag("dryRun") is not False
        if self._flag("background") or is_large(self.operation, scope):
            backfill = jobs.start(self.operation, scope, self.caller, dry_run=dry_run)
            enqueue(backfill)
            return accepted(backfill.job)
        if dry_run:
            return Response(preview(self.operation, scope))
        return Response(run_to_end(jobs.start(self.operation, scope, self.caller)))

    def _flag(self, name: str) -> bool | None:
        return values.optional(name, values.boolean, self.param(name))

    def _refuse_what_is_unclear(self) -> None:
        """Refuse unknown, conflicting or empty parameters: ignoring one would silently widen the scope."""
        known = [parameter.name for parameter in self.parameters]
        for name, given in self.request.query_params.lists():
            if name not in known:
                raise BadInput(f"{shown(name)} is not one of this route's parameters: {', '.join(known)}.")
            if len(set(given)) > 1:
                raise BadInput("is given twice, with different values", name)
            if not given[0].strip():
                raise BadInput("is empty; give it a value or leave it out", name)
        if len({self.param("teamId"), self.param("tenant")} - {None}) > 1:
            raise BadInput("differs from tenant, which is another name for it", "teamId")
        if self.request.stream and self.request.stream.read(100).strip() not in (b"", b"{}", b"null"):
            raise BadInput("This route takes its parameters in the URL's query, not in the body.")


def _described(operation: Operation, parameters: list[OpenApiParameter]) -> Any:
    replies = {200: schema_of(OperationResult), 202: schema_of(JobReply)}
    return extend_schema_view(
        post=extend_schema(
            summary=operation.title,
            description=f"{operation.description} A large scope answers 202, and the reply is then the job's `counts`.",
            parameters=parameters,
            request=None,
            responses=replies,
        )
    )


@_described(TOKEN_USAGE, _COMMON)
class TokenUsageView(OperationView):
    operation = TOKEN_USAGE


@_described(COSTS, _COMMON)
class CostsView(OperationView):
    operation = COSTS


@_described(REPRICE, _COMMON + _NARROWING)
class RepriceView(OperationView):
    operation = REPRICE
    parameters = _COMMON + _NARROWING
