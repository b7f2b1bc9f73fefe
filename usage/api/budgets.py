from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Literal

from django.db import transaction
from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import OpenApiExample, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import ApiView
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, TENANT, schema_of
from usage.api.wire import json_body
from usage.budgets.editing import FIELDS, delete_budget, save_budget
from usage.budgets.estimates import DEFAULT_MAX_OUTPUT, estimate_from
from usage.budgets.reserving import DEFAULT_TTL, MAX_TTL, Admission, Refusal, release, reserve
from usage.budgets.standings import Standing, standings_of
from usage.errors import BadInput, shown
from usage.models import Budget, Tenant
from usage.models.keys import Scope
from usage.models.tenants import DEFAULT_TENANT
from usage.period import midnight, today
from usage.replies import Reply


class SentBudget(Reply):
    tenant: str | None = None
    period: Literal["day", "month"] = "month"
    unit: Literal["usd", "tokens"] = "usd"
    soft_limit: Decimal | None = None
    hard_limit: Decimal | None = None
    refuse_unpriced: bool = False


class StoredBudget(Reply):
    """A default budget has figures only when it is read for one tenant."""

    id: int
    tenant: str | None
    period: str
    unit: str
    soft_limit: Decimal | None
    hard_limit: Decimal | None
    refuse_unpriced: bool
    used: Decimal | None
    held: Decimal | None
    unpriced_calls: int | None
    runs_out_at: datetime | None
    resets_at: datetime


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


_SENT_BUDGET = {"application/json": schema_of(SentBudget)}
_READ_ONLY = set(StoredBudget.__struct_encode_fields__) - set(FIELDS)


class BudgetsView(ApiView):
    read_permission = "usage.view_budget"
    write_permission = "usage.add_budget"

    @extend_schema(
        operation_id="budgets_list",
        summary="List budgets",
        description="For one tenant: those that apply to it, which are the defaults if it has none of its own.",
        parameters=[TENANT, *PAGING],
        responses={200: schema_of(Page[StoredBudget])},
    )
    def get(self, request: Request) -> Response:
        tenant = self.chosen_tenant()
        return Response(page_of(request, _budgets_of(tenant), ("id",), lambda found: _presented(found, tenant)))

    @extend_schema(
        summary="Add a budget",
        description="With no tenant it is a default, for each tenant that has no budget of its own.",
        request=_SENT_BUDGET,
        examples=[OpenApiExample("Monthly", {"tenant": "acme", "softLimit": 80, "hardLimit": 100}, request_only=True)],
        responses={201: schema_of(StoredBudget)},
    )
    def post(self, request: Request) -> Response:
        budget = Budget()
        save_budget(budget, _sent_terms(request), self.caller)
        return Response(_presented([budget])[0], status=201)


