"""Which stored calls a change to the book bears on. Their costs stay as they are until they are repriced."""

from datetime import UTC, date, datetime, time
from functools import cache

from django.db.models import Sum

from usage.metering.book import PriceBook, Sheet
from usage.models import DailySpend, UsedModel
from usage.models.calls import UnpricedReason
from usage.replies import Reply


class Affected(Reply):
    provider: str
    model: str
    tenant: str | None
    """Set if all the calls are one tenant's."""
    first_day: date
    last_day: date
    calls: int
    """All those of the days on which the price differs, so at least as many as repricing would change."""


def _sheet_for(book: PriceBook, provider: str, model: str, moment: datetime, tenant: str = "") -> Sheet:
    """For the names on a stored call, whose provider may not have been known at the time."""
    return book.sheet(book.provider(provider, model), model, moment, tenant)


def affected_calls(before: PriceBook, after: PriceBook) -> list[Affected]:
    """Told from the rollups, by model name, the most calls first."""
    if before is after:
        return []

    @cache
    def differs(provider: str, model: str, tenant: str, day: date) -> bool:
        ends = (datetime.combine(day, clock, UTC) for clock in (time.min, time.max))
        return any(
            _sheet_for(before, provider, model, moment, tenant) != _sheet_for(after, provider, model, moment, tenant)
            for moment in ends
        )

    priced_apart = before.tenants | after.tenants
    found: dict[tuple[str, str], Affected] = {}
    for provider, model, tenant, day, calls in _days(_names_touched(before, after)):
        # Most tenants have no prices of their own, and so share one answer.
        if differs(provider, model, tenant if tenant in priced_apart else "", day):
            affected = found.setdefault((provider, model), Affected(provider, model, tenant, day, day, 0))
            affected.tenant = tenant if affected.tenant == tenant else None
            affected.last_day = day
            affected.calls += calls
    return sorted(found.values(), key=lambda affected: (-affected.calls, affected.model))


def _names_touched(before: PriceBook, after: PriceBook) -> set[str]:
    used = UsedModel.objects.exclude(name="").values_list("provider", "name")
    return {name for provider, name in used if _rows(before, provider, name) != _rows(after, provider, name)}


def _rows(book: PriceBook, provider: str, name: str) -> list[object]:
    return [(row.tenant, row.start, row.variant, row.rates) for row in book.rows(book.provider(provider, name), name)]


def _days(names: set[str]) -> list[tuple[str, str, str, date, int]]:
    days = DailySpend.objects.filter(model__in=names).exclude(unpriced_reason=UnpricedReason.NO_USAGE)
    return list(days.values_list("provider", "model", "tenant__slug", "day").annotate(Sum("calls")).order_by("day"))
