"""What a tenant used in a budget's earlier periods."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.db.models import F, Sum
from django.db.models.functions import Trunc

from usage.models import Budget, DailySpend
from usage.period import ONE_DAY, today

PERIODS = {"day": 30, "month": 12}


class PeriodUse(NamedTuple):
    first_day: date
    used: Decimal | int
    unpriced_calls: int


def recent_periods(budget: Budget) -> list[PeriodUse]:
    """Those in which the budget's own tenant made calls, from the present one back."""
    first, end = budget.span(today())
    for _ in range(PERIODS[budget.period] - 1):
        first = budget.span(first - ONE_DAY)[0]
    amount = F("cost_usd") if budget.unit == Budget.Unit.USD else F("input_tokens") + F("output_tokens")
    rows = (
        DailySpend.objects.filter(tenant=budget.tenant, day__gte=first, day__lt=end)
        .values(first_day=Trunc("day", budget.period))
        .annotate(used=Sum(amount), unpriced=Sum("unpriced_calls"))
        .order_by("-first_day")
    )
    return [PeriodUse(row["first_day"], row["used"], row["unpriced"]) for row in rows]
