from datetime import datetime

import django_filters
from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import OpenApiExample, OpenApiParameter, extend_schema
from msgspec import UNSET, UnsetType
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.access import Whose
from usage.api.base import ReportView
from usage.api.call_shapes import SentCall, StoredCall, stored_call
from usage.api.errors import ErrorReply
from usage.api.intake import IntakeView
from usage.api.paging import Page, limit_of, next_url, position_of
from usage.api.schema import FILTERS, PAGING, PERIOD, TENANT, schema_of
from usage.api.wire import json_body
from usage.days import day_of
from usage.errors import BadInput
from usage.ledger.changes import seen_until
from usage.models import Call, Tenant
from usage.models.calls import Source
from usage.models.tenants import find_tenant
from usage.period import Period, midnight, parse_bound
from usage.prices.names import tiers_by_name
from usage.reports.browsing import changed_calls, newest_calls
from usage.reports.cuts import pruning_warnings
from usage.reports.filters import DimensionFilters, model_warnings
from usage.reports.searches import Position, Search
from usage.sources.rest.ingest import IngestReply, ingest

EXAMPLE_CALL = {
    "id": "first-call",
    "tenant": "acme",
    "model": "claude-haiku-4-5",
    "skillId": "triage",
    "usage": {"inputTokens": 5400, "outputTokens": 120},
}


class CallFilter(DimensionFilters):
    id = django_filters.CharFilter(method="with_id")
    unpriced = django_filters.CharFilter(method="with_no_cost")

    def with_id(self, calls: QuerySet[Call], name: str, value: str) -> QuerySet[Call]:
        return calls.filter(source__in=Source.values, external_id=value)

    def with_provider(self, calls: QuerySet[Call], name: str, value: str) -> QuerySet[Call]:
        return self.filters["provider"].filter(calls, value)

    def with_no_cost(self, calls: QuerySet[Call], name: str, value: str) -> QuerySet[Call]:
        try:
            return calls.filter(cost_usd__isnull=values.boolean(value))
        except BadInput as error:
            raise error.within(name) from None


class CallsPage(Page[StoredCall]):
    next_updated_since: datetime | UnsetType = UNSET
    """With `updatedSince`: what to give it next time, once every page has been read."""


