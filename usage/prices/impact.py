"""Which stored calls a change to the book affects. Their costs stay as they are until they are repriced."""

from datetime import date, datetime
from decimal import Decimal
from functools import cache

from django.db.models import Sum

from usage.days import day_of
from usage.metering.book import PriceBook, Sheet
from usage.models import DailySpend, UsedModel
from usage.models.calls import UnpricedReason
from usage.period import midnight
from usage.replies import Reply


class Affected(Reply):
    provider: str
    model: str
    tenant: str | None
    """Set if all the calls are one tenant's."""
    first_day: date
    last_day: date
    calls: int
    """All calls on the days when the price differs, so at least as many as repricing would change."""


def _terms(book: PriceBook, provider: str, model: str, moment: datetime, tenant: str) -> tuple[Sheet, Decimal]:
    """The rates and the discount for the names on a stored call, whose provider may not have been known at the time."""
    provider = book.provider(provider, model)
    sheet, discount = book.sheet(provider, model, moment, tenant), book.discount(provider, model, moment, tenant)
    return sheet, discount.percent if sheet and discount else Decimal(0)


def affected_calls(before: PriceBook, after: PriceBook) -> list[Affected]:
    """The affected calls by model name, most calls first. It reads only the daily totals."""
    if before is after:
        return []

    @cache
    def change_times(provider: str, model: str) -> set[datetime]:
        return {
            moment for book in (before, after) for moment in book.change_times(book.provider(provider, model), model)
        }

    @cache
    def differs(provider: str, model: str, tenant: str, day: date) -> bool:
        moments = [midnight(day), *(moment for moment in change_times(provider, model) if day_of(moment) == day)]
        return any(
            _terms(before, provider, model, moment, tenant) != _terms(after, provider, model, moment, tenant)
            for moment in moments
        )

    priced_apart = before.tenants | after.tenants | before.discounted_tenants | after.discounted_tenants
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
    provider = book.provider(provider, name)
    prices = [(row.tenant, row.start, row.effective_to, row.variant, row.rates) for row in book.rows(provider, name)]
    return [*prices, *book.discounts(provider, name)]


def _days(names: set[str]) -> list[tuple[str, str, str, date, int]]:
    days = DailySpend.objects.filter(model__in=names).exclude(unpriced_reason=UnpricedReason.NO_USAGE)
    return list(days.values_list("provider", "model", "tenant__slug", "day").annotate(Sum("calls")).order_by("day"))
