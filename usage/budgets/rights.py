"""Which budgets a limited login or a bound key may see, and what a limited login may do to them."""

from django.db.models import QuerySet

from usage.access import Reach
from usage.budgets.defaults import budgets_in_force, defaults_kept
from usage.errors import NotAllowed
from usage.models import Budget
from usage.models.budgets import POOLED


def budgets_within(reach: Reach) -> QuerySet[Budget]:
    """Even the limit of a budget that tenants share is not for some of them to know."""
    return budgets_in_force(reach).exclude(POOLED) if reach.is_limited else Budget.objects.all()


def check_own(budget: Budget, reach: Reach) -> None:
    if budget.tenant_id not in reach:
        raise NotAllowed("Your login can set and top up only the budgets that name one of its tenants.")


def keep_within(budget: Budget, reach: Reach) -> None:
    """Before a limited login saves a budget: see that it is a tenant's own, and that it lifts no default."""
    if not reach.is_limited:
        return
    check_own(budget, reach)
    as_stored = Budget.objects.filter(pk=budget.pk, tenant=budget.tenant_id, **budget.label_terms)
    if as_stored.filter(keeps_defaults=False).exists():
        # An administrator has already taken these calls out of the defaults.
        return
    budget.keeps_defaults = True
    if budget.hard_limit is None:
        return
    alike = defaults_kept(budget).filter(period=budget.period, unit=budget.unit)
    if lower := alike.filter(hard_limit__lt=budget.hard_limit).first():
        raise NotAllowed(
            f"The default {lower.title} stops these calls at {lower.exactly(lower.hard_limit)}. "
            "Only an administrator can give a tenant more."
        )
