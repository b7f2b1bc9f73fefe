from typing import Any

import django_filters
from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import OpenApiExample, OpenApiParameter, extend_schema
from rest_framework.exceptions import ValidationError
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import ApiView
from usage.api.call_shapes import SentCall, StoredCall, stored_call
from usage.api.errors import ErrorReply
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, TENANT, schema_of
from usage.api.wire import json_body
from usage.errors import BadInput
from usage.models import Call, Tenant
from usage.models.calls import Source, Status
from usage.models.keys import Scope
from usage.period import parse_bound
from usage.prices.names import tiers_by_name
from usage.prices.store import current_book
from usage.sources.ingest import IngestReply, ingest

EXAMPLE_CALL = {
    "id": "first-call",
    "tenant": "acme",
    "model": "claude-haiku-4-5",
    "skillId": "triage",
    "usage": {"inputTokens": 5400, "outputTokens": 120},
}
# The indexes on these lead with the tenant.
_LOOKED_UP_BY_TENANT = ("id", "runId", "caseId", "userId", "requestId")


class CallFilter(django_filters.FilterSet):
    id = django_filters.CharFilter(method="with_id")
    skillId = django_filters.CharFilter("skill_id")
    runId = django_filters.CharFilter("run_id")
    caseId = django_filters.CharFilter("case_id")
    userId = django_filters.CharFilter("user_id")
    requestId = django_filters.CharFilter("request_id")
    phase = django_filters.CharFilter()
    provider = django_filters.CharFilter(method="with_provider")
    model = django_filters.CharFilter()
    status = django_filters.ChoiceFilter(choices=Status.choices)
    source = django_filters.ChoiceFilter(choices=Source.choices)
    unpriced = django_filters.CharFilter(method="with_no_cost")

    def with_id(self, calls: QuerySet[Call], name: str, value: str) -> QuerySet[Call]:
        return calls.filter(source__in=Source.values, external_id=value)

    def with_provider(self, calls: QuerySet[Call], name: str, value: str) -> QuerySet[Call]:
        return calls.filter(provider__in={value, current_book().provider(value, "")})

    def with_no_cost(self, calls: QuerySet[Call], name: str, value: str) -> QuerySet[Call]:
        try:
            return calls.filter(cost_usd__isnull=values.boolean(value))
        except BadInput as error:
            raise error.within(name) from None


class CallsView(ApiView):
    write_scope = Scope.INGEST
    write_permission = "usage.add_call"

    @extend_schema(
        summary="List calls, newest first",
        parameters=[
            TENANT,
            *(OpenApiParameter(name) for name in CallFilter.base_filters),
            OpenApiParameter("from", description="A UTC day or a time. With no dates the list covers all time."),
            OpenApiParameter("to", description="A UTC day or a time, included."),
            *PAGING,
        ],
        responses={200: schema_of(Page[StoredCall])},
    )
    def get(self, request: Request) -> Response:
        return Response(page_of(request, self._chosen_calls(), ("-called_at", "-id"), _presented))

    @extend_schema(
        summary="Record one call, or an array of them",
        description="The valid ones are stored, and the reply lists the rest. The body may be gzipped.",
        request={"application/json": schema_of(SentCall | list[SentCall])},
        examples=[OpenApiExample("One call", EXAMPLE_CALL, request_only=True)],
        responses={200: schema_of(IngestReply), 400: {"anyOf": [schema_of(IngestReply), schema_of(ErrorReply)]}},
    )
    def post(self, request: Request) -> Response:
        body, bound = json_body(request), self.bound_tenant
        reply = ingest(body if isinstance(body, list) else [body], only_tenant=bound.slug if bound else None)
        return Response(reply, status=400 if reply.all_rejected else 200)

    def _chosen_calls(self) -> QuerySet[Call]:
        calls = Call.objects.defer("fragment").filter(**self._scope())
        if start := self.param("from"):
            calls = calls.filter(called_at__gte=parse_bound(start, "from"))
        if end := self.param("to"):
            calls = calls.filter(called_at__lt=parse_bound(end, "to", end=True))
        chosen = CallFilter(self.request.query_params, calls)
        if not chosen.is_valid():
            raise ValidationError(chosen.errors)
        return chosen.qs

    def _scope(self) -> dict[str, Any]:
        if self.bound_tenant:
            return {"tenant": self.chosen_tenant()}
        # As a filter, a tenant that has sent nothing yet has no calls, like any other value that matches none.
        tenants = Tenant.objects.filter(slug=slug) if (slug := self.param("tenant")) else Tenant.objects.all()
        if slug or any(map(self.param, _LOOKED_UP_BY_TENANT)):
            return {"tenant__in": list(tenants.values_list("id", flat=True))}
        return {}


def _presented(calls: list[Call]) -> list[StoredCall]:
    slugs = dict(Tenant.objects.filter(id__in={call.tenant_id for call in calls}).values_list("id", "slug"))
    tiers = tiers_by_name()
    return [stored_call(call, slugs[call.tenant_id], tiers.get((call.provider, call.model))) for call in calls]


urlpatterns = [path("calls", CallsView.as_view(), name="api-calls")]
