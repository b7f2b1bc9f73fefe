from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal

from django.db import transaction
from django.urls import path
from django.utils import timezone
from drf_spectacular.utils import OpenApiExample, extend_schema
from msgspec import UNSET, UnsetType
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage.access import EVERY_TENANT, Reach, rows_of
from usage.api.base import ApiView, stored_row
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, TENANT, schema_of
from usage.api.wire import json_object
from usage.budgets.asks import tenants_that_asked
from usage.budgets.defaults import budgets_in_force, warnings_about
from usage.budgets.editing import FIELDS, delete_budget, save_budget
from usage.budgets.labels import WithLabel, show_label
from usage.budgets.overview import standings_by_budget
from usage.budgets.rights import budgets_within, check_own
from usage.budgets.standings import Standing, resets_at
from usage.budgets.top_ups import remove_top_up, top_up, top_up_warnings
from usage.errors import shown
from usage.models import Budget, Tenant, TopUp
from usage.period import today


class SentBudget(WithLabel):
    """Give one of `tenant`, `costCenter` and `shared`, or none for a default. Give one label at most, or * for each."""

    tenant: str | None = None
    period: Literal["day", "week", "month", "quarter", "year", "total"] = "month"
    unit: str = "usd"
    """`usd`, `tokens`, or another currency in lower case, such as `eur`."""
    soft_limit: Decimal | None = None
    hard_limit: Decimal | None = None
    refuse_unpriced: bool = False
    user_id: str | None = None
    skill_id: str | None = None
    shared: bool = False
    cost_center: str | None = None
    starts_on: date | None = None
    keeps_defaults: bool = False


class NearTheLimit(WithLabel):
    used: Decimal
    held: Decimal
    top_up: Decimal
    user_id: str | UnsetType = UNSET
    skill_id: str | UnsetType = UNSET
    refused_at: datetime | UnsetType = UNSET


class StoredBudget(WithLabel):
    """A default budget has figures only when read for one tenant. One for each name shows the nearest to the limit."""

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
    resets_at: datetime | None
    user_id: str | UnsetType = UNSET
    skill_id: str | UnsetType = UNSET
    top_up: Decimal | UnsetType = UNSET
    nearest: list[NearTheLimit] | UnsetType = UNSET
    warnings: list[str] | UnsetType = UNSET
    shared: bool = False
    cost_center: str | None = None
    starts_on: date | None = None
    enforced: bool = False
    keeps_defaults: bool | UnsetType = UNSET


class SentTopUp(WithLabel):
    """A default budget needs `tenant`. Under a budget for each name, its label, such as `userId`, picks one."""

    amount: Decimal
    tenant: str | None = None
    user_id: str | None = None
    skill_id: str | None = None


class StoredTopUp(WithLabel):
    id: int
    budget_id: int
    tenant: str | None
    user_id: str | None
    skill_id: str | None
    amount: Decimal
    unit: str
    expires_at: datetime | None
    created_at: datetime
    created_by: str
    warnings: list[str] | UnsetType = UNSET


MOST_NEAREST = 10
_SENT_BUDGET = {"application/json": schema_of(SentBudget)}
_READ_ONLY = set(StoredBudget.__struct_encode_fields__) - set(FIELDS)


class BudgetsView(ApiView):
    read_permission = "usage.view_budget"
    write_permission = "usage.add_budget"
    for_limited_logins = True

    @extend_schema(
        operation_id="budgets_list",
        summary="List budgets",
        description="For one tenant: those that apply to it, which are the defaults if it has none of its own. "
        "A key that is bound to a tenant is not shown the budgets that tenants share.",
        parameters=[TENANT, *PAGING],
        responses={200: schema_of(Page[StoredBudget])},
    )
    def get(self, request: Request) -> Response:
        tenant = self.chosen_tenant()
        budgets = budgets_within(self.reach).select_related("tenant")
        if tenant:
            budgets &= budgets_in_force(tenant)
        return Response(page_of(request, budgets, ("id",), lambda found: _presented(found, tenant, self.reach)))

    @extend_schema(
        summary="Add a budget",
        description="With no tenant, cost centre or `shared` it is a default, for each tenant with none of its own. "
        "If the very same budget is there already, the reply is that one.",
        request=_SENT_BUDGET,
        examples=[OpenApiExample("Monthly", {"tenant": "acme", "softLimit": 80, "hardLimit": 100}, request_only=True)],
        responses={201: schema_of(StoredBudget)},
    )
    def post(self, request: Request) -> Response:
        budget = Budget()
        save_budget(budget, _sent_terms(request), self.caller, self.reach)
        return Response(_saved(budget), status=201)


class _OneBudgetView(ApiView):
    read_permission = "usage.view_budget"
    for_limited_logins = True

    def budget(self, id: int) -> Budget:
        return stored_row(budgets_within(self.reach), id)

    def own_budget(self, id: int) -> Budget:
        """The budget, if the caller may change it."""
        budget = self.budget(id)
        check_own(budget, self.reach)
        return budget


