"""The top-ups on a budget's page."""

from typing import Any

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.utils import timezone
from django.utils.text import capfirst
from django.views.decorators.http import require_POST

from usage import values
from usage.access import reach_of, rows_of
from usage.admin.widgets.pages import page
from usage.budgets.labels import LABELS
from usage.budgets.rights import budgets_within
from usage.budgets.top_ups import FIELDS, remove_top_up, top_up, top_up_warnings
from usage.days import day_of, zone_name
from usage.errors import BadInput
from usage.models import Budget

MOST_SHOWN = 20
CHANGE = "usage.change_budget"


def top_up_context(request: HttpRequest, budget: Budget) -> dict[str, Any]:
    in_force = budget.top_ups.filter(unit=budget.unit).exclude(expires_at__lte=timezone.now()).select_related("tenant")
    in_force = rows_of(in_force, reach_of(request.user, "usage.view_budget", CHANGE))
    may_change = budget.tenant_id in reach_of(request.user, CHANGE)
    return {
        "label_field": LABELS[budget.level].field if budget.name else "",
        "top_ups": [(each, budget.exactly(each.amount)) for each in in_force.order_by("-id")[:MOST_SHOWN]],
        "may_top_up": budget.limit is not None and may_change,
        "may_change": may_change,
    }


def _own_budget(request: HttpRequest, id: int) -> Budget:
    reach = reach_of(request.user, CHANGE)
    budget = get_object_or_404(budgets_within(reach), id=id)
    if budget.tenant_id not in reach:
        raise PermissionDenied
    return budget


@page("budgets/<int:id>/top-up/", name="top-up", permission=CHANGE, for_limited_logins=True)
@require_POST
def add_top_up(request: HttpRequest, id: int) -> HttpResponse:
    budget = _own_budget(request, id)
    sent = {name: request.POST[name] for name in FIELDS if name in request.POST}
    try:
        added = top_up(budget, sent, request.user.get_username())
    except BadInput as error:
        messages.error(request, f"Nothing was topped up: {error}")
    else:
        until = f" until {day_of(added.expires_at)} at 00:00 {zone_name()}" if added.expires_at else ""
        has = "have" if budget.shared and not added.name else "has"
        who = capfirst(added.who) if added.name or budget.is_pooled else added.who
        messages.success(request, f"{who} {has} {budget.exactly(added.amount)} more{until}.")
        for warning in top_up_warnings(added):
            messages.warning(request, warning)
    return redirect("admin:usage_budget_change", id)


@page("budgets/<int:id>/top-ups/remove/", name="top-up-remove", permission=CHANGE, for_limited_logins=True)
@require_POST
def take_top_up_back(request: HttpRequest, id: int) -> HttpResponse:
    budget = _own_budget(request, id)
    top_up_id = values.required("topUp", values.count, request.POST.get("topUp"))
    if found := budget.top_ups.filter(id=top_up_id).first():
        remove_top_up(found)
        messages.success(request, f"The top-up of {budget.exactly(found.amount)} for {found.who} was removed.")
    else:
        messages.warning(request, "That top-up has been removed already.")
    return redirect("admin:usage_budget_change", id)
