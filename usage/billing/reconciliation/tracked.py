"""The ledger's side of a comparison, by the days in which providers bill: UTC days, with few exceptions."""

from collections.abc import Collection
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from django.db.models import Count, Q, QuerySet, Sum

from usage.billing.bills.exports import PACIFIC, Cut
from usage.days import days_are_utc, midnight_in, utc_midnight
from usage.ledger.horizon import first_kept_day, kept_calls, kept_from
from usage.models import Bill, Call
from usage.models.calls import UTC_DAY
from usage.period import ONE_DAY, Period
from usage.reports.totals import CALL_SUMS, daily_spend

_OF_TOTALS = [Sum("cost_usd"), Sum("calls"), Sum("unpriced_calls"), Sum("approximate_calls")]
_OF_CALLS = {
    **{name: CALL_SUMS[name] for name in ("cost", "count", "unpriced")},
    "approximate_count": Count("id", filter=Q(approximate=True)),
}


Hours = tuple[datetime, datetime]


class Tracked(NamedTuple):
    day: date
    provider: str
    model: str
    cost: Decimal
    calls: int
    unpriced: int
    approximate: int


def tracked_on(days: Period, providers: Collection[str]) -> list[Tracked]:
    """In another time zone the totals are cut elsewhere, so this reads the calls. Pruned days have only totals."""
    totals = daily_spend(days, None).filter(provider__in=providers).values_list("day", "provider", "model")
    if days_are_utc():
        rows = list(totals.annotate(*_OF_TOTALS))
    else:
        calls = calls_on(days).filter(provider__in=providers).values_list(UTC_DAY, "provider", "model")
        pruned = totals.filter(day__lt=first_kept_day() or date.min)
        rows = [*pruned.annotate(*_OF_TOTALS), *calls.annotate(**_OF_CALLS)]
    return sorted((Tracked(*row) for row in rows), key=lambda row: row.model)


def hours_of(day: date, cuts: Collection[Cut]) -> Hours | None:
    """When the day of a provider's bills begins and ends, or None if they disagree."""
    zone, *others = {cut.time_zone for cut in cuts}
    if others:
        return None
    start, end = midnight_in(zone, day), midnight_in(zone, day + ONE_DAY)
    parts = {cut.part for cut in cuts}
    if parts == {Bill.Part.EARLY}:
        return start, midnight_in(PACIFIC, day)
    return (midnight_in(PACIFIC, day), end) if parts == {Bill.Part.LATE} else (start, end)


def utc_hours(days: Period) -> Hours:
    return utc_midnight(days.first), utc_midnight(days.last + ONE_DAY)


def tracked_in(hours: Hours, day: date, provider: str) -> list[Tracked]:
    """For a billed day that is no UTC day."""
    calls = _calls_in(hours).filter(provider=provider).values_list("model").annotate(**_OF_CALLS)
    return [Tracked(day, provider, *row) for row in calls.order_by("model")]


def calls_on(days: Period) -> QuerySet[Call]:
    return _calls_in(utc_hours(days))


def _calls_in(hours: Hours) -> QuerySet[Call]:
    return kept_calls().filter(called_at__gte=hours[0], called_at__lt=hours[1])


def first_day_with_calls() -> date:
    """The first UTC day of which no part has been pruned."""
    horizon = kept_from()
    return (horizon - datetime.resolution).date() + ONE_DAY if horizon else date.min


def first_exact_day() -> date:
    """Earlier UTC days cannot be told apart in the ledger."""
    return date.min if days_are_utc() else first_day_with_calls()
