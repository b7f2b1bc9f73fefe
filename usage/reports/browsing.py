"""Calls and runs, a page at a time, in a time that does not grow with the ledger."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any

from django.db.models import Q, QuerySet, Value
from django.db.models.functions import Coalesce

from usage.access import Reach
from usage.models import Call, DailyRuns, Run, Tenant
from usage.models.calls import Source
from usage.period import ONE_DAY, midnight
from usage.reports.cuts import Cut
from usage.reports.searches import (
    MARKS,
    CostPosition,
    Found,
    Position,
    Search,
    enough_days,
    first_ids,
    first_ids_of_each,
    ids_on_days,
    totals_for,
    with_matches,
    within_reach,
)
from usage.reports.totals import CALL_SUMS, Figures, calls_in, total_of

UNKNOWN_COST = Decimal(-1)
"""The cost by which an unpriced call is sorted."""


def find_calls(search: Search, limit: int) -> list[Call]:
    """The newest matching calls, however far back they are."""
    return listed_calls(newest_calls(replace(search, first=search.first or date.min), limit).ids)


def listed_calls(ids: list[int]) -> list[Call]:
    calls = Call.objects.defer("fragment", "payload_summary", "metadata", "recommendations")
    found = calls.prefetch_related("tenant").in_bulk(ids)
    return [found[number] for number in ids if number in found]


def newest_calls(search: Search, limit: int, calls: QuerySet[Call] | None = None) -> Found:
    """`calls` narrows the search by a filter that no table of totals has."""
    newest = _newest(_matching_calls(search, calls), "called_at", search)
    if search.uses_an_index:
        return Found(first_ids(newest, limit))
    if not search.chosen and calls is None:
        return Found(first_ids_of_each(newest, "called_at", search.tenant, limit))
    totals, counter, knows_all = totals_for(search)
    if knows_all and calls is None:
        return Found(ids_on_days(newest, "called_at", enough_days(totals, counter, search, limit), limit))
    return within_reach(newest, with_matches(totals, counter, search), search, limit)


def changed_calls(search: Search, calls: QuerySet[Call] | None, after: Position, limit: int) -> list[Call]:
    """The matching calls in the order in which they last changed, from a place in that order on."""
    later = Q(updated_at__gte=after.time) & (Q(updated_at__gt=after.time) | Q(id__gt=after.id))
    found = _matching_calls(search, calls).filter(later, *_bounds("called_at", search))
    return list(found.defer("fragment").order_by("updated_at", "id")[:limit])


def find_runs(search: Search, limit: int) -> list[Run]:
    newest = _newest(_matching_runs(search), "started_at", search)
    if search.labels and not search.any_id:
        days = enough_days(DailyRuns.objects.filter(**search.labels), "runs", search, limit)
        ids = ids_on_days(newest, "started_at", days, limit)
    else:
        ids = first_ids_of_each(newest, "started_at", search.tenant, limit)
    return list(Run.objects.filter(id__in=ids).prefetch_related("tenant").order_by("-started_at", "-id"))


def most_expensive_calls(search: Search, after: CostPosition | None, limit: int) -> list[Call]:
    """This reads every matching call of the search's days."""
    calls = _matching_calls(search, calls_in(search.period, search.tenant))
    return listed_calls(list(_by_cost(calls, after).values_list("id", flat=True)[:limit]))


def most_expensive_runs(search: Search, after: CostPosition | None, limit: int) -> list[Run]:
    runs = _matching_runs(search).filter(*_bounds("started_at", search))
    return list(_by_cost(runs, after).prefetch_related("tenant")[:limit])


def total_of_calls(search: Search) -> Figures | None:
    """The total of all the calls that the search finds, or None if that would take a scan with no bound."""
    cut = Cut(search.tenant, search.period, {dimension.name: value for dimension, value in search.chosen.items()})
    from_totals = cut.table_for() is not Call and not search.any_id
    if from_totals and not search.mark:
        return cut.total()
    if search.uses_an_index or search.period.first > date.min:
        return total_of([_matching_calls(search, calls_in(search.period, search.tenant)).aggregate(**CALL_SUMS)])
    return None


def _matching_calls(search: Search, calls: QuerySet[Call] | None) -> QuerySet[Call]:
    if calls is None:
        calls = Call.objects.all()
    if search.mark:
        calls = calls.filter(MARKS[search.mark][0])
    for dimension, value in search.chosen.items():
        calls = calls.filter(dimension.condition(Call, [value]))
    if text := search.any_id:
        own_id = Q(source__in=Source.values, external_id=text)
        calls = calls.filter(own_id | Q(run_id=text) | Q(case_id=text) | Q(user_id=text) | Q(request_id=text))
    return _by_index(calls, search)


def _matching_runs(search: Search) -> QuerySet[Run]:
    runs = Run.objects.filter(**search.labels)
    return _by_index(runs.filter(run_id=search.any_id) if search.any_id else runs, search)


def _by_index(rows: QuerySet[Any], search: Search) -> QuerySet[Any]:
    """Name every tenant in a search of all tenants, since the indexes on ids lead with the tenant."""
    if search.uses_an_index and not Reach.of(search.tenant).is_limited:
        return rows.filter(tenant__in=list(Tenant.objects.values_list("id", flat=True)))
    return rows


def _by_cost(rows: QuerySet[Any], after: CostPosition | None) -> QuerySet[Any]:
    rows = rows.alias(cost=Coalesce("cost_usd", Value(UNKNOWN_COST))).order_by("-cost", "-id")
    if after:
        return rows.filter(Q(cost__lt=after.cost) | Q(cost=after.cost, id__lt=after.id))
    return rows


def _newest(rows: QuerySet[Any], time: str, search: Search) -> QuerySet[Any, Any]:
    return rows.filter(*_bounds(time, search)).values_list("id", time).order_by(f"-{time}", "-id")


def _bounds(time: str, search: Search) -> Iterator[Q]:
    if (ids := Reach.of(search.tenant).ids) is not None:
        yield Q(tenant__in=sorted(ids))
    if search.first:
        yield Q((f"{time}__gte", midnight(search.first)))
    if search.last:
        yield Q((f"{time}__lt", midnight(search.last + ONE_DAY)))
    if after := search.after:
        yield Q((f"{time}__lte", after.time)) & (Q((f"{time}__lt", after.time)) | Q(id__lt=after.id))
