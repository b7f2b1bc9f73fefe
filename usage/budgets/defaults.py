"""How a tenant's own budgets and the defaults bear on each other."""

from django.db import transaction
from django.db.models import QuerySet
from django.db.models.expressions import RawSQL

from usage.access import Reach
from usage.budgets.in_force import IDS_IN_FORCE
from usage.budgets.spelling import budget_name_warnings
from usage.models import Budget, Tenant
from usage.models.authorship import signed
from usage.models.budgets import DEFAULTS, for_each


def budgets_in_force(tenant: Tenant | Reach) -> QuerySet[Budget]:
    return Budget.objects.filter(id__in=RawSQL(IDS_IN_FORCE, [list(Reach.of(tenant).ids or ())]))


def defaults_kept(budget: Budget) -> QuerySet[Budget]:
    """The defaults for the same calls that apply beside a tenant's own budget."""
    if not (budget.tenant and budget.keeps_defaults):
        return Budget.objects.none()
    return budgets_in_force(budget.tenant).filter(DEFAULTS, **budget.label_terms).order_by("id")


def defaults_left(budget: Budget) -> list[Budget]:
    """The defaults that this budget takes its tenant out of, where the tenant has none of the same period and unit."""
    if not budget.tenant_id or budget.keeps_defaults:
        return []
    alike = Budget.objects.filter(**budget.label_terms).order_by("id")
    own = set(alike.filter(tenant=budget.tenant_id).values_list("period", "unit"))
    return [default for default in alike.filter(DEFAULTS) if (default.period, default.unit) not in own]


@transaction.atomic
def copy_defaults(budget: Budget, by: str) -> list[Budget]:
    """Give the budget's tenant its own copy of each default that it has left."""
    copies = defaults_left(budget)
    for copy in copies:
        copy.pk, copy.tenant_id = None, budget.tenant_id
        signed(copy, by).save()
    return copies


def warnings_about(budget: Budget) -> list[str]:
    """What its author may not expect of a budget that was just saved."""
    warnings = []
    for default in defaults_left(budget):
        warnings.append(f"{budget.tenant} has a budget of its own, so the {_in_words(default)} no longer covers it.")
    for default in defaults_kept(budget):
        warnings.append(f"The {_in_words(default)} still covers {budget.tenant} as well.")
    warnings += twin_warnings(budget)
    if narrower := _narrower_budget_for_each(budget):
        warnings.append(
            f"The {narrower.title} for {narrower.covers} also applies to {budget.covers}, and its hard limit is lower: "
            f"{narrower.exactly(narrower.hard_limit)}. A top-up can raise that for one {budget.level}."
        )
    if budget.cost_center and not Tenant.objects.filter(cost_center=budget.cost_center).exists():
        warnings.append(f"No tenant has the cost centre {budget.cost_center} yet, so this budget covers nothing.")
    return warnings + budget_name_warnings(budget)


def _in_words(default: Budget) -> str:
    limit = f" of {default.exactly(default.limit)}" if default.limit is not None else ""
    return f"default {default.title}{limit}"


def twin_warnings(budget: Budget) -> list[str]:
    twin = budget.twins().first()
    if twin is None:
        return []
    limit = f", with a limit of {twin.exactly(twin.limit)}" if twin.limit is not None else ""
    return [
        f"Budget {twin.pk} is another {twin.title} for the same calls{limit}. Both apply, so the lower limit is "
        "reached first, and a top-up raises only one of them."
    ]


def _narrower_budget_for_each(budget: Budget) -> Budget | None:
    if not budget.name or budget.is_for_each or budget.hard_limit is None:
        return None
    budgets = budgets_in_force(budget.tenant) if budget.tenant else Budget.objects.filter(tenant=None)
    wider = Budget(period=budget.period, unit=budget.unit, shared=budget.shared, cost_center=budget.cost_center)
    wider.set_label(budget.level, for_each(budget.level, budget.name))
    return budgets.filter(**wider.terms, hard_limit__lt=budget.hard_limit).first()
