"""What was used in a budget's earlier periods."""

from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from django.db.models import F, Sum
from django.db.models.expressions import Combinable
from django.db.models.functions import Trunc

from usage.models import Budget, DailyEstimate, DailySpend, DailyTotal, DailyUserSpend
from usage.period import ONE_DAY, today

PERIODS = {"day": 30, "week": 12, "month": 12}
_TOTALS: dict[str, Any] = {"tenant": DailyTotal, "user": DailyUserSpend, "skill": DailySpend}


class PeriodUse(NamedTuple):
    first_day: date
    used: Decimal | int
    unpriced_calls: int


def recent_periods(budget: Budget) -> list[PeriodUse]:
    """Those in which the budget's own tenant, user or skill made calls, from the present one back."""
    first, end = budget.span(today())
    for _ in range(PERIODS[budget.period] - 1):
        first = budget.span(first - ONE_DAY)[0]
    spent: Combinable
    spent, estimated = F("input_tokens") + F("output_tokens"), "estimated_tokens"
    if budget.unit == Budget.Unit.USD:
        spent, estimated = F("cost_usd"), "estimated_cost_usd"
    own: dict[str, object] = {"tenant": budget.tenant, "day__gte": first, "day__lt": end}
    if budget.name:
        own[f"{budget.level}_id"] = budget.name
    period = Trunc("day", budget.period)
    kept = dict(DailyEstimate.objects.filter(**own).values_list(period).annotate(Sum(estimated)))
    totals = _TOTALS[budget.level].objects.filter(**own).values_list(period)
    periods = []
    for first_day, used, unpriced in totals.annotate(used=Sum(spent), unpriced=Sum("unpriced_calls")):
        periods.append(PeriodUse(first_day, used + kept.get(first_day, 0), unpriced))
    return sorted(periods, reverse=True)
