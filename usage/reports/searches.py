"""A search for calls or runs. Labels have no index, but the totals tell on which days, and for whom, one occurs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.contrib.postgres.aggregates import ArrayAgg
from django.db.models import Max, Min, Q, QuerySet, Sum

from usage.access import Reach, Whose, rows_of
from usage.days import day_of
from usage.ledger.dimensions import Dimension, TagDimension, dimension_named
from usage.models import DailySpend, DailyTagSpend, DailyTotal, Tenant
from usage.period import ONE_DAY, Period, midnight
from usage.reports.filters import period_of

MOST_CALLS_READ = 200_000
"""The limit for one page, when no total tells on which days the calls are and no first day is given."""

_MOST_ONE_BY_ONE = 50
# What a call can be singled out for: (the calls, the rollup column that counts them).
MARKS = {
    "unpriced": (Q(cost_usd=None), "unpriced_calls"),
    "approximate": (Q(approximate=True), "approximate_calls"),
}


class Position(NamedTuple):
    """The last row of a page. The next page starts after it."""

    time: datetime
    id: int


class CostPosition(NamedTuple):
    cost: Decimal
    id: int


@dataclass(frozen=True)
class Search:
    tenant: Whose = None
    first: date | None = None
    last: date | None = None
    labels: dict[str, str] = field(default_factory=dict)
    """Filters by the name or the column of a dimension."""
    ids: dict[str, str] = field(default_factory=dict)
    """Filters by columns that have an index, such as `run_id`."""
    any_id: str = ""
    mark: str = ""
    after: Position | None = None

    @property
    def chosen(self) -> dict[Dimension, str]:
        return {dimension_named(name): value for name, value in (self.labels | self.ids).items()}

    @property
    def uses_an_index(self) -> bool:
        return bool(self.any_id) or any(dimension.indexed and value for dimension, value in self.chosen.items())

    @property
    def period(self) -> Period:
        """An end that was not given is open. A filter by a time narrows it."""
        first, last = self.first or date.min, self.last or date.max - ONE_DAY
        if named := period_of(self.labels):
            return Period(max(first, named.first), min(last, named.last))
        return Period(first, last)


class Found(NamedTuple):
    ids: list[int]
    stopped_at: Position | None = None
    """Where the search gave up, with older calls still to look through."""


def first_ids(newest: QuerySet[Any, Any], limit: int) -> list[int]:
    return [row[0] for row in newest[:limit]]


def first_ids_of_each(newest: QuerySet[Any, Any], time: str, tenant: Whose, limit: int) -> list[int]:
    """Ask for a few tenants one by one. Asked for together, they are searched for among everyone's newest rows."""
    tenant_ids = Reach.of(tenant).ids or frozenset()
    if not 1 < len(tenant_ids) <= _MOST_ONE_BY_ONE:
        return first_ids(newest, limit)
    return _first_of_all([newest.filter(tenant=tenant_id) for tenant_id in tenant_ids], time, limit)


def totals_for(search: Search) -> tuple[QuerySet[Any], str, bool]:
    """The totals that show on which days the calls may be, their counting column, and whether they are exact."""
    counter = MARKS[search.mark][1] if search.mark else "calls"
    chosen = search.chosen
    tags = [dimension for dimension, value in chosen.items() if isinstance(dimension, TagDimension) and value]
    if tags:
        totals = DailyTagSpend.objects.filter(tenant__in=Tenant.objects.values("id"))
        return totals.filter(key=tags[0].key, value=chosen[tags[0]]), "calls", len(chosen) == 1 and not search.mark
    known = [dimension for dimension in chosen if dimension.is_in(DailySpend)]
    if not (known or search.mark):
        return DailyTotal.objects.all(), counter, False
    conditions = [dimension.condition(DailySpend, [chosen[dimension]]) for dimension in known]
    return DailySpend.objects.filter(*conditions), counter, len(known) == len(chosen)


def with_matches(totals: QuerySet[Any], counter: str, search: Search) -> QuerySet[Any]:
    totals = totals.filter(Q((f"{counter}__gt", 0)), day__range=search.period.days)
    totals = rows_of(totals, search.tenant)
    if search.after:
        totals = totals.filter(day__lte=day_of(search.after.time))
    return totals


def enough_days(totals: QuerySet[Any], counter: str, search: Search, limit: int) -> Iterator[tuple[date, list[int]]]:
    """The latest days that have matching rows, with their tenants, until they hold a page."""
    begun_day = day_of(search.after.time) if search.after else None
    days = with_matches(totals, counter, search).values_list("day")
    days = days.annotate(tenants=ArrayAgg("tenant_id", distinct=True), found=Sum(counter))
    wanted = limit
    for day, tenant_ids, count in days.order_by("-day")[: limit + 1]:
        yield day, tenant_ids
        # The page before may have shown all of the day on which it ended.
        if day != begun_day:
            wanted -= count
        if wanted <= 0:
            return


def ids_on_days(newest: QuerySet[Any, Any], time: str, days: Iterable[tuple[date, list[int]]], limit: int) -> list[int]:
    return _first_of_all([newest.filter(_on_day(time, *day)) for day in days], time, limit)


def _first_of_all(parts: list[QuerySet[Any, Any]], time: str, limit: int) -> list[int]:
    if not parts:
        return []
    if len(parts) == 1:
        return first_ids(parts[0], limit)
    together = parts[0][:limit].union(*(part[:limit] for part in parts[1:]), all=True)
    return first_ids(together.order_by(f"-{time}", "-id"), limit)


def _on_day(time: str, day: date, tenant_ids: list[int]) -> Q:
    whole_day = Q((f"{time}__gte", midnight(day)), (f"{time}__lt", midnight(day + ONE_DAY)))
    return whole_day & Q(tenant=tenant_ids[0]) if len(tenant_ids) == 1 else whole_day


def within_reach(newest: QuerySet[Any, Any], totals: QuerySet[Any], search: Search, limit: int) -> Found:
    """Look through the days on which the calls may be, as far back as one page may read."""
    span = totals.aggregate(first=Min("day"), last=Max("day"))
    if span["first"] is None:
        return Found([])
    first = span["first"] if search.first else _reach(replace(search, **span))
    ids = first_ids(
        newest.filter(called_at__gte=midnight(first), called_at__lt=midnight(span["last"] + ONE_DAY)), limit
    )
    if len(ids) < limit and first > span["first"]:
        return Found(ids, Position(midnight(first), 0))
    return Found(ids)


def _reach(search: Search) -> date:
    """The day at which the calls, counted back from the newest, pass the most that a page may read."""
    begun_day = day_of(search.after.time) if search.after else None
    days = with_matches(DailyTotal.objects.all(), "calls", search).values_list("day").annotate(Sum("calls"))
    read = 0
    for day, calls in days.order_by("-day"):
        if day != begun_day:
            read += calls
        if read >= MOST_CALLS_READ:
            return day
    return search.period.first
