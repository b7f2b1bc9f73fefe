from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Literal

from django.http import HttpResponse
from django.urls import path
from django.utils.decorators import method_decorator
from django.views.decorators.cache import never_cache
from drf_spectacular.utils import OpenApiExample, OpenApiParameter, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import ApiView
from usage.api.schema import schema_of
from usage.api.wire import json_object
from usage.budgets.estimates import DEFAULT_MAX_OUTPUT, estimate_from
from usage.budgets.replies import Admission, Refusal
from usage.budgets.reserving import DEFAULT_TTL, MAX_TTL, check, release, reserve
from usage.errors import BadInput, shown
from usage.ledger.dimensions import TAG_PREFIX
from usage.models.keys import KeyScope
from usage.models.tenants import DEFAULT_TENANT
from usage.replies import Reply


class SentReservation(Reply):
    """Give estimatedCostUsd, estimatedTokens, or model and inputTokens."""

    tenant: str | None = None
    ttl_seconds: int = DEFAULT_TTL.seconds
    estimated_cost_usd: Decimal | None = None
    estimated_tokens: int | None = None
    provider: str | None = None
    model: str | None = None
    service_tier: str | None = None
    input_tokens: int | None = None
    max_output_tokens: int = DEFAULT_MAX_OUTPUT
    user_id: str | None = None
    skill_id: str | None = None
    inference_region: str | None = None
    case_id: str | None = None
    run_id: str | None = None
    tags: dict[str, str] | None = None


class Checked(Reply):
    state: Literal["ok", "soft"]


_TENANT_FIELDS = ("tenant", "workspaceId", "teamId")
_KNOWN_FIELDS = frozenset({*SentReservation.__struct_encode_fields__, *_TENANT_FIELDS})
_CHECKED_FIELDS = sorted(_KNOWN_FIELDS - {"ttlSeconds", "tags"})
_MOST_IGNORED = 20


class _AskingView(ApiView):
    def _tenant_slug(self, sent: Mapping[str, object]) -> str:
        """The tenant is chosen as for a call: its alternative field names count only if nothing else gives it."""
        if bound := self.bound_tenant:
            return self.tenant(values.optional("tenant", values.tenant_slug, sent.get("tenant")) or bound.slug).slug
        for field in _TENANT_FIELDS:
            if slug := values.optional(field, values.tenant_slug, sent.get(field)):
                return slug
        return DEFAULT_TENANT

    def _user_and_skill(self, sent: Mapping[str, object]) -> tuple[str, str]:
        user_id = self.bound_user or values.optional("userId", values.name, sent.get("userId")) or ""
        return user_id, values.optional("skillId", values.name, sent.get("skillId")) or ""

    def _as_shown(self, refusal: Refusal) -> Refusal:
        return refusal.for_one_tenant() if self.bound_tenant else refusal


class ReservationsView(_AskingView):
    write_scope = KeyScope.INGEST
    write_permission = "usage.add_reservation"

    @extend_schema(
        summary="Reserve budget for a call",
        description="It is held until a call names it in `reservationId`, or it is released, or it expires.",
        request={"application/json": schema_of(SentReservation)},
        examples=[OpenApiExample("In dollars", {"tenant": "acme", "estimatedCostUsd": 0.03}, request_only=True)],
        responses={201: schema_of(Admission), 402: schema_of(Refusal)},
    )
    def post(self, request: Request) -> Response:
        sent = json_object(request)
        slug = self._tenant_slug(sent)
        ttl = values.optional("ttlSeconds", _ttl, sent.get("ttlSeconds")) or DEFAULT_TTL
        outcome = reserve(slug, estimate_from(sent, slug), ttl, *self._user_and_skill(sent), sent)
        if isinstance(outcome, Refusal):
            return Response(self._as_shown(outcome), status=402)
        outcome.warnings = self.for_this_caller(outcome.warnings)
        if ignored := sorted(sent.keys() - _KNOWN_FIELDS)[:_MOST_IGNORED]:
            outcome.warnings.append(f"These fields were ignored: {', '.join(map(shown, ignored))}.")
        return Response(outcome, status=201)


class CheckView(_AskingView):
    read_scope = KeyScope.INGEST
    read_permission = "usage.view_budget"

    @extend_schema(
        summary="Ask whether a call would be admitted, and hold nothing",
        description="It takes the fields of a reservation. With no estimate, any room that is left is enough.",
        parameters=[
            *map(OpenApiParameter, _CHECKED_FIELDS),
            OpenApiParameter(f"{TAG_PREFIX}KEY", description="A tag's value, as in tag:team=search."),
            OpenApiParameter(
                "format", enum=["json", "text"], description="As text, the reply is for a person to read."
            ),
        ],
        responses={
            200: schema_of(Checked),
            402: schema_of(Refusal),
            (200, "text/plain"): str,
            (402, "text/plain"): str,
        },
    )
    @method_decorator(never_cache)
    def get(self, request: Request) -> Response | HttpResponse:
        sent: dict[str, object] = {field: self.param(field) for field in _CHECKED_FIELDS}
        tags = [name for name in request.query_params if name.startswith(TAG_PREFIX)]
        sent["tags"] = {name.removeprefix(TAG_PREFIX): self.param(name) for name in tags}
        slug, as_text = self._tenant_slug(sent), self.param("format") == "text"
        outcome = check(slug, estimate_from(sent, slug, required=False), *self._user_and_skill(sent), sent)
        if isinstance(outcome, Refusal):
            refusal = self._as_shown(outcome)
            return _text(refusal.in_words(), 402) if as_text else Response(refusal, status=402)
        self.warn(*outcome.warnings)
        return _text(outcome.state, 200) if as_text else Response(Checked(outcome.state))


def _text(words: str, status: int) -> HttpResponse:
    return HttpResponse(f"{words}\n", "text/plain; charset=utf-8", status)


class ReservationView(ApiView):
    write_scope = KeyScope.INGEST
    write_permission = "usage.delete_reservation"

    @extend_schema(summary="Release a reservation whose call was not made", responses={204: None})
    def delete(self, request: Request, id: str) -> Response:
        if not release(id, self.bound_tenant, self.bound_user):
            raise NotFound(f"There is no reservation {shown(id)}. It may have been settled, released or expired.")
        return Response(status=204)


def _ttl(value: object) -> timedelta:
    seconds = values.number(value)
    if not Decimal("0.001") <= seconds <= MAX_TTL.total_seconds():
        raise BadInput(f"must be above 0 and at most {MAX_TTL.total_seconds():,.0f}, not {shown(value)}")
    return timedelta(seconds=float(seconds))


urlpatterns = [
    path("budgets/check", CheckView.as_view(), name="api-budget-check"),
    path("reservations", ReservationsView.as_view(), name="api-reservations"),
    path("reservations/<str:id>", ReservationView.as_view(), name="api-reservation"),
]
