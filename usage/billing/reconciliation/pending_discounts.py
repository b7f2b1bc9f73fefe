"""Discounts that have been entered, and that the stored calls do not have until they are repriced."""

from collections import defaultdict
from collections.abc import Collection
from datetime import date, timedelta
from decimal import Decimal

from django.db.models import Case, F, Sum, TextField, Value, When

from usage.metering.book import PriceBook
from usage.period import Period, midnight
from usage.reports.totals import daily_spend

ModelsDay = tuple[date, str, str]

_NOON = timedelta(hours=12)


def pending_changes(days: Period, providers: Collection[str], book: PriceBook) -> dict[ModelsDay, Decimal]:
    """By day, provider and model, the share by which repricing would change the cost: -0.2 for 20% off."""
    if not book.has_discounts:
        return {}
    # The tenants without a discount of their own are added up.
    whose = Case(
        When(tenant__slug__in=book.discounted_tenants, then=F("tenant__slug")),
        default=Value(""),
        output_field=TextField(),
    )
    spend = daily_spend(days, None).filter(provider__in=providers).values_list("day", "provider", "model", whose)
    costs: dict[ModelsDay, Decimal] = defaultdict(Decimal)
    changes: dict[ModelsDay, Decimal] = defaultdict(Decimal)
    for day, provider, model, tenant, cost, taken_off in spend.annotate(Sum("cost_usd"), Sum("discount_usd")):
        costs[day, provider, model] += cost
        if discount := book.discount(provider, model, midnight(day) + _NOON, tenant):
            changes[day, provider, model] += taken_off - (cost + taken_off) * discount.percent / 100
    shares = {key: round(change / costs[key], 9) for key, change in changes.items() if costs[key]}
    # Each call's discount was rounded, which is no change.
    return {key: share for key, share in shares.items() if round(share, 4)}
