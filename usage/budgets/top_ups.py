"""Top-ups: raising a budget's limit until its period ends, with nothing to lower again afterwards."""

from collections.abc import Mapping
from decimal import Decimal

from django.db import transaction
from django.utils import timezone

from usage import values
from usage.budgets import labels
from usage.budgets.alerting import end_outdated_alerts
from usage.budgets.defaults import twin_warnings
from usage.budgets.editing import checked_amount
from usage.budgets.in_force import allowances_under, name_meant_by
from usage.budgets.spelling import idle_name_warnings
from usage.budgets.standings import resets_at
from usage.days import day_of
from usage.errors import BadInput, shown
from usage.models import Budget, Tenant, TopUp
from usage.models.budgets import for_each
from usage.models.tenants import find_tenant

FIELDS = ("amount", "tenant", *labels.FIELDS)


@transaction.atomic
def top_up(budget: Budget, sent: Mapping[str, object], by: str) -> TopUp:
    for name in sent:
        if name not in FIELDS:
            raise BadInput(f"is not a field of a top-up; those are {', '.join(FIELDS)}", name[: values.MAX_NAME])
    now = timezone.now()
    added = TopUp(
        budget=budget,
        amount=_amount(budget, sent.get("amount")),
        tenant=_tenant(budget, values.optional("tenant", values.tenant_slug, sent.get("tenant"))),
        unit=budget.unit,
        expires_at=resets_at(budget, day_of(now)),
        created_at=now,
        created_by=by,
    )
    added.set_label(budget.level, _only_for(budget, sent))
    added.save()
    _review_alerts(added)
    return added


@transaction.atomic
def remove_top_up(top_up: TopUp) -> None:
    top_up.delete()
    _review_alerts(top_up)


def follow_new_midnight() -> None:
    """After a change of time zone, a top-up lasts until its budget's present period ends in the new one."""
    now = timezone.now()
    for budget in Budget.objects.filter(top_ups__expires_at__gt=now).distinct():
        budget.top_ups.filter(expires_at__gt=now).update(expires_at=resets_at(budget, day_of(now)))


def top_up_warnings(top_up: TopUp) -> list[str]:
    """Why a top-up may help nobody."""
    warnings = twin_warnings(top_up.budget)
    if top_up.name:
        for allowance in allowances_under([top_up.budget], timezone.now(), top_up.tenant):
            warnings += idle_name_warnings(allowance, top_up.name)
    return warnings


def _review_alerts(top_up: TopUp) -> None:
    end_outdated_alerts([top_up.tenant_id] if top_up.tenant_id else [], top_up.budget)


def _amount(budget: Budget, value: object) -> Decimal:
    amount = values.required("amount", checked_amount, value)
    if not amount:
        raise BadInput("must be above 0", "amount")
    if budget.unit == Budget.Unit.TOKENS and amount % 1:
        raise BadInput("must be a whole number of tokens", "amount")
    if budget.limit is None:
        raise BadInput("has nothing to raise: this budget has no limit", "amount")
    return amount


def _tenant(budget: Budget, slug: str | None) -> Tenant | None:
    if budget.is_pooled:
        if slug:
            raise BadInput(f"cannot be given: {budget.pool} would share the top-up, like the limit", "tenant")
        return None
    tenant = find_tenant(slug) if slug else budget.tenant
    if tenant is None and not slug:
        raise BadInput("is missing; a default budget is topped up for one tenant", "tenant")
    if tenant and allowances_under([budget], timezone.now(), tenant):
        return tenant
    if budget.tenant:
        raise BadInput(f"this budget does not apply to any tenant but {shown(budget.tenant.slug)}", "tenant")
    raise BadInput(f"this budget does not apply to {shown(slug)}", "tenant")


def _only_for(budget: Budget, sent: Mapping[str, object]) -> str:
    """Under a budget for each name, the one that the top-up is for. "" means all."""
    only = ""
    for field, label in labels.FIELDS.items():
        name = values.optional(field, label.checked, sent.get(field))
        if not name or (label.level == budget.level and name in (budget.name, name_meant_by(budget))):
            continue
        if label.level != budget.level or for_each(label.level, name) != budget.name:
            raise BadInput(f"can be given only under a budget for each {label.level}", field)
        only = label.meant_by(name)
    return only
