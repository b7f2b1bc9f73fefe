"""What the providers billed against what the ledger tracked, by day or by month."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec

from usage.billing.bills.invoices import unconverted_warnings
from usage.billing.reconciliation.comparisons import (
    Amounts,
    Comparison,
    daily_comparisons,
    invoice_comparisons,
    invoices_for,
    total_of,
)
from usage.billing.reconciliation.coverage import counted_bills, overlap_warnings
from usage.billing.reconciliation.explanation import Explanation, explain
from usage.billing.reconciliation.tracked import first_exact_day
from usage.days import utc_today
from usage.errors import BadInput, shown
from usage.formatting import dollars
from usage.period import Period
from usage.replies import Reply

ProviderMonth = tuple[date, str]


class Balance(Reply, kw_only=True):
    billed_usd: Decimal
    tracked_usd: Decimal
    difference_usd: Decimal
    """Billed minus tracked."""
    gap: bool
    """The difference is above 1% of what was billed, and above the bill's rounding."""
    unpriced_calls: int
    """Tracked calls whose cost is unknown, and so is not in `trackedUsd`."""


class ModelDay(Balance, kw_only=True):
    day: date
    provider: str
    model: str | None
    """Null where the bill does not break the day down by model."""
    matched: bool
    """False for a name that is not in the price book."""
    last_day: date | msgspec.UnsetType = msgspec.UNSET
    """In another time zone than UTC, a month's pruned days are one row, from `day` to this one."""


class ModelMonth(Balance, kw_only=True):
    month: str
    provider: str
    model: str | None
    """Null for an invoice, and for days that the bill does not break down by model."""
    matched: bool
    invoice: bool


class Reconciliation(Reply):
    period: str
    totals: Balance
    rows: list[ModelDay]
    explanation: Explanation = msgspec.field(default_factory=Explanation)
    warnings: list[str] = []
    time_zone: str = "UTC"


class MonthlyReconciliation(Reply):
    period: str
    totals: Balance
    rows: list[ModelMonth]
    explanation: Explanation
    warnings: list[str]
    time_zone: str = "UTC"


def reconciliation_by(group_by: str | None, period: Period) -> Reconciliation | MonthlyReconciliation:
    if group_by == "month":
        return monthly_reconciliation(period)
    if group_by in (None, "", "day"):
        return reconciliation(period)
    raise BadInput(f"must be day or month, not {shown(group_by)}", "groupBy")


def reconciliation(period: Period, provider: str | None = None) -> Reconciliation:
    days = daily_comparisons(period, provider)
    rows = [
        ModelDay(day=row.day, last_day=row.last_day or msgspec.UNSET, **_names(row), **_balance(row)) for row in days
    ]
    totals = Balance(**_balance(total_of(days)))
    warnings = [*overlap_warnings(period, provider), *_pruned_days(days)]
    return Reconciliation(str(period), totals, rows, explain(days), warnings)


def monthly_reconciliation(period: Period, provider: str | None = None) -> MonthlyReconciliation:
    """Reconcile the whole months that the period touches. An invoice replaces its month's daily bills."""
    months = _whole_months(period)
    invoices = invoice_comparisons(months, provider)
    invoiced = {_month_of(row) for row in invoices}
    days = daily_comparisons(months, provider)
    counted = invoices + [row for row in days if _month_of(row) not in invoiced]
    warnings = [
        *overlap_warnings(months, provider),
        *_replaced_days(invoices, days),
        *_partly_covered(months, provider, invoiced),
        *unconverted_warnings(invoices_for(months, provider)),
        *_pruned_days(counted),
    ]
    totals = Balance(**_balance(total_of(counted)))
    return MonthlyReconciliation(str(months), totals, list(_month_rows(counted)), explain(counted), warnings)


def remarks(row: ModelDay | ModelMonth) -> str:
    found = []
    if row.gap:
        found.append("gap")
    if isinstance(row, ModelDay) and row.last_day:
        found.append(f"all days to {row.last_day}")
    if not row.matched:
        found.append("matches no model")
    if row.unpriced_calls:
        found.append(f"{row.unpriced_calls:,} unpriced")
    return ", ".join(found)


def _whole_months(period: Period) -> Period:
    first, last = Period.month_of(period.first), Period.month_of(period.last)
    return first if first == last else Period(first.first, last.last)


def _month_of(row: Comparison) -> ProviderMonth:
    return row.day.replace(day=1), row.provider


def _month_rows(rows: Sequence[Comparison]) -> Iterator[ModelMonth]:
    groups = defaultdict(list)
    for row in rows:
        groups[_month_of(row), row.name.key].append(row)
    for key in sorted(groups):
        first, balance = groups[key][0], _balance(total_of(groups[key]))
        yield ModelMonth(month=f"{first.day:%Y-%m}", invoice=first.is_invoice, **_names(first), **balance)


def _replaced_days(invoices: Sequence[Comparison], days: Sequence[Comparison]) -> Iterator[str]:
    for invoice in invoices:
        if replaced := [row for row in days if _month_of(row) == _month_of(invoice)]:
            yield (
                f"The invoice of {invoice.provider} for {invoice.day:%Y-%m} is used in place of its daily bills, "
                f"which add up to {dollars(total_of(replaced).billed)}."
            )


def _pruned_days(rows: Sequence[Comparison]) -> Iterator[str]:
    first_exact = first_exact_day()
    if any(row.day < first_exact for row in rows):
        yield (
            f"Providers bill by UTC days, and the days before {first_exact} have been pruned, with totals that may "
            "follow another time zone. They are compared by month, and a few hours at either end can look like a gap."
        )


def _partly_covered(months: Period, provider: str | None, invoiced: set[ProviderMonth]) -> Iterator[str]:
    covered = counted_bills(months, provider).values_list("day", "provider").distinct()
    counts = Counter((day.replace(day=1), name) for day, name in covered)
    for (first, name), count in sorted(counts.items()):
        month = Period.month_of(first)
        # Today is not over, so no bill need have it yet.
        days_over = min(month.length, (utc_today() - first).days)
        if count < days_over and (first, name) not in invoiced:
            yield f"The bills of {name} cover {count} of the {month.length} days of {month}. Only those are compared."


def _names(row: Comparison) -> dict[str, Any]:
    return {"provider": row.provider, "model": row.name.shown or None, "matched": row.name.in_book}


def _balance(amounts: Amounts) -> dict[str, Any]:
    return {
        "billed_usd": amounts.billed,
        "tracked_usd": amounts.tracked,
        "difference_usd": amounts.difference,
        "gap": amounts.is_gap,
        "unpriced_calls": amounts.unpriced,
    }
