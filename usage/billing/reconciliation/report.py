"""What the providers billed against what the ledger tracked, by day or by month."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec

from usage.billing.bills.exports import CREDIT, FIXED
from usage.billing.bills.invoices import unconverted_warnings
from usage.billing.reconciliation.comparisons import (
    Amounts,
    Comparison,
    daily_comparisons,
    invoice_comparisons,
    invoices_for,
    total_of,
)
from usage.billing.reconciliation.coverage import (
    BY_MONTH,
    ProviderDay,
    Providers,
    counted_bills,
    cut_month_warnings,
    overlap_warnings,
)
from usage.billing.reconciliation.explanation import GapExplanation, explain
from usage.billing.reconciliation.fixed import BilledCharge, FixedCosts
from usage.billing.reconciliation.tracked import first_exact_day
from usage.days import utc_today
from usage.errors import BadInput, shown
from usage.formatting import dollars, signed_dollars
from usage.metering.cost import ZERO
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


class Totals(Balance, kw_only=True):
    fixed_usd: Decimal = ZERO
    """Fixed capacity and the like, which `billedUsd` leaves out."""
    credit_usd: Decimal = ZERO
    """Negative. `billedUsd` leaves it out too."""


class ModelDay(Balance, kw_only=True):
    day: date
    provider: str
    model: str | None
    """Null where the bill does not break the day down by model, and with `matched` false for lines that name none."""
    matched: bool
    """False for a name that is not in the price book."""
    last_day: date | msgspec.UnsetType = msgspec.UNSET
    """Days that the bill or the ledger cannot tell apart are one row, from `day` to this one."""


class ModelMonth(Balance, kw_only=True):
    month: str
    provider: str
    model: str | None
    """Null for an invoice, and for days that the bill does not break down by model."""
    matched: bool
    invoice: bool


class UnmappedLine(Reply):
    """A line of a cloud's bill that names no one model. An alias of this very text maps it."""

    provider: str
    line: str

    @property
    def in_words(self) -> str:
        return self.line.strip("| ")


class Reconciliation(Reply):
    period: str
    totals: Totals
    rows: list[ModelDay]
    explanation: GapExplanation = msgspec.field(default_factory=GapExplanation)
    warnings: list[str] = []
    time_zone: str = "UTC"
    fixed_charges: list[BilledCharge] = []
    unmapped: list[UnmappedLine] = []

    @property
    def leaves_out_months(self) -> bool:
        """Whether there is an invoice or a bill that only a comparison by month can show."""
        return any(warning.endswith(BY_MONTH) for warning in self.warnings)


class MonthlyReconciliation(Reply):
    period: str
    totals: Totals
    rows: list[ModelMonth]
    explanation: GapExplanation
    warnings: list[str]
    time_zone: str = "UTC"
    fixed_charges: list[BilledCharge] = []
    unmapped: list[UnmappedLine] = []


def reconciliation_by(group_by: str | None, period: Period) -> Reconciliation | MonthlyReconciliation:
    if group_by == "month":
        return monthly_reconciliation(period)
    if group_by in (None, "", "day"):
        return reconciliation(period)
    raise BadInput(f"must be day or month, not {shown(group_by)}", "groupBy")


def reconciliation(period: Period, provider: Providers = None) -> Reconciliation:
    days = daily_comparisons(period, provider)
    rows = [
        ModelDay(day=row.day, last_day=row.last_day or msgspec.UNSET, **_names(row), **_balance(row)) for row in days
    ]
    fixed = FixedCosts(period, provider)
    found = list(fixed.found())
    warnings = [
        *overlap_warnings(period, provider),
        *cut_month_warnings(period, provider),
        *_left_out_invoices(invoice_comparisons(period.whole_months, provider, fixed)),
        *_inexact_days(days),
    ]
    totals = _totals(days, fixed, _covered(period, provider) if found else set())
    return Reconciliation(str(period), totals, rows, explain(days, fixed), warnings, "UTC", found, _unmapped(days))


