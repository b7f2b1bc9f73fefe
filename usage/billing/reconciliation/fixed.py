"""Fixed capacity and credits: what the bills have, against the fixed charges that were entered."""

from collections import defaultdict
from collections.abc import Container, Iterator
from datetime import date
from decimal import Decimal

from django.db.models import Sum

from usage.billing.bills.clouds.lines import halves
from usage.billing.bills.exports import CREDIT, FIXED, USAGE
from usage.billing.bills.store import billed_dollars
from usage.billing.fixed_charges import in_force, months_of
from usage.billing.reconciliation.coverage import ProviderDay, Providers, counted_bills, of_providers
from usage.currencies import rates_by_currency
from usage.formatting import dollars
from usage.metering.cost import ZERO
from usage.models import BilledItem
from usage.period import Period
from usage.replies import Reply
from usage.values import MAX_NAME, PICODOLLAR

MonthsKind = tuple[date, str, str]
"""A month, a provider, and FIXED or CREDIT."""

_CLOSE_ENOUGH = Decimal("0.01")


class BilledCharge(Reply):
    """All the fixed capacity, or all the credits, in one provider's bills of one month."""

    month: str
    provider: str
    name: str
    billed_usd: Decimal
    entered_usd: Decimal
    to_enter_usd: Decimal
    """0 once the fixed charges come within 1% of the bills, or exceed them."""


def advice_on(charge: BilledCharge) -> str:
    return (
        f"The bills of {charge.provider} for {charge.month} have {dollars(charge.billed_usd)} for {charge.name}, "
        f"of which {dollars(charge.to_enter_usd)} is on no statement. Enter it as a fixed charge."
    )


class FixedCosts:
    """Those of the whole months that a period touches."""

    def __init__(self, period: Period, provider: Providers = None) -> None:
        months = period.whole_months
        items = BilledItem.objects.filter(bill__in=counted_bills(months, provider)).exclude(kind=USAGE)
        named = items.values_list("bill__day", "bill__provider", "kind", "name")
        self._lines = list(named.annotate(amount=Sum(billed_dollars())).order_by("name"))
        self._billed: dict[MonthsKind, Decimal] = defaultdict(Decimal)
        self._names: dict[MonthsKind, dict[str, None]] = defaultdict(dict)
        for day, seller, kind, name, amount in self._lines:
            self._billed[day.replace(day=1), seller, kind] += amount
            self._names[day.replace(day=1), seller, kind][halves(name)[1] or halves(name)[0]] = None
        self._entered = _entered(months, provider)

    def billed_on(self, days: Container[ProviderDay], kind: str) -> Decimal:
        return sum((amount for day, name, own, _, amount in self._lines if own == kind and (day, name) in days), ZERO)

    def in_invoice(self, month: date, provider: str, kind: str) -> Decimal:
        """An invoice is one figure. It is taken to hold what was entered, or what the daily bills show, if more."""
        key = (month, provider, kind)
        return max(self._entered.get(key, ZERO), self._billed.get(key, ZERO), key=abs)

    def not_shown_apart(self) -> dict[MonthsKind, Decimal]:
        """What was entered, and is no line of its own on the bills."""
        rest = {key: amount - self._billed.get(key, ZERO) for key, amount in self._entered.items()}
        return {key: amount for key, amount in rest.items() if amount * self._entered[key] > 0}

    def found(self) -> Iterator[BilledCharge]:
        for key, billed in sorted(self._billed.items()):
            month, provider, kind = key
            entered, name = self._entered.get(key, ZERO), ", ".join(filter(None, self._names[key]))[:MAX_NAME]
            rest = round(billed - entered, 2) if abs(entered) < abs(billed) * (1 - _CLOSE_ENOUGH) else ZERO
            if billed:
                name = "Credits" if kind == CREDIT else name or "Fixed capacity"
                yield BilledCharge(f"{month:%Y-%m}", provider, name, billed, entered, rest)


def _entered(months: Period, provider: Providers) -> dict[MonthsKind, Decimal]:
    charges = list(in_force(*months.days).filter(of_providers(provider)))
    rates = rates_by_currency({charge.currency for charge in charges})
    found: dict[MonthsKind, Decimal] = defaultdict(Decimal)
    for charge in charges:
        for month in months_of(charge, *months.days):
            if per_usd := rates[charge.currency].on(month):
                kind = CREDIT if charge.amount < 0 else FIXED
                found[month, charge.provider, kind] += (charge.amount / per_usd).quantize(PICODOLLAR)
    return found
