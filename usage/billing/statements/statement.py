"""A tenant's statement for a month: stored once it is closed, and worked out from the ledger until then."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import chain
from typing import Any, Literal

from django.db.models import Prefetch, QuerySet
from msgspec import UNSET, UnsetType

from usage.access import EVERY_TENANT, NO_TENANT, Reach, Whose, rows_of
from usage.billing.shares import left_out_warning, unsplit_warnings
from usage.billing.statements.charges import OpenMonth
from usage.billing.statements.uncharged import Uncharged, uncharged
from usage.currencies import Rates
from usage.days import regrouping_warnings, zone_name
from usage.errors import shown
from usage.formatting import USD, first_few
from usage.metering.cost import ZERO
from usage.models import Charge, ClosedStatement, Tenant
from usage.period import Period, month_start
from usage.replies import Reply

CSV_HEADER = (
    *("tenant", "month", "status", "kind", "forMonth", "provider", "model"),
    *("calls", "unpricedCalls", "costUsd", "markupPercent", "chargeUsd"),
)
_TENANTS_NAMED = 5


class StatementLine(Reply):
    provider: str | None
    model: str | None
    calls: int
    unpriced_calls: int
    """The calls whose cost is unknown, and so is not in `costUsd`."""
    cost_usd: Decimal
    charge_usd: Decimal
    """In whole cents."""
    charge: Decimal | None = None
    """In the statement's currency. Null with no exchange rate."""
    name: str | None = None
    """Only a fixed charge has one. It has no model and no calls."""


class LackingRate(Reply):
    month: str
    currency: str


class UnpricedMonth(Reply):
    month: str
    calls: int


class Adjustment(Reply):
    month: str
    """The month of the calls that are adjusted."""
    reason: str
    cost_usd: Decimal
    markup_percent: Decimal
    charge_usd: Decimal
    per_usd: Decimal | None = None
    charge: Decimal | None = None


class Statement(Reply, kw_only=True):
    tenant: str
    tenant_name: str
    month: str
    status: Literal["open", "closed"] = "open"
    lines: list[StatementLine]
    adjustments: list[Adjustment]
    cost_usd: Decimal
    """The sum of the costs of the lines and the adjustments."""
    markup_percent: Decimal
    total_usd: Decimal
    unpriced_calls: int
    approximate_calls: int
    closed_at: datetime | None = None
    closed_by: str | None = None
    warnings: list[str]
    currency: str = USD
    per_usd: Decimal | None = Decimal(1)
    total: Decimal | None = None
    """In `currency`. Null if a charge has no exchange rate."""
    time_zone: str = "UTC"
    lacking_rates: list[LackingRate] | UnsetType = UNSET
    """Set while fixed charges are left out, since their currency has no exchange rate."""
    late_unpriced: list[UnpricedMonth] | UnsetType = UNSET
    """Set where closed months have gained calls, and have some that are unpriced."""

    csv_header = CSV_HEADER

    @property
    def is_closed(self) -> bool:
        return self.status == "closed"

    @property
    def is_empty(self) -> bool:
        return not (self.lines or self.adjustments)

    @property
    def has_uncharged(self) -> bool:
        return bool(self.lacking_rates or self.late_unpriced)

    @property
    def rate_warnings(self) -> list[str]:
        """One for each month whose exchange rate the statement needs and lacks."""
        months = {item.month for item in self.adjustments if item.per_usd is None}
        if self.per_usd is None:
            months.add(self.month)
        warnings = [Rates(self.currency).lacking(month_start(month)) for month in sorted(months)]
        for rate in self.lacking_rates or ():
            warnings.append(left_out_warning(rate.currency, month_start(rate.month)))
        return warnings

    @property
    def figures(self) -> tuple[object, ...]:
        return self.tenant, self.month, self.lines, self.adjustments, self.markup_percent, self.currency, self.per_usd

    @property
    def csv_rows(self) -> Iterator[list[object]]:
        """There is no row for the total, so that a column's sum is right."""
        whose = [self.tenant, self.month, self.status]
        for line in self.lines:
            calls = [line.provider, line.model, line.calls, line.unpriced_calls]
            yield [*whose, "line", self.month, *calls, line.cost_usd, self.markup_percent, line.charge_usd]
        for item in self.adjustments:
            amounts = [item.cost_usd, item.markup_percent, item.charge_usd]
            yield [*whose, "adjustment", item.month, None, None, None, None, *amounts]


