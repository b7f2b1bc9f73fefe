"""What the dashboards show. All of it comes from rollups, so it takes no longer as the calls grow in number."""

import calendar
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db.models import Max, Min, Q, QuerySet, Sum

from usage.metering.cost import ZERO
from usage.models import Case, DailySpend, Tenant
from usage.period import ONE_DAY, Period
from usage.reports.totals import ROLLUP_SUMS, Figures, Row, daily_runs, daily_spend, per

# A whole week, so that a quiet weekend does not bend the forecast.
FORECAST_DAYS = 7


@dataclass
class Compared:
    """A period's figures beside those of the equal period before."""

    now: Figures = field(default_factory=Figures)
    before: Figures = field(default_factory=Figures)

    @property
    def change(self) -> Decimal:
        return self.now.cost_usd - self.before.cost_usd

    @property
    def growth(self) -> Decimal | None:
        return self.change / self.before.cost_usd if self.before.cost_usd else None

    def add(self, row: Row) -> None:
        (self.now if row["later"] else self.before).add(row)


class Overview:
    """The spend of one tenant or all, and of one skill or all."""

    def __init__(self, tenant: Tenant | None, period: Period, skill: str | None = None) -> None:
        self.tenant, self.period = tenant, period
        self._only = Q() if skill is None else Q(skill_id=skill)
        both = self._rollups(Period(period.previous.first, period.last))
        groups = both.values("tenant_id", "skill_id", "phase", "model", later=Q(day__gte=period.first))
        self._rows: list[Row] = list(groups.annotate(**ROLLUP_SUMS, approximate=Sum("approximate_calls")))
        self.approximate_calls = sum(row["approximate"] for row in self._rows if row["later"])
        self.total = Compared()
        for row in self._rows:
            self.total.add(row)

    def by(self, column: str) -> dict[Any, Compared]:
        """Dearest first. What was used only in the period before is there too, since it explains a fall."""
        parts: dict[Any, Compared] = defaultdict(Compared)
        for row in self._rows:
            parts[row[column]].add(row)
        return dict(sorted(parts.items(), key=lambda part: (-part[1].now.cost_usd, -part[1].now.calls, part[0])))

    def daily_by_model(self) -> list[Row]:
        return list(self._rollups(self.period).values("day", "model").annotate(**ROLLUP_SUMS).order_by("day", "model"))

    def runs_by_day(self) -> dict[date, int]:
        return dict(daily_runs(self.period, self.tenant).filter(self._only).values_list("day").annotate(Sum("runs")))

    def _rollups(self, period: Period) -> QuerySet[DailySpend]:
        return daily_spend(period, self.tenant).filter(self._only)


class Forecast(NamedTuple):
    month: Period
    so_far: Decimal
    daily_rate: Decimal | None
    """The average of the last full days, or None before the first of them."""
    month_end: Decimal | None


def forecast(tenant: Tenant | None, now: datetime) -> Forecast:
    """This month's spend so far, plus the recent daily rate for the time that is left."""
    today = now.date()
    month = Period(today.replace(day=1), today.replace(day=calendar.monthrange(today.year, today.month)[1]))
    recent = Period(today - ONE_DAY * FORECAST_DAYS, today - ONE_DAY)
    sums = daily_spend(Period(min(month.first, recent.first), today), tenant).aggregate(
        so_far=Sum("cost_usd", filter=Q(day__gte=month.first), default=ZERO),
        recent=Sum("cost_usd", filter=Q(day__range=recent.days), default=ZERO),
    )
    used = days_in_use(tenant)
    full_days = max((today - used.first).days, 0) if used else 0
    rate = per(sums["recent"], min(full_days, FORECAST_DAYS))
    if rate is None:
        return Forecast(month, sums["so_far"], None, None)
    days_left = Decimal(int((month.end - now).total_seconds())) / int(ONE_DAY.total_seconds())
    return Forecast(month, sums["so_far"], rate, sums["so_far"] + rate * days_left)


def days_in_use(tenant: Tenant | None) -> Period | None:
    """From the first call to the last."""
    days = daily_spend(Period(date.min, date.max), tenant).aggregate(first=Min("day"), last=Max("day"))
    return Period(**days) if days["first"] else None


def dearest_cases(tenant: Tenant | None, period: Period, limit: int) -> list[Case]:
    """Of those that were open in the period, by the cost of their whole life."""
    cases = Case.objects.filter(ended_at__gte=period.start, started_at__lt=period.end)
    cases = cases.filter(tenant=tenant) if tenant else cases
    return list(cases.prefetch_related("tenant").order_by("-cost_usd", "-id")[:limit])
