"""What a customer is shown: charges, with nothing that would give away the cost, the markup or a discount."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from typing import Literal, NamedTuple

from django.db.models import Sum
from django.http import HttpResponse

from usage.billing.shares import shares_of
from usage.billing.statements.statement import Statement, StatementLine, csv_of, statement_of
from usage.currencies import in_parts, smallest_unit
from usage.errors import BadInput, shown
from usage.formatting import USD
from usage.models import Charge, ClosedStatement, DailySpend, MonthlySpend, Tenant
from usage.period import ONE_DAY, Period
from usage.replies import Reply
from usage.reports.cuts import one_snapshot
from usage.reports.downloads import csv_response

CUSTOMER = "customer"
_REASONS = {
    Charge.Kind.CHANGED.label: "The month's charges changed after it was closed",
    Charge.Kind.MERGED.label: "Already charged on another statement",
}


class CustomerLine(Reply):
    provider: str | None
    model: str | None
    calls: int
    unpriced_calls: int
    charge_usd: Decimal
    charge: Decimal | None
    name: str | None = None


class CustomerAdjustment(Reply):
    month: str
    reason: str
    charge_usd: Decimal
    per_usd: Decimal | None
    charge: Decimal | None


class CustomerStatement(Reply):
    """Its fields are named one by one, so that a field that a statement gains stays out until it is added here."""

    tenant: str
    tenant_name: str
    month: str
    status: Literal["open", "closed"]
    lines: list[CustomerLine]
    adjustments: list[CustomerAdjustment]
    total_usd: Decimal
    currency: str
    per_usd: Decimal | None
    total: Decimal | None
    time_zone: str
    unpriced_calls: int
    approximate_calls: int
    closed_at: datetime | None
    warnings: list[str]

    csv_header = (
        *("tenant", "month", "status", "kind", "forMonth", "provider", "model"),
        *("calls", "unpricedCalls", "chargeUsd"),
    )

    @property
    def csv_rows(self) -> Iterator[list[object]]:
        whose = [self.tenant, self.month, self.status]
        for line in self.lines:
            calls = [line.provider, line.model, line.calls, line.unpriced_calls]
            yield [*whose, "line", self.month, *calls, line.charge_usd]
        for item in self.adjustments:
            yield [*whose, "adjustment", item.month, None, None, None, None, item.charge_usd]


def is_customers_view(view: str | None) -> bool:
    """A misspelt view is refused, since the full statement might then be handed over."""
    if view and view != CUSTOMER:
        raise BadInput(f"must be {CUSTOMER} or absent, not {shown(view)}", "view")
    return bool(view)


def customers_copy(statement: Statement) -> CustomerStatement:
    return CustomerStatement(
        tenant=statement.tenant,
        tenant_name=statement.tenant_name,
        month=statement.month,
        status=statement.status,
        lines=list(map(_line, statement.lines)),
        adjustments=[
            CustomerAdjustment(item.month, _REASONS[item.reason], item.charge_usd, item.per_usd, item.charge)
            for item in statement.adjustments
        ],
        total_usd=statement.total_usd,
        currency=statement.currency,
        per_usd=statement.per_usd,
        total=statement.total,
        time_zone=statement.time_zone,
        unpriced_calls=statement.unpriced_calls,
        approximate_calls=statement.approximate_calls,
        closed_at=statement.closed_at,
        warnings=list(_warnings(statement)),
    )


def _line(line: StatementLine) -> CustomerLine:
    calls = (line.calls, line.unpriced_calls)
    return CustomerLine(line.provider, line.model, *calls, line.charge_usd, line.charge, line.name)


def statement_csv(copy: Statement | CustomerStatement) -> HttpResponse:
    return csv_response(f"statement-{copy.tenant}-{copy.month}.csv", *csv_of([copy]))


def _warnings(statement: Statement) -> Iterator[str]:
    yield from statement.rate_warnings
    if statement.unpriced_calls:
        yield f"Calls that have no price yet, and may be charged for later: {statement.unpriced_calls:,}."
    for late in statement.late_unpriced or ():
        yield f"Calls in {late.month} that have no price yet, and may be charged for later: {late.calls:,}."
    if statement.approximate_calls:
        yield f"Calls whose charge is approximate: {statement.approximate_calls:,}."


class DailyCharge(NamedTuple):
    day: date
    line: CustomerLine


@one_snapshot()
def charges_so_far(tenant: Tenant, month: Period) -> tuple[CustomerStatement, list[DailyCharge]]:
    """An open month's statement, and its lines by day, newest first. The days add up to each line exactly."""
    statement = statement_of(tenant, month)
    spend = DailySpend.objects.filter(tenant=tenant, day__range=month.days).values_list("provider", "model", "day")
    days = defaultdict(list)
    for provider, model, *sums in spend.annotate(Sum("calls"), Sum("unpriced_calls"), Sum("cost_usd")).order_by("day"):
        days[provider or None, model or None].append(sums)
    found, unit = [], smallest_unit(statement.currency)
    for line in statement.lines:
        if line.name:
            found.append(DailyCharge(month.first, _line(line)))
            continue
        own = days[line.provider, line.model]
        costs = [cost for *_, cost in own]
        in_dollars = in_parts(line.charge_usd, costs, smallest_unit(USD))
        charges = [None] * len(own) if line.charge is None else in_parts(line.charge, costs, unit)
        for (day, calls, unpriced, _), dollars, charge in zip(own, in_dollars, charges, strict=True):
            found.append(DailyCharge(day, CustomerLine(line.provider, line.model, calls, unpriced, dollars, charge)))
    return customers_copy(statement), sorted(found, key=lambda charge: charge.day, reverse=True)


class PastStatement(NamedTuple):
    month: date
    merged_from: str
    currency: str = USD
    total: Decimal | None = None
    """None while the month is open."""


def past_statements(tenant: Tenant, before: Period) -> list[PastStatement]:
    """The earlier months that are closed or have something to charge, newest first."""
    closed = ClosedStatement.objects.filter(tenant=tenant).values_list("month", "merged_from", "currency", "id")
    totals = closed.annotate(total=Sum("charges__charge", default=0))
    found = [PastStatement(month, merged_from, currency, total) for month, merged_from, currency, _, total in totals]
    in_use = MonthlySpend.objects.filter(tenant=tenant, month__lt=before.first).values_list("month", flat=True)
    with_shares = {share.month for share in shares_of(date.min, before.first - ONE_DAY, tenant)}
    still_open = {*in_use, *with_shares} - {each.month for each in found if not each.merged_from}
    found += [PastStatement(month, "") for month in still_open]
    return sorted(found, key=lambda each: (each.month, each.merged_from), reverse=True)