def monthly_reconciliation(period: Period, provider: Providers = None) -> MonthlyReconciliation:
    """Reconcile the whole months that the period touches. An invoice replaces its month's daily bills."""
    months = period.whole_months
    fixed = FixedCosts(months, provider)
    invoices = invoice_comparisons(months, provider, fixed)
    invoiced = {_month_of(row) for row in invoices}
    days = daily_comparisons(months, provider)
    counted = invoices + [row for row in days if _month_of(row) not in invoiced]
    covered = {(day, name) for day, name in _covered(months, provider) if (day.replace(day=1), name) not in invoiced}
    warnings = [
        *overlap_warnings(months, provider),
        *_replaced_days(invoices, days),
        *_fixed_in_invoices(invoices),
        *_partly_covered(covered),
        *unconverted_warnings(invoices_for(months, provider)),
        *_inexact_days(counted),
    ]
    totals, rows = _totals(counted, fixed, covered), list(_month_rows(counted))
    return MonthlyReconciliation(
        str(months), totals, rows, explain(counted, fixed), warnings, "UTC", list(fixed.found()), _unmapped(counted)
    )


def model_in_words(row: ModelDay | ModelMonth) -> str:
    if isinstance(row, ModelMonth) and row.invoice:
        return "(invoice)"
    return row.model or ("(all models)" if row.matched else "(other models)")


def remarks(row: ModelDay | ModelMonth) -> str:
    found = []
    if row.gap:
        found.append("gap")
    if isinstance(row, ModelDay) and row.last_day:
        found.append(f"all days to {row.last_day}")
    if not row.matched:
        found.append("matches no model" if row.model else "names no one model")
    if row.unpriced_calls:
        found.append(f"{row.unpriced_calls:,} unpriced")
    return ", ".join(found)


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


def _left_out_invoices(invoices: Sequence[Comparison]) -> Iterator[str]:
    for row in invoices:
        verdict = f"has a gap of {signed_dollars(row.difference)}" if row.is_gap else "agrees with the ledger"
        yield f"The invoice of {row.provider} for {row.day:%Y-%m} {verdict}. {BY_MONTH}"


def _fixed_in_invoices(invoices: Sequence[Comparison]) -> Iterator[str]:
    for row in invoices:
        if row.fixed or row.credit:
            yield (
                f"The invoice of {row.provider} for {row.day:%Y-%m} is {dollars(row.billed + row.fixed + row.credit)}. "
                f"Fixed charges and credits account for {dollars(row.fixed + row.credit)}, and the rest is compared."
            )


def _inexact_days(rows: Sequence[Comparison]) -> Iterator[str]:
    yield from sorted({row.caveat for row in rows} - {""})
    first_exact = first_exact_day()
    if any(row.day < first_exact for row in rows):
        yield (
            f"Providers bill by UTC days, and the days before {first_exact} have been pruned, with totals that may "
            "follow another time zone. They are compared by month, and a few hours at either end can look like a gap."
        )


def _covered(period: Period, provider: Providers) -> set[ProviderDay]:
    return set(counted_bills(period, provider).values_list("day", "provider").distinct())


def _partly_covered(covered: set[ProviderDay]) -> Iterator[str]:
    counts = Counter((day.replace(day=1), name) for day, name in covered)
    for (first, name), count in sorted(counts.items()):
        month = Period.month_of(first)
        # Today is not over, so no bill need have it yet.
        days_over = min(month.length, (utc_today() - first).days)
        if count < days_over:
            yield f"The bills of {name} cover {count} of the {month.length} days of {month}. Only those are compared."


def _totals(rows: Sequence[Comparison], fixed: FixedCosts, days: set[ProviderDay]) -> Totals:
    return Totals(
        fixed_usd=fixed.billed_on(days, FIXED) + sum(row.fixed for row in rows),
        credit_usd=fixed.billed_on(days, CREDIT) + sum(row.credit for row in rows),
        **_balance(total_of(rows)),
    )


def _unmapped(rows: Sequence[Comparison]) -> list[UnmappedLine]:
    return [UnmappedLine(*line) for line in sorted({(row.provider, name) for row in rows for name in row.unmapped})]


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
