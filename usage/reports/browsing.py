"""Calls and runs, newest first, in a time that does not grow with the ledger."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any, NamedTuple

from django.contrib.postgres.aggregates import ArrayAgg
from django.db.models import Q, QuerySet, Sum

from usage.models import Call, DailyRuns, DailySpend, Run, Tenant
from usage.models.calls import Source
from usage.period import ONE_DAY, midnight

# What a call can be singled out for: (the calls, the rollup column that counts them).
MARKS = {
    "unpriced": (Q(cost_usd=None), "unpriced_calls"),
    "approximate": (Q(approximate=True), "approximate_calls"),
}


class Position(NamedTuple):
    """The last row of a page. The next page starts after it."""

    time: datetime
    id: int


@dataclass(frozen=True)
class Search:
    tenant: Tenant | None = None
    first: date | None = None
    last: date | None = None
    labels: dict[str, str] = field(default_factory=dict)
    """By columns that the rollups have too, such as `skill_id`."""
    ids: dict[str, str] = field(default_factory=dict)
    """By columns that have an index, such as `run_id`."""
    any_id: str = ""
    mark: str = ""
    after: Position | None = None


def find_calls(search: Search, limit: int) -> list[Call]:
    marked, counter = MARKS[search.mark] if search.mark else (Q(), "calls")
    calls = Call.objects.filter(marked, **search.labels, **search.ids)
    if text := search.any_id:
        own_id = Q(source__in=Source.values, external_id=text)
        calls = calls.filter(own_id | Q(run_id=text) | Q(case_id=text) | Q(user_id=text) | Q(request_id=text))
    ids = _newest_ids(calls, "called_at", search, limit, DailySpend.objects.all(), counter)
    found = Call.objects.filter(id__in=ids).defer("fragment", "payload_summary", "metadata", "recommendations")
    return list(found.prefetch_related("tenant").order_by("-called_at", "-id"))


def find_runs(search: Search, limit: int) -> list[Run]:
    runs = Run.objects.filter(**search.labels)
    runs = runs.filter(run_id=search.any_id) if search.any_id else runs
    ids = _newest_ids(runs, "started_at", search, limit, DailyRuns.objects.all(), "runs")
    return list(Run.objects.filter(id__in=ids).prefetch_related("tenant").order_by("-started_at", "-id"))


def _newest_ids(
    rows: QuerySet[Any], time: str, search: Search, limit: int, rollups: QuerySet[Any], counter: str
) -> list[int]:
    newest = rows.filter(*_bounds(time, search)).values_list("id", time).order_by(f"-{time}", "-id")
    if search.ids or search.any_id:
        # The indexes on ids lead with the tenant.
        tenant_ids = [search.tenant.id] if search.tenant else list(Tenant.objects.values_list("id", flat=True))
        parts = [newest.filter(tenant__in=tenant_ids)]
    elif search.labels:
        # Labels have no index, but the rollups tell on which days, and for whom, one occurs.
        parts = [newest.filter(_on_day(time, *day)) for day in _enough_days(rollups, counter, search, limit)]
    else:
        parts = [newest]
    if len(parts) > 1:
        parts = [parts[0][:limit].union(*(part[:limit] for part in parts[1:]), all=True).order_by(f"-{time}", "-id")]
    return [row[0] for part in parts for row in part[:limit]]


def _bounds(time: str, search: Search) -> Iterator[Q]:
    if search.tenant:
        yield Q(tenant=search.tenant)
    if search.first:
        yield Q((f"{time}__gte", midnight(search.first)))
    if search.last:
        yield Q((f"{time}__lt", midnight(search.last + ONE_DAY)))
    if after := search.after:
        yield Q((f"{time}__lte", after.time)) & (Q((f"{time}__lt", after.time)) | Q(id__lt=after.id))


def _on_day(time: str, day: date, tenant_ids: list[int]) -> Q:
    whole_day = Q((f"{time}__gte", midnight(day)), (f"{time}__lt", midnight(day + ONE_DAY)))
    return whole_day & Q(tenant=tenant_ids[0]) if len(tenant_ids) == 1 else whole_day


def _enough_days(rollups: QuerySet[Any], counter: str, search: Search, limit: int) -> Iterable[tuple[date, list[int]]]:
    """The latest days that have matching rows, until they hold a page."""
    begun_day = search.after.time.date() if search.after else None
    conditions = [("tenant", search.tenant), ("day__gte", search.first), ("day__lte", search.last)]
    rollups = rollups.filter(*(Q(condition) for condition in [*conditions, ("day__lte", begun_day)] if condition[1]))
    rollups = rollups.filter(Q((f"{counter}__gt", 0)), **search.labels)
    days = rollups.values_list("day").annotate(tenants=ArrayAgg("tenant_id", distinct=True), found=Sum(counter))
    wanted = limit
    for day, tenant_ids, count in days.order_by("-day")[: limit + 1]:
        yield day, tenant_ids
        # The page before may have shown all of the day on which it ended.
        wanted -= 0 if day == begun_day else count
        if wanted <= 0:
            return
