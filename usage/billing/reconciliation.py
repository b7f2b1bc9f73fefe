"""What the providers billed against what the ledger tracked, on the days that their exports cover."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

from django.db.models import QuerySet, Sum
from django.db.models.functions import TruncDate

from usage.billing.exports import ROUNDING
from usage.billing.names import WEB_SEARCH, Name, billed_name, tracked_name
from usage.metering.book import PriceBook
from usage.metering.cost import ZERO
from usage.metering.units import UNITS
from usage.models import Bill, BilledItem
from usage.models.calls import CostBasis
from usage.period import Period
from usage.prices.store import current_book
from usage.replies import NONE_KEY, Reply
from usage.reports.totals import BILLED, calls_in, daily_spend

TOLERANCE = Decimal("0.01")

_WHOLE_DAY = Name("", "", in_book=True)
_NO_MODEL = Name(NONE_KEY, NONE_KEY, in_book=False)

ProviderDay = tuple[date, str]


class Balance(Reply, kw_only=True):
    billed_usd: Decimal
    tracked_usd: Decimal
    difference_usd: Decimal
    """Billed less tracked."""
    gap: bool
    """The difference is above 1% of what was billed, and above the export's rounding."""
    unpriced_calls: int
    """Tracked calls whose cost is unknown, and so is not in `trackedUsd`."""


class ModelDay(Balance, kw_only=True):
    day: date
    provider: str
    model: str | None
    """Null where the export does not break the day down by model."""
    matched: bool
    """False for a name that is not in the price book."""


class Reconciliation(Reply):
    period: str
    totals: Balance
    rows: list[ModelDay]


@dataclass
class _Tally:
    billed: Decimal = ZERO
    tracked: Decimal = ZERO
    rounding: Decimal = ZERO
    unpriced: int = 0

    def balance(self) -> dict[str, Any]:
        difference = self.billed - self.tracked
        return {
            "billed_usd": self.billed,
            "tracked_usd": self.tracked,
            "difference_usd": difference,
            "gap": abs(difference) > max(abs(self.billed) * TOLERANCE, self.rounding),
            "unpriced_calls": self.unpriced,
        }


@dataclass
class _Sheet:
    whole_days: Collection[ProviderDay]
    """Those on which some account's bill is one sum. They can be compared only as a whole."""
    rows: dict[tuple[date, str, str], tuple[Name, _Tally]] = field(default_factory=dict)

    def row(self, day: date, provider: str, name: Name) -> _Tally:
        name = _WHOLE_DAY if (day, provider) in self.whole_days else name if name.key else _NO_MODEL
        return self.rows.setdefault((day, provider, name.key), (name, _Tally()))[1]


def reconciliation(period: Period, provider: str | None = None) -> Reconciliation:
    bills = Bill.objects.filter(day__range=period.days, **({"provider": provider} if provider else {}))
    covered = set(bills.values_list("day", "provider"))
    book = current_book()
    sheet = _billed(bills, book)
    _add_tracked(sheet, book, covered)
    _move_searches(sheet, book)
    return Reconciliation(str(period), _total(tally for _, tally in sheet.rows.values()), list(_rows(sheet)))


def _billed(bills: QuerySet[Bill], book: PriceBook) -> _Sheet:
    items = (
        BilledItem.objects.filter(bill__in=bills)
        .exclude(name="", billed_usd=0)
        .order_by("name")
        .values_list("bill_id", "bill__day", "bill__provider", "name", "billed_usd", "lines")
    )
    itemised = {bill for bill, _, _, name, *_ in items if name}
    sheet = _Sheet({(day, provider) for bill, day, provider, *_ in items if bill not in itemised})
    for _, day, provider, name, amount, lines in items:
        row = sheet.row(day, provider, billed_name(book, provider, name))
        row.billed += amount
        row.rounding += ROUNDING[provider] * lines
    return sheet


def _span(days: Collection[ProviderDay]) -> Period:
    return Period(min(days)[0], max(days)[0])


def _add_tracked(sheet: _Sheet, book: PriceBook, covered: Collection[ProviderDay]) -> None:
    if not covered:
        return
    spend = (
        daily_spend(_span(covered), None)
        .filter(provider__in={provider for _, provider in covered})
        .order_by("model")
        .values_list("day", "provider", "model")
        .annotate(cost=Sum("cost_usd"), unpriced=Sum("unpriced_calls"))
    )
    for day, provider, model, cost, unpriced in spend:
        if (day, provider) in covered and (cost or unpriced):
            row = sheet.row(day, provider, tracked_name(book, provider, model))
            row.tracked += cost
            row.unpriced += int(unpriced)
            # A cost that rounds to nothing may have no line at all.
            row.rounding = max(row.rounding, ROUNDING[provider])


def _move_searches(sheet: _Sheet, book: PriceBook) -> None:
    """A call's cost holds its searches, but exports bill them apart from any model. Only the calls know how many."""
    days = {(day, provider) for day, provider, key in sheet.rows if key == WEB_SEARCH}
    if not days:
        return
    searches = (
        calls_in(_span(days), None)
        .filter(BILLED, web_searches__gt=0, cost_basis=CostBasis.PRICE_BOOK)
        .values_list(TruncDate("called_at"), "provider", "model", "rate_card__rates__webSearch")
        .annotate(Sum("web_searches"))
    )
    for day, provider, model, rate, count in searches:
        if rate and (day, provider) in days:
            fee = Decimal(str(rate)) * count / UNITS["webSearch"].per
            sheet.row(day, provider, tracked_name(book, provider, model)).tracked -= fee
            sheet.rows[day, provider, WEB_SEARCH][1].tracked += fee


def _rows(sheet: _Sheet) -> Iterator[ModelDay]:
    for day, provider, key in sorted(sheet.rows):
        name, tally = sheet.rows[day, provider, key]
        yield ModelDay(day=day, provider=provider, model=name.shown or None, matched=name.in_book, **tally.balance())


def _total(tallies: Iterable[_Tally]) -> Balance:
    total = _Tally()
    for tally in tallies:
        total.billed += tally.billed
        total.tracked += tally.tracked
        total.rounding += tally.rounding
        total.unpriced += tally.unpriced
    return Balance(**total.balance())


def remarks(row: ModelDay) -> str:
    """What a reader should know about the row, in a few words."""
    found = {
        "gap": row.gap,
        "matches no model": not row.matched,
        f"{row.unpriced_calls:,} unpriced": row.unpriced_calls,
    }
    return ", ".join(remark for remark, applies in found.items() if applies)