class CallsView(IntakeView, ReportView):
    source = Source.API
    for_limited_logins = True

    @extend_schema(
        summary="List calls, newest first",
        parameters=[
            TENANT,
            *(OpenApiParameter(name) for name in CallFilter.declared_filters),
            *FILTERS,
            PERIOD[0],
            OpenApiParameter("from", description="A day or a time. With no dates the list covers all time."),
            OpenApiParameter("to", description="A day or a time, included."),
            OpenApiParameter(
                "updatedSince", description="Calls stored or changed from this time on, oldest change first."
            ),
            *PAGING,
        ],
        responses={200: schema_of(CallsPage)},
    )
    def get(self, request: Request) -> Response:
        limit, filters = limit_of(request), CallFilter(request.query_params, Call.objects.all())
        if since := values.optional("updatedSince", values.moment, self.param("updatedSince")):
            return Response(self._changes(since, filters, limit))
        cursor = position_of(request, values.moment, values.count)
        search, calls = self._search(filters, Position(*cursor) if cursor else None), self._narrowed(filters)
        self.warn(*model_warnings(search.labels, self.reach), *pruning_warnings(search.period))
        ids, stopped_at = newest_calls(search, limit + 1, calls)
        found = list(Call.objects.filter(id__in=ids).defer("fragment").order_by("-called_at", "-id"))
        if len(found) > limit:
            stopped_at = Position(found[limit - 1].called_at, found[limit - 1].id)
        elif stopped_at:
            self.warn(f"This page looked back to {day_of(stopped_at.time)}. Follow next for older calls, or give from.")
        return Response(Page(_presented(found[:limit]), stopped_at and next_url(request, stopped_at)))

    @extend_schema(
        summary="Record one call, or an array of them",
        description="The valid ones are stored, and the reply lists the rest. The body may be gzipped.",
        request={"application/json": schema_of(SentCall | list[SentCall])},
        examples=[OpenApiExample("One call", EXAMPLE_CALL, request_only=True)],
        responses={200: schema_of(IngestReply), 400: {"anyOf": [schema_of(IngestReply), schema_of(ErrorReply)]}},
    )
    def post(self, request: Request) -> Response:
        body, bound = json_body(request), self.bound_tenant
        records = body if isinstance(body, list) else [body]
        reply = ingest(records, only_tenant=bound.slug if bound else None, user=self.bound_user)
        reply.warnings = self.for_this_caller(reply.warnings)
        self.note_rejections(reply)
        return Response(reply, status=400 if reply.all_rejected else 200)

    def _changes(self, since: datetime, filters: CallFilter, limit: int) -> CallsPage:
        """A call may commit behind the pages that have been read, so the first page settles from when to ask next."""
        cursor = position_of(self.request, values.moment, values.count, values.moment)
        time, call_id, ask_next = cursor or (since, 0, seen_until())
        found = changed_calls(self._search(filters), self._narrowed(filters), Position(time, call_id), limit + 1)
        page = CallsPage(_presented(found[:limit]), None, ask_next)
        for stored, call in zip(page.results, found, strict=False):
            stored.updated_at = call.updated_at
        if len(found) > limit:
            page.next = next_url(self.request, (found[limit - 1].updated_at, found[limit - 1].id, ask_next))
        return page

    def _search(self, filters: CallFilter, cursor: Position | None = None) -> Search:
        start, end = self._times()
        # The end of the period serves as a cursor too: the page starts after it, or after the request's cursor.
        places = [Position(end, 0)] if end else []
        if cursor:
            places.append(cursor)
        return Search(
            tenant=self._listed_tenant(),
            first=day_of(start) if start else None,
            labels=filters.chosen(),
            any_id=(self.param("id") or "").strip(),
            mark="unpriced" if self._unpriced() else "",
            after=min(places, default=None),
        )

    def _narrowed(self, filters: CallFilter) -> QuerySet[Call] | None:
        """The calls that pass the filters that are not dimensions. None if no such filter was given."""
        calls = everything = Call.objects.all()
        if call_id := self.param("id"):
            calls = filters.with_id(calls, "id", call_id.strip())
        if self._unpriced() is False:
            calls = filters.with_no_cost(calls, "unpriced", "false")
        start, _ = self._times()
        if start and start != midnight(day_of(start)):
            calls = calls.filter(called_at__gte=start)
        return None if calls is everything else calls

    def _unpriced(self) -> bool | None:
        return values.optional("unpriced", values.boolean, self.param("unpriced"))

    def _times(self) -> tuple[datetime | None, datetime | None]:
        first, last = self.param("from"), self.param("to")
        start = parse_bound(first, "from") if first else None
        end = parse_bound(last, "to", end=True) if last else None
        # With both dates the period is left unread, and so the reply says that it was ignored.
        if not (start and end) and (name := self.param("period")):
            first_day = str(day_of(start)) if start else None
            last_day = str(day_of(end - datetime.resolution)) if end else None
            days = Period.parse(name, first_day, last_day)
            return start or days.start, end or days.end
        return start, end

    def _listed_tenant(self) -> Whose:
        if self.reach.is_limited or not (slug := self.chosen_slug()):
            return self.whose()
        # As a filter, a tenant that has sent nothing yet has no calls, like any other value that matches none.
        return self.tenant(slug) if find_tenant(slug) else Tenant(id=0)


def _presented(calls: list[Call]) -> list[StoredCall]:
    slugs = dict(Tenant.objects.filter(id__in={call.tenant_id for call in calls}).values_list("id", "slug"))
    tiers = tiers_by_name()
    return [stored_call(call, slugs[call.tenant_id], tiers.get((call.provider, call.model))) for call in calls]


urlpatterns = [path("calls", CallsView.as_view(), name="api-calls")]
