"""What was used in a budget's earlier periods."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.utils import timezone

from usage.budgets.in_force import name_meant_by
from usage.budgets.spend import Account, amounts_of
from usage.models import Budget
from usage.period import ONE_DAY, today

PERIODS = {"day": 30, "week": 12, "month": 12, "quarter": 8, "year": 5}


class PeriodUse(NamedTuple):
    first_day: date
    used: Decimal | int | None
    """None if the period has no exchange rate."""
    unpriced_calls: int


def recent_periods(budget: Budget) -> list[PeriodUse]:
    """The periods in which the budget's calls used anything, from the present one back."""
    owner_id = None if budget.is_pooled else budget.tenant_id or 0
    day, name, accounts = today(), name_meant_by(budget), []
    for _ in range(PERIODS.get(budget.period, 0)):
        accounts.append(Account(owner_id, budget.level, name, *budget.span(day), budget.cost_center))
        day = accounts[-1].first_day - ONE_DAY
    amounts, periods = amounts_of([(account, budget.currency) for account in accounts], timezone.now()), []
    for account in accounts:
        own = amounts[account, budget.currency]
        if own.used or own.unpriced_calls:
            periods.append(PeriodUse(account.first_day, None if own.rate_warning else own.used, own.unpriced_calls))
    return periods
