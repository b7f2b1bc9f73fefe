"""The stored calls that have no cost or only an approximate one, and the counts that no parser placed."""

from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from django.db.models import F, Max, Min, QuerySet, Sum

from usage.access import Reach, Whose, rows_of
from usage.days import day_sql
from usage.db.connections import reading_connection
from usage.metering.book import PriceBook
from usage.metering.cost import Rates
from usage.metering.pricing import rates_for, seller_of
from usage.models import Call, DailySpend
from usage.period import ONE_DAY, midnight
from usage.prices.descriptions import rate_label
from usage.prices.store import current_book


@dataclass(frozen=True)
class Gap:
    provider: str
    model: str
    reason: str
    """Why the calls are unpriced, or "" if their cost is approximate."""
    calls: int
    tokens: int
    first_day: date
    last_day: date
    lacking: str
    """What the newest call's price lacked, in words."""
    price_for: str | None
    """Whose price is in force for the newest call: a tenant's slug, "" for everyone's, None if there is none."""
    mended: bool
    """Whether the book now has what the newest call lacked, so that repricing will help."""
    only_unread: bool = False
    """Whether the newest call has counts that we cannot read, while its price lacked nothing."""


def unpriced_models(tenant: Whose, limit: int) -> list[Gap]:
    """The models that have unpriced calls, those with the most calls first."""
    return _gaps("unpriced_calls", tenant, limit)


def approximate_costs(tenant: Whose, limit: int) -> list[Gap]:
    return _gaps("approximate_calls", tenant, limit)


def _gaps(calls: str, tenant: Whose, limit: int) -> list[Gap]:
    days = DailySpend.objects.filter(**{f"{calls}__gt": 0})
    rows = list(_by_model(rows_of(days, tenant), calls)[:limit])
    if not rows:
        return []
    first, *others = (_newest(row, tenant) for row in rows)
    found = Call.objects.filter(id__in=list(first.union(*others, all=True))).select_related("tenant", "rate_card")
    newest, book = {(call.provider, call.model, call.unpriced_reason): call for call in found}, current_book()
    return [_gap(row, newest.get((row["provider"], row["model"], row["unpriced_reason"])), book) for row in rows]


def _by_model(days: QuerySet[DailySpend], calls: str) -> QuerySet[Any, Any]:
    totals = days.values("provider", "model", "unpriced_reason").annotate(
        count=Sum(calls), tokens=Sum(F("input_tokens") + F("output_tokens")), first=Min("day"), last=Max("day")
    )
    return totals.order_by("-count", "provider", "model")


def _gap(row: dict[str, Any], call: Call | None, book: PriceBook) -> Gap:
    rates = _rates_now(book, call) if call else None
    counts = call.counts if call else None
    cost = rates.cost(counts) if rates and counts else None
    return Gap(
        provider=row["provider"],
        model=row["model"],
        reason=row["unpriced_reason"],
        calls=row["count"],
        tokens=row["tokens"],
        first_day=row["first"],
        last_day=row["last"],
        lacking=_lacking(call, call.rate_card.as_rates() if call.rate_card else rates) if call else "",
        price_for=_price_for(book, call) if call else None,
        mended=call is not None
        and cost is not None
        and (bool(row["unpriced_reason"]) or not (cost.approximate or call.unread_fields)),
        only_unread=bool(call and call.unread_fields and not (cost and cost.approximate)),
    )


def _newest(row: dict[str, Any], tenant: Whose) -> QuerySet[Call, int]:
    """The id of a row's newest call. Written to use the index of unpriced and approximate calls, over one day."""
    calls = Call.objects.filter(cost_usd=None) if row["unpriced_reason"] else Call.objects.filter(approximate=True)
    calls = calls.filter(
        provider=row["provider"],
        model=row["model"],
        unpriced_reason=row["unpriced_reason"],
        called_at__gte=midnight(row["last"]),
        called_at__lt=midnight(row["last"] + ONE_DAY),
    )
    return rows_of(calls, tenant).order_by("-called_at", "-id").values_list("id", flat=True)[:1]


def _rates_now(book: PriceBook, call: Call) -> Rates | None:
    return rates_for(call, book, seller_of(call, book), call.tenant.slug, call.other_units or {})


def _price_for(book: PriceBook, call: Call) -> str | None:
    found = book.list_in_force(seller_of(call, book), call.model, call.called_at, call.tenant.slug)
    return found.rows[0].tenant if found else None


def _lacking(call: Call, rates: Rates | None) -> str:
    unread = f"counts that we cannot read: {', '.join(call.unread_fields)}" if call.unread_fields else ""
    if rates is None or call.counts is None:
        return unread
    units = [rate_label(line.unit).lower() for line in rates.lines(call.counts) if line.rate is None]
    return "; ".join(filter(None, [f"no rate for {', '.join(units)}" if units else "", rates.caveat, unread]))


NEWEST_CALLS = 20_000
"""Only this many calls are read, so that the page stays quick when a provider adds a field to all its responses."""


class UnreadField(NamedTuple):
    field: str
    provider: str
    model: str
    calls: int
    unpriced_calls: int
    first_day: date
    last_day: date
    example_id: int


def unread_fields(tenant: Whose, limit: int) -> list[UnreadField]:
    """The unread fields, those on the most calls first."""
    ids = Reach.of(tenant).ids
    with reading_connection().cursor() as cursor:
        cursor.execute(
            f"""
            SELECT field, provider, model, count(*), count(*) FILTER (WHERE cost_usd IS NULL),
                min(day), max(day), max(id)
            FROM (
                SELECT id, provider, model, cost_usd, unread_fields, {day_sql("called_at")} AS day
                FROM usage_call
                WHERE unread_fields IS NOT NULL AND status <> 'cacheHit'
                    AND (%(all)s OR tenant_id = ANY(%(tenants)s::int[]))
                ORDER BY called_at DESC LIMIT %(calls)s
            ) newest, jsonb_array_elements_text(unread_fields) field
            GROUP BY field, provider, model ORDER BY count(*) DESC, field, provider, model LIMIT %(limit)s
            """,
            {"all": ids is None, "tenants": list(ids or ()), "calls": NEWEST_CALLS, "limit": limit},
        )
        return [UnreadField(*row) for row in cursor.fetchall()]
