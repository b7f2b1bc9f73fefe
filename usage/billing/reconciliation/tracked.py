"""The ledger's side of a comparison, by the UTC days in which providers bill."""

from collections.abc import Collection
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from django.db.models import Count, Q, QuerySet, Sum

from usage.days import days_are_utc, utc_midnight
from usage.ledger.horizon import first_kept_day, kept_calls, kept_from
from usage.models import Call
from usage.models.calls import UTC_DAY
from usage.period import ONE_DAY, Period
from usage.reports.totals import CALL_SUMS, daily_spend

_OF_TOTALS = [Sum("cost_usd"), Sum("calls"), Sum("unpriced_calls"), Sum("approximate_calls")]
_OF_CALLS = {
    **{name: CALL_SUMS[name] for name in ("cost", "count", "unpriced")},
    "approximate_count": Count("id", filter=Q(approximate=True)),
}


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


def calls_on(days: Period) -> QuerySet[Call]:
    return kept_calls().filter(called_at__gte=utc_midnight(days.first), called_at__lt=utc_midnight(days.last + ONE_DAY))


def first_day_with_calls() -> date:
    """The first UTC day of which no part has been pruned."""
    horizon = kept_from()
    return (horizon - datetime.resolution).date() + ONE_DAY if horizon else date.min


def first_exact_day() -> date:
    """Earlier UTC days cannot be told apart in the ledger."""
    return date.min if days_are_utc() else first_day_with_calls()
