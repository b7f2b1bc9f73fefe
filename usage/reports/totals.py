"""The figures that every report has, and the rows that they are added up from."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

from django.db.models import Count, Q, QuerySet, Sum

from usage.models import Call, DailyRuns, DailySpend, Tenant
from usage.models.calls import CALL_DAY, Status
from usage.period import Period
from usage.replies import NONE_KEY, Reply
from usage.values import PICODOLLAR

Row = Mapping[str, Any]

BILLED = ~Q(status=Status.CACHE_HIT)
# Both give a row the same five names, whether it is added up from rollups or from calls.
ROLLUP_SUMS = {
    "count": Sum("calls", default=0),
    "unpriced": Sum("unpriced_calls", default=0),
    "input": Sum("input_tokens", default=0),
    "output": Sum("output_tokens", default=0),
    "cost": Sum("cost_usd", default=0),
}
CALL_SUMS = {
    "count": Count("*"),
    "unpriced": Count("id", filter=Q(cost_usd=None)),
    "input": Sum("input_tokens", filter=BILLED, default=0),
    "output": Sum("output_tokens", filter=BILLED, default=0),
    "cost": Sum("cost_usd", default=0),
}


class Figures(Reply, kw_only=True):
    calls: int = 0
    unpriced_calls: int = 0
    """The calls whose cost is unknown, and so is not in `costUsd`."""
    input_tokens: int = 0
    output_tokens: int = 0
    total_tokens: int = 0
    cost_usd: Decimal = Decimal(0)

    def add(self, row: Row) -> None:
        self.calls += row["count"]
        self.unpriced_calls += row["unpriced"]
        self.input_tokens += row["input"]
        self.output_tokens += row["output"]
        self.total_tokens += row["input"] + row["output"]
        self.cost_usd += row["cost"]


class Share(Reply):
    """One part of a breakdown."""

    tokens: int
    cost_usd: Decimal
    calls: int
    unpriced_calls: int


def daily_spend(period: Period, tenant: Tenant | None) -> QuerySet[DailySpend]:
    """The period's rollups, of one tenant or of all."""
    rows = DailySpend.objects.filter(day__range=period.days)
    return rows.filter(tenant=tenant) if tenant else rows


def daily_runs(period: Period, tenant: Tenant | None) -> QuerySet[DailyRuns]:
    rows = DailyRuns.objects.filter(day__range=period.days)
    return rows.filter(tenant=tenant) if tenant else rows


def calls_in(period: Period, tenant: Tenant | None) -> QuerySet[Call]:
    if tenant:
        # Given times, PostgreSQL would read a large tenant's calls through the index of everyone's.
        calls = Call.objects.alias(utc_day=CALL_DAY)
        return calls.filter(tenant=tenant, utc_day__gte=period.first, utc_day__lte=period.last)
    return Call.objects.filter(called_at__gte=period.start, called_at__lt=period.end)


def total_of(rows: Iterable[Row]) -> Figures:
    figures = Figures()
    for row in rows:
        figures.add(row)
    return figures


def totals_by(rows: Iterable[Row], key: Callable[[Row], Any]) -> dict[Any, Figures]:
    """Dearest first."""
    groups: dict[Any, Figures] = defaultdict(Figures)
    for row in rows:
        groups[key(row)].add(row)
    return dict(sorted(groups.items(), key=lambda group: (-group[1].cost_usd, str(group[0]))))


def breakdown(rows: Iterable[Row], column: str) -> dict[str, Share]:
    return {
        name: Share(figures.total_tokens, figures.cost_usd, figures.calls, figures.unpriced_calls)
        for name, figures in totals_by(rows, lambda row: row[column] or NONE_KEY).items()
    }


def per(total: Decimal | int, count: int, step: Decimal = PICODOLLAR) -> Decimal | None:
    """An average, or None where there is nothing to divide by."""
    return (Decimal(total) / count).quantize(step) if count else None