def csv_of(statements: Sequence[Any]) -> tuple[list[str], list[list[object]]]:
    """The header and rows for statements, or customers' copies. Currencies and names get columns only if needed."""
    header = list(statements[0].csv_header if statements else CSV_HEADER)
    rows = [row for statement in statements for row in statement.csv_rows]
    if any(statement.currency != USD for statement in statements):
        header += ["currency", "perUsd", "charge"]
        for row, more in zip(rows, chain.from_iterable(map(_in_currency, statements)), strict=True):
            row += more
    names = [getattr(item, "name", None) for each in statements for item in (*each.lines, *each.adjustments)]
    if any(names):
        header.append("name")
        for row, name in zip(rows, names, strict=True):
            row.append(name)
    return header, rows


def _in_currency(statement: Any) -> Iterator[list[object]]:
    for line in statement.lines:
        yield [statement.currency, statement.per_usd, line.charge]
    for item in statement.adjustments:
        yield [statement.currency, item.per_usd, item.charge]


def statement_of(tenant: Tenant, month: Period, reader: Reach = NO_TENANT) -> Statement:
    if closed := _stored(month).filter(tenant=tenant, merged_from="").first():
        return _closed(closed)
    books = OpenMonth([tenant], month)
    [(statement, _)] = open_statements(books)
    statement.warnings += _charged_nowhere(books, reader)
    return statement


def month_warnings(month: Period, reader: Reach = EVERY_TENANT) -> list[str]:
    """For a month's list: what none of its statements charges."""
    return _charged_nowhere(OpenMonth(list(reader.tenants()), month), reader)


def _charged_nowhere(books: OpenMonth, reader: Reach) -> list[str]:
    warnings = earlier_month_warnings(books)
    # A charge that nobody has a share of is the whole company's business.
    return warnings if reader.is_limited else warnings + unsplit_warnings(books.all_shares)


def earlier_month_warnings(books: OpenMonth) -> list[str]:
    """Warn of earlier months that are still open and have charges, as after a late call or an adjustment."""
    warnings = []
    for earlier, tenant_ids in sorted(books.left_open().items()):
        whose = first_few([shown(each.slug) for each in books.tenants if each.pk in tenant_ids], _TENANTS_NAMED)
        warnings.append(f"{earlier:%Y-%m} is still open for {whose}, with charges that no later statement has.")
    return warnings


def statements_of(tenants: Sequence[Tenant], month: Period) -> list[Statement]:
    stored = _stored(month).filter(tenant__in=tenants, merged_from="")
    found = {closed.tenant_id: _closed(closed) for closed in stored}
    if still_open := [tenant for tenant in tenants if tenant.pk not in found]:
        for tenant, (statement, _) in zip(still_open, open_statements(OpenMonth(still_open, month)), strict=True):
            found[tenant.pk] = statement
    return [found[tenant.pk] for tenant in tenants]


def open_statements(books: OpenMonth) -> Iterator[tuple[Statement, list[Charge]]]:
    """Each tenant's statement, with the unsaved charges that it shows. The month must be open for all of them."""
    charges, unknown = books.charges(), uncharged(books)
    for tenant in books.tenants:
        own = charges[tenant.pk]
        yield _open(tenant, books.month, own, books.rates[tenant.currency], unknown[tenant.pk]), own


def all_statements(month: Period, reach: Reach = EVERY_TENANT) -> list[Statement]:
    """The month's statements that are closed or have something to charge, including merged tenants'."""
    statements = statements_of(list(reach.tenants()), month)
    statements += map(_closed, rows_of(_stored(month), reach).exclude(merged_from=""))
    wanted = [each for each in statements if each.is_closed or not each.is_empty or each.has_uncharged]
    return sorted(wanted, key=lambda statement: statement.tenant)


