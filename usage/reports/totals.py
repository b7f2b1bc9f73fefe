"""The figures that every report has, and the rows that they are added up from."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

from django.db.models import Count, Model, Q, QuerySet, Sum
from msgspec import UNSET, UnsetType

from usage.access import Reach, Whose, rows_of
from usage.days import days_are_utc
from usage.models import Call, Case, DailyRuns, DailySpend, Tenant
from usage.models.calls import CALL_DAY, UTC_DAY, Status
from usage.period import Period
from usage.replies import NONE_KEY, Reply
from usage.values import PICODOLLAR

Row = Mapping[str, Any]

OTHER = "(other)"
MOST_ROWS = 2000
MOST_NAMES = 200
_NAMES = ("skill_id", "phase", "provider", "model")

BILLED = ~Q(status=Status.CACHE_HIT)
# `ROLLUP_SUMS` and `CALL_SUMS` give a row the same five names, so that reports can read either.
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
    cost: Decimal | UnsetType = UNSET
    """In the currency that was asked for, each month at its rate."""

    @property
    def amount(self) -> Decimal:
        return self.cost_usd if self.cost is UNSET else self.cost

    def add(self, row: Row) -> None:
        self.calls += row["count"]
        self.unpriced_calls += row["unpriced"]
        self.input_tokens += row["input"]
        self.output_tokens += row["output"]
        self.total_tokens += row["input"] + row["output"]
        self.cost_usd += row["cost"]
        if "converted" in row:
            self.cost = (self.cost or 0) + row["converted"]

    def __sub__(self, part: "Figures") -> "Figures":
        left = Figures(**{name: getattr(self, name) - getattr(part, name) for name in IN_EVERY_REPORT})
        if self.cost is not UNSET:
            left.cost = self.cost - (part.cost or 0)
        return left


IN_EVERY_REPORT = tuple(name for name in Figures.__struct_fields__ if name != "cost")


class Share(Reply):
    """One part of a breakdown."""

    tokens: int
    cost_usd: Decimal
    calls: int
    unpriced_calls: int


def daily_spend(period: Period, tenant: Whose) -> QuerySet[DailySpend]:
    return rows_of(DailySpend.objects.filter(day__range=period.days), tenant)


def daily_rows(table: type[Model], period: Period, tenant: Whose) -> QuerySet[Any]:
    rows = table._default_manager.filter(day__range=period.days)
    if Reach.of(tenant).is_limited or table is DailySpend:
        return rows_of(rows, tenant)
    # The indexes of the other totals lead with the tenant.
    return rows.filter(tenant__in=Tenant.objects.values("id"))


def daily_runs(period: Period, tenant: Whose) -> QuerySet[DailyRuns]:
    return rows_of(DailyRuns.objects.filter(day__range=period.days), tenant)


def spend_with_previous(period: Period, tenant: Whose) -> QuerySet[DailySpend]:
    """That of a period and of the one that it is compared with. There may be days between the two."""
    both = daily_spend(Period(period.previous.first, period.last), tenant)
    return both.filter(Q(day__lte=period.previous.last) | Q(day__gte=period.first))


def cases_open_in(period: Period, tenant: Whose) -> QuerySet[Case]:
    return rows_of(Case.objects.filter(ended_at__gte=period.start, started_at__lt=period.end), tenant)


def calls_in(period: Period, tenant: Whose) -> QuerySet[Call]:
    start, end = period.start, period.end
    if not Reach.of(tenant).is_limited:
        return Call.objects.filter(called_at__gte=start, called_at__lt=end)
    # With a range of times, PostgreSQL would read a large tenant's calls through the index of everyone's.
    calls = rows_of(Call.objects.alias(utc_day=UTC_DAY, day=CALL_DAY), tenant)
    calls = calls.filter(utc_day__gte=start.date(), utc_day__lte=(end - datetime.resolution).date())
    return calls if days_are_utc() else calls.filter(day__gte=period.first, day__lte=period.last)


def grouped_rows(rows: QuerySet[DailySpend], columns: Sequence[str], sums: Mapping[str, Any], **more: Any) -> list[Row]:
    """Daily spend by some columns, and by the expressions in `more`.

    Callers put ids in names. Where that makes too many rows, all but the most expensive names become OTHER.
    So the rows must also be grouped by something that is no name.
    """
    names = [column for column in columns if column in _NAMES]
    # A sample shows the worst case at once. Grouping every row to find it out would cost more than all the rest.
    crowded = _with_more_names_than(MOST_ROWS, rows.values(*names)[: MOST_ROWS * 2], names)
    if not crowded:
        found: list[Row] = list(rows.values(*columns, **more).annotate(**sums)[: MOST_ROWS + 1])
        if len(found) <= MOST_ROWS:
            return found
        crowded = _with_more_names_than(MOST_NAMES, rows, names)
    kept = {column: _kept_names(rows, column) for column in crowded}
    return list(_folded(rows, columns, kept, sums, more))


def most_expensive_names(rows: QuerySet[DailySpend], column: str) -> list[str]:
    by_cost = rows.values_list(column, flat=True).alias(cost=Sum("cost_usd")).order_by("-cost", column)
    return list(by_cost[:MOST_NAMES])


def _kept_names(rows: QuerySet[DailySpend], column: str) -> list[str]:
    if column == "phase":
        # Phases are judged by their most expensive days, which spares adding up each of tens of thousands.
        largest = rows.order_by("-cost_usd", column).values_list(column, flat=True)[:MOST_ROWS]
        return list(dict.fromkeys(largest))[:MOST_NAMES]
    return most_expensive_names(rows, column)


def _with_more_names_than(most: int, rows: QuerySet[Any, Any], columns: Sequence[str]) -> list[str]:
    counts = rows.aggregate(**{f"{column}_names": Count(column, distinct=True) for column in columns})
    return [column for column in columns if counts[f"{column}_names"] > most]


def _folded(
    rows: QuerySet[DailySpend],
    columns: Sequence[str],
    kept: Mapping[str, list[str]],
    sums: Mapping[str, Any],
    more: Mapping[str, Any],
) -> Iterator[Row]:
    """A query for the kept names of a column and one for its others. With a CASE, PostgreSQL would sort every row."""
    if not kept:
        yield from rows.values(*columns, **more).annotate(**sums)
        return
    (column, names), *rest = kept.items()
    is_kept = Q((f"{column}__in", names))
    yield from _folded(rows.filter(is_kept), columns, dict(rest), sums, more)
    for row in _folded(rows.exclude(is_kept), [each for each in columns if each != column], dict(rest), sums, more):
        yield {**row, column: OTHER}


def total_of(rows: Iterable[Row]) -> Figures:
    figures = Figures()
    for row in rows:
        figures.add(row)
    return figures


def sum_of(parts: Iterable[Figures]) -> Figures:
    figures = list(parts)
    sums: dict[str, Any] = {}
    for name in IN_EVERY_REPORT:
        sums[name] = sum((getattr(part, name) for part in figures), getattr(Figures(), name))
    if converted := [part.cost for part in figures if part.cost is not UNSET]:
        sums["cost"] = sum(converted)
    return Figures(**sums)


def totals_by(rows: Iterable[Row], key: Callable[[Row], Any]) -> dict[Any, Figures]:
    """The rows' figures added up by a key, the most expensive first."""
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
