"""Billed against tracked, as finely as each bill allows: a model's day, a provider's day, or an invoice's month."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import cache, partial
from typing import NamedTuple

from django.db.models import QuerySet, Sum

from usage.billing.bills.exports import CREDIT, FIXED, HALF_A_CENT, ROUNDING, USAGE
from usage.billing.bills.invoices import in_dollars
from usage.billing.bills.model_names import WEB_SEARCH, Candidates, Name, candidates_for, is_web_search, tracked_name
from usage.billing.bills.store import billed_dollars
from usage.billing.reconciliation.billed_days import BilledDays, span_of
from usage.billing.reconciliation.coverage import ProviderDay, Providers, counted_bills, of_providers
from usage.billing.reconciliation.fixed import FixedCosts
from usage.billing.reconciliation.pending_discounts import pending_changes
from usage.billing.reconciliation.tracked import Tracked, calls_on, first_day_with_calls, tracked_on
from usage.days import utc_today
from usage.metering.book import PriceBook
from usage.metering.cost import ZERO
from usage.metering.units import UNITS
from usage.models import Bill, BilledItem, Invoice
from usage.models.calls import UTC_DAY, CostBasis
from usage.period import Period
from usage.prices.store import current_book
from usage.replies import NONE_KEY
from usage.reports.totals import BILLED

TOLERANCE = Decimal("0.01")
ALL_MODELS = Name("", "", in_book=True)
OTHER_MODELS = Name("~", "", in_book=False)
"""The provider's level: a cloud's lines that name no one model, against the models that have no line of their own."""

_NO_MODEL = Name(NONE_KEY, NONE_KEY, in_book=False)


@dataclass
class Amounts:
    billed: Decimal = ZERO
    tracked: Decimal = ZERO
    rounding: Decimal = ZERO
    """How far the bill may be from the true cost."""
    calls: int = 0
    unpriced: int = 0
    approximate: int = 0

    @property
    def difference(self) -> Decimal:
        return self.billed - self.tracked

    @property
    def is_gap(self) -> bool:
        return self.exceeds_tolerance(self.difference)

    def exceeds_tolerance(self, amount: Decimal) -> bool:
        return abs(amount) > max(abs(self.billed) * TOLERANCE, self.rounding)

    def track(self, cost: Decimal, calls: int, unpriced: int, approximate: int) -> None:
        self.tracked += cost
        self.calls += calls
        self.unpriced += unpriced
        self.approximate += approximate


@dataclass(kw_only=True)
class Comparison(Amounts):
    day: date
    """For an invoice, the first day of its month."""
    provider: str
    name: Name
    settled: bool
    is_invoice: bool = False
    last_day: date | None = None
    """Set where the days of a month, from `day` to this one, are compared together."""
    caveat: str = ""
    unmapped: set[str] = field(default_factory=set)
    """The bill's lines that are compared here since they name no one model."""
    pending: Decimal = ZERO
    """What repricing would add to the tracked cost, by the discounts that are entered now."""
    fixed: Decimal = ZERO
    credit: Decimal = ZERO
    """An invoice's total is the sum of `billed` and these two."""


def total_of(parts: Iterable[Amounts]) -> Amounts:
    total = Amounts()
    for part in parts:
        total.billed += part.billed
        total.rounding += part.rounding
        total.track(part.tracked, part.calls, part.unpriced, part.approximate)
    return total


class _Item(NamedTuple):
    bill: int
    day: date
    provider: str
    name: str
    amount: Decimal
    lines: int


@dataclass
class _Sheet:
    days: BilledDays
    whole_days: set[ProviderDay]
    """The days that can be compared only as a whole, and not by model."""
    rows: dict[tuple[date, str, str], Comparison] = field(default_factory=dict)
    blurred: set[tuple[date, str, str]] = field(default_factory=set)
    """The models that share a line with another that was used on the same day."""

    def row(self, day: date, provider: str, name: Name) -> Comparison:
        together, caveat = self.days.together.get((day, provider)), self.days.caveats.get((day, provider), "")
        day, last_day = together.days if together else (day, None)
        if (day, provider) in self.whole_days:
            name = ALL_MODELS
        elif (day, provider, name.key) in self.blurred:
            name = OTHER_MODELS
        elif not name.key:
            name = _NO_MODEL
        key = (day, provider, name.key)
        if key not in self.rows:
            settled = self.days.settled[last_day or day, provider]
            self.rows[key] = Comparison(day=day, provider=provider, name=name, settled=settled, last_day=last_day)
        self.rows[key].caveat = self.rows[key].caveat or caveat
        return self.rows[key]

    def row_for_calls(self, day: date, provider: str, name: Name) -> Comparison:
        """Once the bill's lines are in, a model that has none may be in those that name no model."""
        whose = self.days.first_of(day, provider)
        if (*whose, name.key) not in self.rows and (*whose, OTHER_MODELS.key) in self.rows:
            name = OTHER_MODELS
        return self.row(day, provider, name)


def daily_comparisons(period: Period, provider: Providers = None) -> list[Comparison]:
    bills = counted_bills(period, provider)
    days = BilledDays(bills)
    if not days.settled:
        return []
    book, items = current_book(), _items(bills)
    spend = [row for row in days.tracked() if row.cost or row.unpriced]
    sheet = _Sheet(days, {days.first_of(*day) for day in _whole_days(items)})
    _add_billed(sheet, items, spend, book)
    _add_tracked(sheet, spend, book)
    _move_searches(sheet, book)
    return [sheet.rows[key] for key in sorted(sheet.rows)]