def merged_statement(slug: str, month: Period, heir: Whose = None) -> Statement | None:
    """The closed statement of a tenant that has since been merged. With `heir`, only if it was merged into that."""
    closed = rows_of(_stored(month), heir).filter(merged_from=slug).exclude(merged_from="").last()
    return _closed(closed) if closed else None


def _stored(month: Period) -> QuerySet[ClosedStatement]:
    charges = Prefetch("charges", Charge.objects.order_by("id"))
    return ClosedStatement.objects.filter(month=month.first).select_related("tenant").prefetch_related(charges)


def _open(tenant: Tenant, month: Period, charges: list[Charge], rates: Rates, unknown: Uncharged) -> Statement:
    statement = _statement(tenant.slug, tenant.name, month, tenant.markup_percent, charges)
    statement.currency, statement.per_usd, statement.time_zone = tenant.currency, rates.on(month.first), zone_name()
    statement.lacking_rates = [LackingRate(f"{m:%Y-%m}", code) for m, code in sorted(unknown.lacking_rates)] or UNSET
    statement.late_unpriced = [UnpricedMonth(f"{m:%Y-%m}", n) for m, n in unknown.late_unpriced.items()] or UNSET
    statement.warnings += [*statement.rate_warnings, *regrouping_warnings()]
    for late in statement.late_unpriced or ():
        statement.warnings.append(
            f"Unpriced calls in {late.month}, which changed after it was closed: {late.calls:,}. "
            "Once they are priced, their cost is an adjustment."
        )
    return statement


def _closed(stored: ClosedStatement) -> Statement:
    slug, month = stored.merged_from or stored.tenant.slug, Period.month_of(stored.month)
    statement = _statement(slug, stored.tenant_name, month, stored.markup_percent, list(stored.charges.all()))
    statement.status, statement.closed_at, statement.closed_by = "closed", stored.closed_at, stored.closed_by
    statement.currency, statement.per_usd, statement.time_zone = stored.currency, stored.per_usd, stored.time_zone
    return statement


def _statement(slug: str, name: str, month: Period, markup_percent: Decimal, charges: list[Charge]) -> Statement:
    unpriced = sum(charge.unpriced_calls for charge in charges)
    approximate = sum(charge.approximate_calls for charge in charges)
    return Statement(
        tenant=slug,
        tenant_name=name,
        month=month.name,
        lines=[_line(charge) for charge in charges if charge.kind == Charge.Kind.LINE],
        adjustments=[_adjustment(charge) for charge in charges if charge.kind != Charge.Kind.LINE],
        cost_usd=sum((charge.cost_usd for charge in charges), ZERO),
        markup_percent=markup_percent,
        total_usd=sum((charge.charge_usd for charge in charges), ZERO),
        unpriced_calls=unpriced,
        approximate_calls=approximate,
        warnings=list(_warnings(unpriced, approximate)),
        total=sum((charge.charge for charge in charges), ZERO) if all(each.per_usd for each in charges) else None,
    )


def _line(charge: Charge) -> StatementLine:
    names = (charge.provider or None, charge.model or None)
    amounts = (charge.cost_usd, charge.charge_usd, charge.charge)
    return StatementLine(*names, charge.calls, charge.unpriced_calls, *amounts, charge.name or None)


def _adjustment(charge: Charge) -> Adjustment:
    month = f"{charge.month:%Y-%m}"
    amounts = (charge.cost_usd, charge.markup_percent, charge.charge_usd, charge.per_usd, charge.charge)
    return Adjustment(month, charge.get_kind_display(), *amounts)


def _warnings(unpriced: int, approximate: int) -> Iterator[str]:
    if unpriced:
        yield (
            f"Unpriced calls, which this statement does not charge for: {unpriced:,}. "
            "If they are priced after it is closed, their cost is an adjustment on a later one."
        )
    if approximate:
        yield f"Calls whose cost is approximate: {approximate:,}."