class BudgetView(ApiView):
    read_permission = "usage.view_budget"

    @property
    def write_permission(self) -> str:  # type: ignore[override]
        return "usage.delete_budget" if self.request.method == "DELETE" else "usage.change_budget"

    @extend_schema(summary="Read a budget", responses={200: schema_of(StoredBudget)})
    def get(self, request: Request, id: int) -> Response:
        return Response(_presented([_found(_budgets_of(self.bound_tenant), id)], self.bound_tenant)[0])

    @extend_schema(summary="Change a budget", request=_SENT_BUDGET, responses={200: schema_of(StoredBudget)})
    def patch(self, request: Request, id: int) -> Response:
        terms = _sent_terms(request)
        with transaction.atomic():
            budget = _found(Budget.objects.select_for_update(), id)
            save_budget(budget, terms, self.caller)
        return Response(_presented([budget])[0])

    @extend_schema(summary="Delete a budget", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        delete_budget(_found(Budget.objects.all(), id), self.caller)
        return Response(status=204)


class ReservationsView(ApiView):
    write_scope = Scope.INGEST
    write_permission = "usage.add_reservation"

    @extend_schema(
        summary="Reserve budget for a call",
        description="It is held until a call names it in `reservationId`, or it is released, or it expires.",
        request={"application/json": schema_of(SentReservation)},
        examples=[OpenApiExample("In dollars", {"tenant": "acme", "estimatedCostUsd": 0.03}, request_only=True)],
        responses={201: schema_of(Admission), 402: schema_of(Refusal)},
    )
    def post(self, request: Request) -> Response:
        sent = _sent_object(request)
        slug = values.optional("tenant", values.tenant_slug, sent.get("tenant"))
        if self.bound_tenant:
            slug = self.tenant(slug or self.bound_tenant.slug).slug
        slug = slug or DEFAULT_TENANT
        ttl = values.optional("ttlSeconds", _ttl, sent.get("ttlSeconds")) or DEFAULT_TTL
        outcome = reserve(slug, estimate_from(sent, slug), ttl)
        return Response(outcome, status=201 if isinstance(outcome, Admission) else 402)


class ReservationView(ApiView):
    write_scope = Scope.INGEST
    write_permission = "usage.delete_reservation"

    @extend_schema(summary="Release a reservation whose call was not made", responses={204: None})
    def delete(self, request: Request, id: str) -> Response:
        if not release(id, self.bound_tenant):
            raise NotFound(f"There is no reservation {shown(id)}. It may have been settled, released or expired.")
        return Response(status=204)


def _sent_object(request: Request) -> dict[str, Any]:
    body = json_body(request)
    if not isinstance(body, dict):
        raise BadInput(f"The body must be a JSON object, not {shown(body)}.")
    return body


def _sent_terms(request: Request) -> dict[str, Any]:
    """A budget that was read can be sent back."""
    return {name: value for name, value in _sent_object(request).items() if name not in _READ_ONLY}


def _ttl(value: object) -> timedelta:
    seconds = values.number(value)
    if not Decimal("0.001") <= seconds <= MAX_TTL.total_seconds():
        raise BadInput(f"must be above 0 and at most {MAX_TTL.total_seconds():,.0f}, not {shown(value)}")
    return timedelta(seconds=float(seconds))


def _budgets_of(tenant: Tenant | None) -> QuerySet[Budget]:
    budgets = Budget.objects.select_related("tenant")
    return budgets.filter(tenant=tenant if tenant.budgets.exists() else None) if tenant else budgets


def _found(budgets: QuerySet[Budget], id: int) -> Budget:
    if budget := budgets.filter(id=id).first():
        return budget
    raise NotFound(f"There is no budget {shown(id)}.")


def _presented(budgets: list[Budget], tenant: Tenant | None = None) -> list[StoredBudget]:
    tenant_ids = {tenant.id} if tenant else {budget.tenant_id for budget in budgets if budget.tenant_id}
    by_budget = {standing.budget.id: standing for standing in standings_of(tenant_ids)}
    return [_stored(budget, by_budget.get(budget.id)) for budget in budgets]


def _stored(budget: Budget, standing: Standing | None) -> StoredBudget:
    return StoredBudget(
        id=budget.id,
        tenant=budget.tenant.slug if budget.tenant else None,
        period=budget.period,
        unit=budget.unit,
        soft_limit=budget.soft_limit,
        hard_limit=budget.hard_limit,
        refuse_unpriced=budget.refuse_unpriced,
        used=standing.used if standing else None,
        held=standing.held if standing else None,
        unpriced_calls=standing.unpriced_calls if standing else None,
        runs_out_at=standing.runs_out_at if standing else None,
        resets_at=midnight(budget.span(today())[1]),
    )


urlpatterns = [
    path("budgets", BudgetsView.as_view(), name="api-budgets"),
    path("budgets/<int:id>", BudgetView.as_view(), name="api-budget"),
    path("reservations", ReservationsView.as_view(), name="api-reservations"),
    path("reservations/<str:id>", ReservationView.as_view(), name="api-reservation"),
]
