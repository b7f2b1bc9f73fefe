"""What the same tokens, on the same dates, would have cost on another model."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db.models import Case, Count, F, IntegerField, Max, Min, Q, QuerySet, Sum, Value, When
from django.db.models.expressions import RawSQL
from django.db.models.functions import Least

from usage.access import EVERY_TENANT, Reach, Whose
from usage.errors import BadInput, shown
from usage.metering.book import PriceRow
from usage.metering.cost import ZERO, Rates
from usage.metering.counts import Counts
from usage.metering.units import UNITS
from usage.models import Call
from usage.period import Period
from usage.prices.names import used_models
from usage.prices.store import current_book
from usage.replies import Reply
from usage.reports.totals import BILLED, Row, calls_in, daily_spend, most_expensive_names

# Each part is capped at its whole in every call, as pricing does, so that the sums can be priced as one call.
_READ = Least("cache_read_tokens", "input_tokens")
_WRITE = Least("cache_write_tokens", F("input_tokens") - _READ)
_COUNTS = {
    "input": Sum("input_tokens"),
    "output": Sum("output_tokens"),
    "cache_read": Sum(_READ),
    "cache_write": Sum(_WRITE),
    "cache_write_1h": Sum(Least("cache_write_1h_tokens", _WRITE)),
    "reasoning": Sum(Least("reasoning_tokens", "output_tokens")),
    "searches": Sum("web_searches"),
}


class WhatIf(Reply):
    period: str
    provider: str
    model: str
    calls: int = 0
    actual_cost_usd: Decimal = ZERO
    what_if_cost_usd: Decimal = ZERO
    savings_usd: Decimal = ZERO
    approximate_calls: int = 0
    """The calls for which the other model lacks a rate."""
    skipped_calls: int = 0
    """The calls left out of both sides: their usage or cost is unknown, or the other model had no price then."""


class Choices(NamedTuple):
    skills: list[str]
    phases: list[str]
    models: list[str]


def choices(tenant: Whose, period: Period, reach: Reach = EVERY_TENANT) -> Choices:
    """The models are those that any tenant within the reach has used. For work that writes, only those that can."""
    spend = daily_spend(period, tenant)
    models = used_models(reach).exclude(model=None)
    if spend.filter(output_tokens__gt=0).exists():
        models = models.filter(model__prices__output__gt=0)
    names = sorted(set(models.values_list("model__name", flat=True)))
    return Choices(_most_expensive(spend, "skill_id"), _most_expensive(spend, "phase"), names)


def _most_expensive(spend: QuerySet[Any], column: str) -> list[str]:
    return sorted(set(most_expensive_names(spend, column)) - {""})


def what_if(
    tenant: Whose,
    period: Period,
    model: str,
    skill_id: str | None = None,
    phase: str | None = None,
    provider: str = "",
) -> WhatIf:
    book = current_book()
    result = WhatIf(str(period), book.provider(provider, model), model)
    prices = book.rows(result.provider, model)
    slugs = Reach.of(tenant).slugs_by_id()
    if not any(book.lists(result.provider, model, slug) for slug in ("", *slugs.values())):
        raise BadInput(f"{shown(model)} has no price. Check its name, or name its provider too.", "model")
    chosen = {name: value for name, value in (("skill_id", skill_id), ("phase", phase)) if value is not None}
    dates = book.change_times(result.provider, model)
    for row in _alike(calls_in(period, tenant).filter(BILLED, **chosen), prices, dates):
        payer = slugs.get(row["tenant_id"], "")
        terms = (row["at"], payer, row["service_tier"], row["size"])
        rates = row["known"] and book.rates(result.provider, model, *terms, tier_factors=True)
        _add(result, row, rates or None)
    result.savings_usd = result.actual_cost_usd - result.what_if_cost_usd
    return result


def _alike(calls: QuerySet[Call], rows: list[PriceRow], dates: set[datetime]) -> Iterable[Any]:
    """The calls added up in groups that pay the same rates: between the same dates, hours and thresholds."""
    return calls.values(
        "tenant_id",
        "service_tier",
        "other_units",
        known=Q(cost_usd__isnull=False, input_tokens__isnull=False),
        alone=Case(When(other_units__isnull=False, then="id")),
        dates=_between("called_at", "timestamptz", dates),
        hours=_between(
            "(called_at AT TIME ZONE 'UTC')::time", "time", {edge for row in rows for edge in row.window or ()}
        ),
        sizes=_between(
            "input_tokens", "bigint", {row.above_input_tokens + 1 for row in rows if row.above_input_tokens}
        ),
    ).annotate(count=Count("*"), cost=Sum("cost_usd"), at=Min("called_at"), size=Max("input_tokens"), **_COUNTS)


def _between(value: str, kind: str, edges: set[Any]) -> RawSQL | Value:
    return RawSQL(f"width_bucket({value}, %s::{kind}[])", [sorted(edges)], IntegerField()) if edges else Value(0)


def _add(result: WhatIf, row: Row, rates: Rates | None) -> None:
    cost = rates.cost(Counts(*[row[name] for name in _COUNTS] + [row["other_units"]])) if rates else None
    if not (rates and cost):
        result.skipped_calls += row["count"]
        return
    further_requests = (row["count"] - 1) * rates.rates.get("request", ZERO) / UNITS["request"].per
    result.calls += row["count"]
    result.actual_cost_usd += row["cost"]
    result.what_if_cost_usd += cost.total + further_requests
    result.approximate_calls += row["count"] * cost.approximate
