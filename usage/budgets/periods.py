"""What was used in a budget's earlier periods."""

from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from django.db.models import F, QuerySet, Sum
from django.db.models.functions import Trunc

from usage.models import Budget, DailySpend, DailyTotal, DailyUserSpend
from usage.period import ONE_DAY, today

PERIODS = {"day": 30, "week": 12, "month": 12}


class PeriodUse(NamedTuple):
    first_day: date
    used: Decimal | int
    unpriced_calls: int


def recent_periods(budget: Budget) -> list[PeriodUse]:
    """Those in which the budget's own tenant, user or skill made calls, from the present one back."""
    first, end = budget.span(today())
    for _ in range(PERIODS[budget.period] - 1):
        first = budget.span(first - ONE_DAY)[0]
    amount = F("cost_usd") if budget.unit == Budget.Unit.USD else F("input_tokens") + F("output_tokens")
    rows = (
        _totals(budget)
        .filter(tenant=budget.tenant, day__gte=first, day__lt=end)
        .values(first_day=Trunc("day", budget.period))
        .annotate(used=Sum(amount), unpriced=Sum("unpriced_calls"))
        .order_by("-first_day")
    )
    return [PeriodUse(row["first_day"], row["used"], row["unpriced"]) for row in rows]


def _totals(budget: Budget) -> QuerySet[Any]:
    if budget.user_id:
        return DailyUserSpend.objects.filter(user_id=budget.user_id)
    if budget.skill_id:
        return DailySpend.objects.filter(skill_id=budget.skill_id)
    return DailyTotal.objects.all()
