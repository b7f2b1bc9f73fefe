"""Standings for people to read: who is nearest a limit, who is being refused, and whether anyone asks first."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from django.utils import timezone

from usage.access import EVERY_TENANT, Reach, Whose
from usage.budgets.asks import refusals_under, tenants_that_asked
from usage.budgets.in_force import Allowance, allowances_of, allowances_under
from usage.budgets.spend import largest_in
from usage.budgets.standings import Standing, account_of, measured, whole_name
from usage.days import day_of
from usage.models import Budget, RefusedRequest

_Limit = tuple[int, int | None]
"""A budget's id and an allowance's `owner_id`."""


def standings(tenant: Whose = None, reach: Reach = EVERY_TENANT) -> list[Standing]:
    """The standings of the budgets that a reach may see, with the names that are refused. The fullest are first."""
    now = timezone.now()
    allowances = allowances_of(reach.narrowed_to(tenant).ids, now)
    found = in_detail([each for each in allowances if each.owner_id in reach], 0, now)
    return refused_first(each for each in found if each.is_refusing or not (each.budget.is_for_each and each.name))


def standings_by_budget(
    budgets: Collection[Budget], most_names: int, tenant: Whose = None
) -> dict[int, list[Standing]]:
    """What `in_detail` finds for these budgets, by their ids and with the fullest first."""
    now, found = timezone.now(), defaultdict(list)
    for standing in fullest_first(in_detail(allowances_under(budgets, now, tenant), most_names, now)):
        found[standing.budget.pk].append(standing)
    return found


def fullest_first(found: Iterable[Standing]) -> list[Standing]:
    return sorted(found, key=lambda standing: (-standing.share, standing.tenant, standing.budget.id, standing.name))


def refused_first(found: Iterable[Standing]) -> list[Standing]:
    return sorted(fullest_first(found), key=lambda standing: not standing.is_refusing)


def in_detail(allowances: Sequence[Allowance], most_names: int, now: datetime) -> list[Standing]:
    """A standing for each allowance. Under one for each name, also for those refused, topped up or spending most."""
    budget_ids = {allowance.budget.pk for allowance in allowances}
    refusals, asked = _refusals_by_limit(allowances, now), tenants_that_asked(budget_ids, now)
    largest = _largest_names(allowances, most_names, now) if most_names else {}
    named = []
    for allowance in allowances:
        limit, names = _limit(allowance), {whole_name(allowance)}
        if allowance.budget.is_for_each:
            names.update(largest.get(limit, ()), refusals[limit])
            names.update(name for name, _ in allowance.top_ups if most_names)
        named += [(allowance, name) for name in names]
    found = []
    for standing in measured(named, now):
        budget_id, tenant_id, name = standing.key
        own = refusals[budget_id, tenant_id].get(name, ())
        found.append(replace(standing, enforced=standing.was_asked_by(asked), refusals=own))
    return [standing for standing in found if not _is_idle_name(standing)]


def _is_idle_name(standing: Standing) -> bool:
    return standing.budget.is_for_each and standing.is_measured and standing.is_unused and not standing.refusals


def _limit(allowance: Allowance) -> _Limit:
    return allowance.budget.pk, allowance.owner_id


def _refusals_by_limit(
    allowances: Sequence[Allowance], now: datetime
) -> dict[_Limit, dict[str, tuple[RefusedRequest, ...]]]:
    """This period's refusals, by limit and then by name."""
    budgets = {allowance.budget.pk: allowance.budget for allowance in allowances}
    found: dict[_Limit, dict[str, tuple[RefusedRequest, ...]]] = defaultdict(dict)
    for refusal in refusals_under(budgets):
        budget = budgets[refusal.budget_id]
        if day_of(refusal.refused_at) >= budget.span(day_of(now))[0]:
            by_name = found[budget.pk, None if budget.is_pooled else refusal.tenant_id]
            by_name[refusal.name] = (*by_name.get(refusal.name, ()), refusal)
    return found


def _largest_names(allowances: Sequence[Allowance], most: int, now: datetime) -> dict[_Limit, list[str]]:
    found: dict[_Limit, list[str]] = {}
    for in_money in (True, False):
        chosen = [each for each in allowances if each.budget.is_for_each and bool(each.budget.currency) == in_money]
        accounts = {_limit(each): account_of(each, each.name, day_of(now)) for each in chosen}
        # A name that was topped up may have spent the most, and yet be far from its limit.
        enough = most + max((len(allowance.top_ups) for allowance in chosen), default=0)
        largest = largest_in(accounts.values(), now, enough, in_usd=in_money)
        found |= {limit: largest[account] for limit, account in accounts.items()}
    return found