def invoice_comparisons(
    months: Period, provider: Providers = None, fixed: FixedCosts | None = None
) -> list[Comparison]:
    totals = {key: total for key, total in in_dollars(invoices_for(months, provider)).items() if total is not None}
    if not totals:
        return []
    providers = {invoice.provider for invoice in totals}
    fixed, pending = fixed or FixedCosts(months, providers), pending_changes(months, providers, current_book())
    rows = {(invoice.month, invoice.provider): _invoiced(invoice, total, fixed) for invoice, total in totals.items()}
    for spend in tracked_on(months, providers):
        if invoiced := rows.get((spend.day.replace(day=1), spend.provider)):
            invoiced.track(spend.cost, spend.calls, spend.unpriced, spend.approximate)
            invoiced.pending += spend.cost * pending.get(spend[:3], ZERO)
    return list(rows.values())


def invoices_for(months: Period, provider: Providers = None) -> list[Invoice]:
    return list(Invoice.objects.filter(of_providers(provider), month__range=months.days).order_by("month", "provider"))


def _invoiced(invoice: Invoice, total: Decimal, fixed: FixedCosts) -> Comparison:
    ended = Period.month_of(invoice.month).last < utc_today()
    row = Comparison(day=invoice.month, provider=invoice.provider, name=ALL_MODELS, settled=ended, is_invoice=True)
    row.fixed, row.credit = (fixed.in_invoice(invoice.month, invoice.provider, kind) for kind in (FIXED, CREDIT))
    row.billed, row.rounding = total - row.fixed - row.credit, HALF_A_CENT
    return row


def _items(bills: QuerySet[Bill]) -> list[_Item]:
    usage = BilledItem.objects.filter(bill__in=bills, kind=USAGE).exclude(name="", billed_usd=0).order_by("name")
    rows = usage.values_list("bill_id", "bill__day", "bill__provider", "name", billed_dollars(), "lines")
    return [_Item(*row) for row in rows]


def _whole_days(items: Sequence[_Item]) -> set[ProviderDay]:
    itemised = {item.bill for item in items if item.name}
    days = {(item.day, item.provider) for item in items if item.bill not in itemised}
    return days | _pruned({(item.day, item.provider) for item in items if is_web_search(item.name)})


def _pruned(days: set[ProviderDay]) -> set[ProviderDay]:
    """The pruned days. Without their calls, search fees cannot be told apart from the models' token costs."""
    first_kept = first_day_with_calls() if days else date.min
    return {(day, provider) for day, provider in days if day < first_kept}


def _add_billed(sheet: _Sheet, items: Sequence[_Item], spend: Sequence[Tracked], book: PriceBook) -> None:
    used = defaultdict(set)
    for calls in spend:
        used[sheet.days.first_of(calls.day, calls.provider)].add(tracked_name(book, calls.provider, calls.model).key)
    candidates, names = cache(partial(candidates_for, book)), []
    for item in items:
        whose = sheet.days.first_of(item.day, item.provider)
        possible = _possible(candidates(item.provider, item.name), used[whose])
        if len(possible) > 1:
            sheet.blurred.update((*whose, name.key) for name in possible)
        names.append(possible[0] if len(possible) == 1 else OTHER_MODELS)
    for item, name in zip(items, names, strict=True):
        row = sheet.row(item.day, item.provider, name)
        row.billed += item.amount
        row.rounding += ROUNDING.get(item.provider, HALF_A_CENT) * item.lines
        if name is OTHER_MODELS:
            row.unmapped.add(item.name)


def _possible(candidates: Candidates, used: set[str]) -> list[Name]:
    """A line that could be for several models is for those that were used, or else for the one that it names."""
    names, first_is_named = candidates
    if len(names) < 2:
        return names
    return [name for name in names if name.key in used] or names[: int(first_is_named)]


def _add_tracked(sheet: _Sheet, spend: Sequence[Tracked], book: PriceBook) -> None:
    pending = pending_changes(span_of(sheet.days.settled), {provider for _, provider in sheet.days.settled}, book)
    for day, provider, model, cost, calls, unpriced, approximate in spend:
        row = sheet.row_for_calls(day, provider, tracked_name(book, provider, model))
        row.track(cost, calls, unpriced, approximate)
        row.pending += cost * pending.get((day, provider, model), ZERO)
        # A cost that rounds to nothing may have no line at all.
        row.rounding = max(row.rounding, ROUNDING.get(provider, HALF_A_CENT))


def _move_searches(sheet: _Sheet, book: PriceBook) -> None:
    """Move search fees out of the models' rows, since providers bill them apart. Only the calls have the counts."""
    days = {(day, provider) for day, provider, key in sheet.rows if key == WEB_SEARCH}
    if not days:
        return
    searches = (
        calls_on(span_of(days))
        .filter(BILLED, web_searches__gt=0, cost_basis=CostBasis.PRICE_BOOK)
        .values_list(UTC_DAY, "provider", "model", "rate_card__rates__webSearch")
        .annotate(Sum("web_searches"))
    )
    for day, provider, model, rate, count in searches:
        if rate and (day, provider) in days:
            fee = Decimal(str(rate)) * count / UNITS["webSearch"].per
            sheet.row_for_calls(day, provider, tracked_name(book, provider, model)).tracked -= fee
            sheet.rows[day, provider, WEB_SEARCH].tracked += fee
