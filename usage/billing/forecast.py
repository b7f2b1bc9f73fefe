"""What a month, quarter or year will cost: its calls at their recent rate, and its fixed charges at their amount."""

from datetime import date
from decimal import Decimal

import msgspec
from django.db.models import Sum
from django.utils import timezone

from usage.access import Whose
from usage.billing.shares import left_out_warning, shares_of
from usage.errors import BadInput
from usage.metering.cost import ZERO
from usage.models import DailyTotal
from usage.period import Period, today
from usage.replies import Reply
from usage.reports.overview import forecast
from usage.reports.totals import daily_rows


class PeriodForecast(Reply, kw_only=True):
    period: str
    first: date = msgspec.field(name="from")
    last: date = msgspec.field(name="to")
    spent_usd: Decimal
    """What the calls have cost so far."""
    fixed_usd: Decimal
    """The fixed charges of the whole period."""
    forecast_usd: Decimal | None
    """Both, and the daily rate for the time that is left. Null until there is a full day to go by."""
    daily_rate_usd: Decimal | None
    unpriced_calls: int
    warnings: list[str]


def forecast_of(tenant: Whose, period: Period) -> PeriodForecast:
    whole = period.whole
    if not whole.first <= today() <= whole.last:
        raise BadInput(f"must be under way, such as thisMonth, thisQuarter or thisYear, and {period} is not", "period")
    calls, (fixed, warnings) = forecast(tenant, timezone.now(), whole), fixed_costs(tenant, whole)
    unpriced = daily_rows(DailyTotal, whole, tenant).aggregate(calls=Sum("unpriced_calls", default=0))["calls"]
    if calls.month_end is None:
        warnings.append("A forecast needs one full day of calls.")
    return PeriodForecast(
        period=str(period),
        first=whole.first,
        last=whole.last,
        spent_usd=calls.so_far,
        fixed_usd=fixed,
        forecast_usd=None if calls.month_end is None else round(calls.month_end, 6) + fixed,
        daily_rate_usd=calls.daily_rate,
        unpriced_calls=unpriced,
        warnings=warnings,
    )


def fixed_costs(tenant: Whose, period: Period) -> tuple[Decimal, list[str]]:
    """The fixed charges of the months that begin in the period, and warnings of those that have no exchange rate."""
    shares = shares_of(*period.days, tenant, expected=True)
    warnings = {left_out_warning(share.charge.currency, share.month) for share in shares if share.cost_usd is None}
    return sum((share.cost_usd or ZERO for share in shares), ZERO), sorted(warnings)
