"""A budget in words, and what it would do if it were saved now."""

from typing import NamedTuple

from django.db.models import Q, QuerySet
from django.utils import timezone

from usage.access import EVERY_TENANT, Reach
from usage.budgets.in_force import Allowance, allowances_of, allowances_under, name_meant_by
from usage.budgets.overview import in_detail, refused_first
from usage.budgets.standings import Standing
from usage.formatting import first_few
from usage.models import Budget, Tenant
from usage.models.budgets import ALL_CALLS

MOST_NAMED = 5


class Preview(NamedTuple):
    sentence: str
    refused: list[Standing]
    """Those who have no room left under it, or too little for what they last asked."""
    warning: str
    has_hard_limit: bool = True


def preview(budget: Budget, reach: Reach = EVERY_TENANT) -> Preview:
    """The budget may be new, or hold edits that are not saved."""
    if budget.hard_limit is None:
        return Preview(sentence(budget), [], "", has_hard_limit=False)
    allowances = [each for each in _allowances_if_saved(budget) if each.owner_id in reach]
    found = in_detail(allowances, MOST_NAMED + 1, timezone.now())
    full = [each for each in found if each.is_measured and (each.refusal or not each.has_room_for(None))]
    return Preview(sentence(budget), refused_first(full), crowding_warning(budget))


def sentence(budget: Budget) -> str:
    """For example "All tenants together may spend $5,000.00 a month on claude-opus-5."."""
    verb = "spend" if budget.currency else "use"
    when = f"a {budget.period}"
    if budget.is_total:
        when = f"in total from {budget.starts_on}" if budget.starts_on else "in total"
    on = f" on {budget.covers.removeprefix('model ')}" if budget.covers else ""
    if budget.hard_limit is None:
        words, when = f"{_who(budget)} may {verb} any amount{on}", f" {when}"
    else:
        words, when = f"{_who(budget)} may {verb} {budget.exactly(budget.hard_limit)} {when}{on}", ""
    if budget.soft_limit is not None:
        words += f", with an alert at {budget.exactly(budget.soft_limit)}{when}"
    return f"{words}. Models with no price are refused." if budget.refuse_unpriced else f"{words}."


def _who(budget: Budget) -> str:
    if budget.shared:
        return "All tenants together"
    if budget.cost_center:
        return f"The tenants of the cost centre {budget.cost_center} together"
    return str(budget.tenant) if budget.tenant_id else "Each tenant with no such budget of its own"


def crowding_warning(budget: Budget) -> str:
    """Under a hard limit that tenants share, the first to ask is served."""
    if not budget.is_pooled or budget.hard_limit is None:
        return ""
    members = dict(_members(budget).values_list("id", "slug"))
    for allowance in allowances_of(members, timezone.now()):
        own = allowance.budget
        limits_the_same_calls = own.level == ALL_CALLS or own.label_terms == budget.label_terms
        if allowance.owner_id and own.hard_limit is not None and limits_the_same_calls and own.pk != budget.pk:
            members.pop(allowance.owner_id, None)
    warning = "A tenant with no limit of its own can take all the room, and the others are then refused."
    if not members:
        return warning
    return f"{warning} Without a hard limit today: {first_few(list(members.values()), MOST_NAMED)}."


def _members(budget: Budget) -> QuerySet[Tenant]:
    return Tenant.objects.filter(cost_center=budget.cost_center) if budget.cost_center else Tenant.objects.all()


def _allowances_if_saved(budget: Budget) -> list[Allowance]:
    if budget.is_pooled:
        tenants = {0: ""}
    elif budget.tenant:
        tenants = {budget.tenant.pk: budget.tenant.slug}
    else:
        own = Budget.objects.filter(~Q(pk=budget.pk), ~Q(tenant=None), keeps_defaults=False, **budget.label_terms)
        tenants = dict(Tenant.objects.exclude(id__in=own.values("tenant")).values_list("id", "slug"))
    unchanged = Budget.objects.filter(pk=budget.pk, **budget.terms)
    top_ups = {each.owner_id or 0: each.top_ups for each in allowances_under(unchanged, timezone.now())}
    name = name_meant_by(budget)
    return [Allowance(budget, id, slug, top_ups.get(id, []), name) for id, slug in tenants.items()]
