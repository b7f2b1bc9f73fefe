"""What was used in a budget's earlier periods."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.utils import timezone

from usage.budgets.in_force import name_meant_by
from usage.budgets.spend import Account, use_of
from usage.models import Budget
from usage.period import ONE_DAY, today

PERIODS = {"day": 30, "week": 12, "month": 12, "quarter": 8, "year": 5}


class PeriodUse(NamedTuple):
    first_day: date
    used: Decimal | int
    unpriced_calls: int


def recent_periods(budget: Budget) -> list[PeriodUse]:
    """The periods in which the budget's calls used anything, from the present one back."""
    owner_id = None if budget.is_pooled else budget.tenant_id or 0
    day, name, accounts = today(), name_meant_by(budget), []
    for _ in range(PERIODS.get(budget.period, 0)):
        accounts.append(Account(owner_id, budget.level, name, *budget.span(day), budget.cost_center))
        day = accounts[-1].first_day - ONE_DAY
    uses, periods = use_of(accounts, timezone.now()), []
    for account in accounts:
        use = uses[account]
        if use.used_usd or use.used_tokens or use.unpriced_calls:
            used = use.used_usd if budget.unit == Budget.Unit.USD else use.used_tokens
            periods.append(PeriodUse(account.first_day, used, use.unpriced_calls))
    return periods