class BudgetView(_OneBudgetView):
    @property
    def write_permission(self) -> str:  # type: ignore[override]
        return "usage.delete_budget" if self.request.method == "DELETE" else "usage.change_budget"

    @extend_schema(summary="Read a budget", responses={200: schema_of(StoredBudget)})
    def get(self, request: Request, id: int) -> Response:
        return Response(_presented([self.budget(id)], self.bound_tenant, self.reach)[0])

    @extend_schema(summary="Change a budget", request=_SENT_BUDGET, responses={200: schema_of(StoredBudget)})
    def patch(self, request: Request, id: int) -> Response:
        terms = _sent_terms(request)
        with transaction.atomic():
            budget = stored_row(budgets_within(self.reach).select_for_update(), id)
            check_own(budget, self.reach)
            save_budget(budget, terms, self.caller, self.reach)
        return Response(_saved(budget))

    @extend_schema(summary="Delete a budget", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        delete_budget(self.own_budget(id), self.caller)
        return Response(status=204)


class TopUpsView(_OneBudgetView):
    write_permission = "usage.change_budget"

    @extend_schema(summary="List a budget's top-ups", parameters=PAGING, responses={200: schema_of(Page[StoredTopUp])})
    def get(self, request: Request, id: int) -> Response:
        top_ups = rows_of(self.budget(id).top_ups.select_related("tenant"), self.reach)
        return Response(page_of(request, top_ups, ("-id",), lambda found: list(map(_stored_top_up, found))))

    @extend_schema(
        summary="Raise a budget's limits until the period ends",
        request={"application/json": schema_of(SentTopUp)},
        examples=[OpenApiExample("Twenty dollars", {"amount": 20}, request_only=True)],
        responses={201: schema_of(StoredTopUp)},
    )
    def post(self, request: Request, id: int) -> Response:
        added = top_up(self.own_budget(id), json_object(request), self.caller)
        stored = _stored_top_up(added)
        stored.warnings = top_up_warnings(added) or UNSET
        return Response(stored, status=201)


class TopUpView(_OneBudgetView):
    write_permission = "usage.change_budget"

    @extend_schema(summary="Take a top-up back", responses={204: None})
    def delete(self, request: Request, id: int, top_up_id: int) -> Response:
        found = self.own_budget(id).top_ups.filter(id=top_up_id).first()
        if found is None:
            raise NotFound(f"Budget {id} has no top-up {shown(top_up_id)}.")
        remove_top_up(found)
        return Response(status=204)


def _sent_terms(request: Request) -> dict[str, Any]:
    """Read-only fields are dropped, so that a budget that was read can be sent back."""
    return {name: value for name, value in json_object(request).items() if name not in _READ_ONLY}


def _presented(budgets: list[Budget], tenant: Tenant | None = None, reach: Reach = EVERY_TENANT) -> list[StoredBudget]:
    with_figures = [budget for budget in budgets if tenant or not budget.is_default]
    standings = standings_by_budget(with_figures, MOST_NEAREST, tenant)
    # A standing says by itself whether it is enforced.
    asked = tenants_that_asked([budget.pk for budget in budgets if not standings[budget.pk]], timezone.now())
    enforced = {budget_id for budget_id, tenant_ids in asked.items() if any(each in reach for each in tenant_ids)}
    return [_with_figures(_stored(budget, budget.pk in enforced), standings[budget.pk]) for budget in budgets]


def _saved(budget: Budget) -> StoredBudget:
    [stored] = _presented([budget])
    stored.warnings = [*(stored.warnings or ()), *warnings_about(budget)] or UNSET
    return stored


def _stored(budget: Budget, enforced: bool) -> StoredBudget:
    stored = StoredBudget(
        id=budget.id,
        tenant=budget.tenant.slug if budget.tenant else None,
        period=budget.period,
        unit=budget.unit,
        soft_limit=budget.soft_limit,
        hard_limit=budget.hard_limit,
        refuse_unpriced=budget.refuse_unpriced,
        used=None,
        held=None,
        unpriced_calls=None,
        runs_out_at=None,
        resets_at=resets_at(budget, today()),
        shared=budget.shared,
        cost_center=budget.cost_center or None,
        starts_on=budget.starts_on,
        enforced=enforced,
        keeps_defaults=budget.keeps_defaults or UNSET,
    )
    show_label(stored, budget, budget.name)
    return stored


def _with_figures(stored: StoredBudget, standings: list[Standing]) -> StoredBudget:
    if not standings:
        return stored
    measured = [standing for standing in standings if standing.is_measured]
    first = (measured or standings)[0]
    stored.used, stored.held, stored.unpriced_calls = first.used, first.held, first.unpriced_calls
    stored.runs_out_at, stored.top_up, stored.enforced = first.runs_out_at, first.top_up or UNSET, first.enforced
    stored.warnings = [first.rate_warning] if first.rate_warning else UNSET
    if first.per_usd is None:
        stored.used = stored.held = None
    if first.budget.is_for_each:
        stored.nearest = list(map(_near, measured[:MOST_NEAREST]))
    return stored


def _near(standing: Standing) -> NearTheLimit:
    near = NearTheLimit(standing.used, standing.held, standing.top_up)
    show_label(near, standing.budget, standing.name)
    if refusal := standing.refusal:
        near.refused_at = refusal.refused_at
    return near


def _stored_top_up(top_up: TopUp) -> StoredTopUp:
    stored = StoredTopUp(
        id=top_up.id,
        budget_id=top_up.budget_id,
        tenant=top_up.tenant.slug if top_up.tenant else None,
        user_id=None,
        skill_id=None,
        amount=top_up.amount,
        unit=top_up.unit,
        expires_at=top_up.expires_at,
        created_at=top_up.created_at,
        created_by=top_up.created_by,
    )
    show_label(stored, top_up, top_up.name)
    return stored


urlpatterns = [
    path("budgets", BudgetsView.as_view(), name="api-budgets"),
    path("budgets/<int:id>", BudgetView.as_view(), name="api-budget"),
    path("budgets/<int:id>/top-ups", TopUpsView.as_view(), name="api-top-ups"),
    path("budgets/<int:id>/top-ups/<int:top_up_id>", TopUpView.as_view(), name="api-top-up"),
]
