"""What the dashboards show. All of it comes from rollups, so it takes no longer as the calls grow in number."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db.models import Count, DateField, Func, Max, Min, Q, Sum

from usage.access import Whose
from usage.days import day_of, day_sql
from usage.metering.cost import ZERO
from usage.models import Case, DailyTotal
from usage.period import ONE_DAY, Period, today
from usage.prices.names import base_models
from usage.reports.runs import unpriced_runs
from usage.reports.totals import (
    ROLLUP_SUMS,
    Figures,
    Row,
    cases_open_in,
    daily_rows,
    daily_runs,
    daily_spend,
    grouped_rows,
    per,
    spend_with_previous,
)

# A whole week, so that a quiet weekend does not bend the forecast.
FORECAST_DAYS = 7
# One unfinished day in a week or more is said only if it is the main cause of a change.
_TELLING_SHARE = Decimal("0.15")
_DAY_OF_RUN = Func("started_at", template=day_sql("%(expressions)s"), output_field=DateField())


@dataclass
class Compared:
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
    def __init__(self, tenant: Whose, period: Period, skill: str | None = None) -> None:
        self.tenant, self.period = tenant, period
        self.base_models = base_models()
        self._only = Q() if skill is None else Q(skill_id=skill)
        self._rows = self._grouped("tenant_id", "skill_id", "provider", "model")
        self.approximate_calls = sum(row["approximate"] for row in self._rows if row["later"])
        self.approximate_usd = sum((row["approximate_cost"] for row in self._rows if row["later"]), ZERO)
        self.total = Compared()
        for row in self._rows:
            self.total.add(row)

    def by(self, column: str) -> dict[Any, Compared]:
        """Figures by a column, most expensive first. Values used only in the period before stay, to explain a fall."""
        parts: dict[Any, Compared] = defaultdict(Compared)
        for row in self._grouped(column) if column == "phase" else self._rows:
            parts[row[column]].add(row)
        return dict(sorted(parts.items(), key=lambda part: (-part[1].now.cost_usd, -part[1].now.calls, part[0])))

    @property
    def approximate_share(self) -> Decimal | None:
        return self.approximate_usd / self.total.now.cost_usd if self.total.now.cost_usd else None

    @property
    def days_before(self) -> str:
        """The period that this one is compared with, in words that can end a sentence."""
        before = self.period.previous
        if self.period.unit in ("week", "quarter", "year"):
            part = "" if self.period.days == self.period.whole.days else "the same days of "
            return f"{part}the {self.period.unit} before"
        if before.days == Period.month_of(before.first).days:
            return f"{before.first:%B}"
        if self.period.name == "thisMonth":
            return f"the same days of {before.first:%B}"
        return "the day before" if before.length == 1 else f"the {before.length:,} days before"

    def daily_by_model(self) -> list[Row]:
        spend = daily_spend(self.period, self.tenant).filter(self._only)
        rows = self._by_base_model(grouped_rows(spend, ("day", "provider", "model"), ROLLUP_SUMS))
        merged: dict[tuple[date, str], dict[str, Any]] = {}
        for row in rows:
            own = merged.setdefault((row["day"], row["model"]), {**row, **dict.fromkeys(ROLLUP_SUMS, 0)})
            for name in ROLLUP_SUMS:
                own[name] += row[name]
        return [merged[key] for key in sorted(merged)]

    def runs_by_day(self) -> dict[date, int]:
        """The runs that have a cost."""
        begun = daily_runs(self.period, self.tenant).filter(self._only).values_list("day").annotate(Sum("runs"))
        runs = Counter(dict(begun))
        if self.total.now.unpriced_calls:
            unpriced = unpriced_runs(self.period, self.tenant).filter(self._only)
            runs.subtract(dict(unpriced.values_list(_DAY_OF_RUN).annotate(runs=Count("*"))))
        return runs

    def _grouped(self, *columns: str) -> list[Row]:
        sums = {**ROLLUP_SUMS, "approximate": Sum("approximate_calls"), "approximate_cost": Sum("approximate_usd")}
        both = spend_with_previous(self.period, self.tenant).filter(self._only)
        rows = grouped_rows(both, columns, sums, later=Q(day__gte=self.period.first))
        return self._by_base_model(rows) if "model" in columns else rows

    def _by_base_model(self, rows: list[Row]) -> list[Row]:
        return [{**row, "model": self.base_models.get((row["provider"], row["model"]), row["model"])} for row in rows]


class Forecast(NamedTuple):
    month: Period
    so_far: Decimal
    daily_rate: Decimal | None
    """The average of the last full days, or None before the first of them."""
    month_end: Decimal | None


def forecast(tenant: Whose, now: datetime, period: Period | None = None) -> Forecast:
    """The spend so far, plus the recent daily rate for the time that is left. The default period is this month."""
    day = day_of(now)
    month = period or Period.around(day, "month")
    recent = Period(day - ONE_DAY * FORECAST_DAYS, day - ONE_DAY)
    sums = daily_rows(DailyTotal, Period(min(month.first, recent.first), day), tenant).aggregate(
        so_far=Sum("cost_usd", filter=Q(day__gte=month.first), default=ZERO),
        recent=Sum("cost_usd", filter=Q(day__range=recent.days), default=ZERO),
    )
    used = days_in_use(tenant)
    full_days = max((day - used.first).days, 0) if used else 0
    rate = per(sums["recent"], min(full_days, FORECAST_DAYS))
    if rate is None:
        return Forecast(month, sums["so_far"], None, None)
    days_left = Decimal(int((month.end - now).total_seconds())) / int(ONE_DAY.total_seconds())
    return Forecast(month, sums["so_far"], rate, sums["so_far"] + rate * days_left)


def days_in_use(tenant: Whose) -> Period | None:
    days = daily_spend(Period(date.min, date.max), tenant).aggregate(first=Min("day"), last=Max("day"))
    return Period(**days) if days["first"] else None


def comparison_warnings(tenant: Whose, period: Period) -> list[str]:
    """Why the period and the one before it cannot be compared as they stand."""
    warnings = []
    before, used = period.previous, days_in_use(tenant)
    if used and before.first < used.first <= before.last:
        warnings.append(
            f"The period before, {before.first} to {before.last}, is incomplete: the first call is from {used.first}."
        )
    if period.first <= today() < period.last:
        warnings.append(f"This period is incomplete: it ends on {period.last}, and the one before it is whole.")
    elif unfinished_share(period) > _TELLING_SHARE:
        warnings.append("This period is incomplete: today is not over, and the period before is whole.")
    return warnings


def unfinished_share(period: Period) -> Decimal:
    """The most that the period may still lack. Today counts whole, since calls keep office hours."""
    return Decimal(min(max((period.last - today()).days + 1, 0), period.length)) / period.length


def costliest_cases(tenant: Whose, period: Period, limit: int) -> list[Case]:
    """The most expensive cases that were open in the period, by the cost of their whole life."""
    return list(cases_open_in(period, tenant).prefetch_related("tenant").order_by("-cost_usd", "-id")[:limit])
