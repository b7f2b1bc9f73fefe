"""Warning of a name in a budget or a top-up that no call has, as where it says U-1 and the calls say u-1."""

from django.utils import timezone

from usage.budgets.asks import refusals_under
from usage.budgets.in_force import Allowance, allowances_under, name_meant_by
from usage.budgets.spend import largest_in
from usage.budgets.standings import account_of, measured
from usage.days import day_of
from usage.models import Budget, UsedModel
from usage.models.budgets import for_each
from usage.prices.names import ids_of_base_model
from usage.prices.store import current_book


def idle_name_warnings(allowance: Allowance, name: str) -> list[str]:
    """Warn if nothing is used, held or refused under a name, and say how the calls may spell it."""
    [standing] = measured([(allowance, name)], timezone.now())
    refused = {refusal.name for refusal in refusals_under([allowance.budget.pk])}
    if not standing.is_unused or name in refused:
        return []
    level, warning = allowance.budget.level, f"The {standing.who} has used nothing of this budget."
    alike = _spelled_otherwise([allowance], name) or [each for each in refused if each.lower() == name.lower()]
    if alike:
        return [f"{warning} The calls name the {level} {alike[0]}, and case matters."]
    return [f"{warning} Check how the calls spell that {level}."]


def budget_name_warnings(budget: Budget) -> list[str]:
    """A budget may well come before its first call, so it is warned of only where its name looks wrong."""
    if not budget.name or budget.is_for_each:
        return []
    name = name_meant_by(budget)
    if budget.level == "model" and not _is_known_model(name):
        return [f"No price and no call knows the model {name}, so this budget covers nothing yet."]
    if name != budget.name:
        return [f"This budget covers the {budget.level} {name}, under all its names."]
    if alike := _spelled_otherwise(allowances_under([budget], timezone.now()), name):
        return [f"Calls name the {budget.level} {alike[0]}. Case matters, so this budget does not cover those."]
    return []


def _is_known_model(name: str) -> bool:
    return bool(ids_of_base_model(current_book(), name)) or UsedModel.objects.filter(name=name).exists()


def _spelled_otherwise(allowances: list[Allowance], name: str) -> list[str]:
    now = timezone.now()
    accounts = [account_of(each, for_each(each.budget.level, name), day_of(now)) for each in allowances]
    found = largest_in(accounts, now, 2, like=name).values()
    return sorted({each for names in found for each in names} - {name})
