"""Billed against tracked, as finely as each bill allows: a model's day, a provider's day, or an invoice's month."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal

from django.db.models import QuerySet, Sum

from usage.billing.bills.exports import ROUNDING
from usage.billing.bills.invoices import in_dollars
from usage.billing.bills.model_names import WEB_SEARCH, Name, billed_name, is_web_search, tracked_name
from usage.billing.reconciliation.coverage import ProviderDay, counted_bills, covered_days
from usage.billing.reconciliation.tracked import calls_on, first_day_with_calls, first_exact_day, tracked_on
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

_NO_MODEL = Name(NONE_KEY, NONE_KEY, in_book=False)
_HALF_A_CENT = Decimal("0.005")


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
    """Set where the pruned days of a month, from `day` to this one, are compared together."""


def total_of(parts: Iterable[Amounts]) -> Amounts:
    total = Amounts()
    for part in parts:
        total.billed += part.billed
        total.rounding += part.rounding
        total.track(part.tracked, part.calls, part.unpriced, part.approximate)
    return total


@dataclass
class _Sheet:
    covered: Mapping[ProviderDay, bool]
    whole_days: Collection[ProviderDay]
    """The days that can be compared only as a whole, and not by model."""
    rows: dict[tuple[date, str, str], Comparison] = field(default_factory=dict)
    pruned_months: Mapping[ProviderDay, Period] = field(default_factory=dict)

    def row(self, day: date, provider: str, name: Name) -> Comparison:
        together = self.pruned_months.get((day, provider))
        day = together.first if together else day
        if (day, provider) in self.whole_days:
            name = ALL_MODELS
        elif not name.key:
            name = _NO_MODEL
        key = (day, provider, name.key)
        if key not in self.rows:
            self.rows[key] = Comparison(day=day, provider=provider, name=name, settled=self.covered[day, provider])
            self.rows[key].last_day = together.last if together else None
        return self.rows[key]


def daily_comparisons(period: Period, provider: str | None = None) -> list[Comparison]:
    bills = counted_bills(period, provider)
    covered = covered_days(bills)
    if not covered:
        return []
    book = current_book()
    sheet = _billed(bills, covered, book)
    _add_tracked(sheet, book)
    _move_searches(sheet, book)
    return [sheet.rows[key] for key in sorted(sheet.rows)]


def invoice_comparisons(months: Period, provider: str | None = None) -> list[Comparison]:
    rows = {}
    for invoice, total_usd in in_dollars(invoices_for(months, provider)).items():
        if total_usd is None:
            continue
        ended = Period.month_of(invoice.month).last < utc_today()
        row = Comparison(day=invoice.month, provider=invoice.provider, name=ALL_MODELS, settled=ended, is_invoice=True)
        row.billed, row.rounding = total_usd, _HALF_A_CENT
        rows[invoice.month, invoice.provider] = row
    for spend in tracked_on(months, {name for _, name in rows}):
        if invoiced := rows.get((spend.day.replace(day=1), spend.provider)):
            invoiced.track(spend.cost, spend.calls, spend.unpriced, spend.approximate)
    return list(rows.values())


def invoices_for(months: Period, provider: str | None = None) -> list[Invoice]:
    invoices = Invoice.objects.filter(month__range=months.days)
    return list(invoices.filter(provider=provider) if provider else invoices)


def _billed(bills: QuerySet[Bill], covered: Mapping[ProviderDay, bool], book: PriceBook) -> _Sheet:
    items = (
        BilledItem.objects.filter(bill__in=bills)
        .exclude(name="", billed_usd=0)
        .order_by("name")
        .values_list("bill_id", "bill__day", "bill__provider", "name", "billed_usd", "lines")
    )
    itemised = {bill for bill, _, _, name, *_ in items if name}
    whole_days = {(day, provider) for bill, day, provider, *_ in items if bill not in itemised}
    search_days = {(day, provider) for _, day, provider, name, *_ in items if is_web_search(name)}
    whole_days |= _pruned(search_days)
    months = _pruned_months(covered)
    whole_days |= {(months[day, provider].first, provider) for day, provider in whole_days & months.keys()}
    sheet = _Sheet(covered, whole_days, pruned_months=months)
    for _, day, provider, name, amount, lines in items:
        row = sheet.row(day, provider, billed_name(book, provider, name))
        row.billed += amount
        row.rounding += ROUNDING[provider] * lines
    return sheet


def _pruned(days: set[ProviderDay]) -> set[ProviderDay]:
    """The pruned days. Without their calls, search fees cannot be told apart from the models' token costs."""
    first_kept = first_day_with_calls() if days else date.min
    return {(day, provider) for day, provider in days if day < first_kept}


def _pruned_months(covered: Collection[ProviderDay]) -> dict[ProviderDay, Period]:
    """For each billed day that the ledger cannot tell apart from its neighbours: all such days of its month."""
    first_exact, months = first_exact_day(), defaultdict(list)
    for day, provider in covered:
        if day < first_exact:
            months[day.replace(day=1), provider].append(day)
    return {(day, provider): Period(min(days), max(days)) for (_, provider), days in months.items() for day in days}


def _span(days: Collection[ProviderDay]) -> Period:
    return Period(min(days)[0], max(days)[0])


def _add_tracked(sheet: _Sheet, book: PriceBook) -> None:
    spend = tracked_on(_span(sheet.covered), {provider for _, provider in sheet.covered})
    for day, provider, model, cost, calls, unpriced, approximate in spend:
        if (day, provider) in sheet.covered and (cost or unpriced):
            row = sheet.row(day, provider, tracked_name(book, provider, model))
            row.track(cost, calls, unpriced, approximate)
            # A cost that rounds to nothing may have no line at all.
            row.rounding = max(row.rounding, ROUNDING[provider])


def _move_searches(sheet: _Sheet, book: PriceBook) -> None:
    """Move search fees out of the models' rows, since providers bill them apart. Only the calls have the counts."""
    days = {(day, provider) for day, provider, key in sheet.rows if key == WEB_SEARCH}
    if not days:
        return
    searches = (
        calls_on(_span(days))
        .filter(BILLED, web_searches__gt=0, cost_basis=CostBasis.PRICE_BOOK)
        .values_list(UTC_DAY, "provider", "model", "rate_card__rates__webSearch")
        .annotate(Sum("web_searches"))
    )
    for day, provider, model, rate, count in searches:
        if rate and (day, provider) in days:
            fee = Decimal(str(rate)) * count / UNITS["webSearch"].per
            sheet.row(day, provider, tracked_name(book, provider, model)).tracked -= fee
            sheet.rows[day, provider, WEB_SEARCH].tracked += fee
