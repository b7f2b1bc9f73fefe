"""Closing a tenant's month, and setting the markup that it is closed at."""

from collections.abc import Iterable
from decimal import Decimal

from django.db import transaction
from django.utils import timezone

from usage.billing.statements.charges import OpenMonth
from usage.billing.statements.statement import Statement, open_statements, statement_of
from usage.days import zone_name
from usage.errors import BadInput, shown
from usage.ledger.history.regroup import check_finished
from usage.models import Charge, ClosedStatement, Tenant
from usage.models.tenants import MAX_MARKUP
from usage.period import ONE_DAY, Period, today
from usage.prices.discounts import percentage


def markup_percent(value: object) -> Decimal:
    return percentage(value, -100, MAX_MARKUP)


def has_ended(month: Period) -> bool:
    return month.last < today()


def check_ended(month: Period) -> None:
    if not has_ended(month):
        raise BadInput(f"{month} has not ended. It can be closed from {month.last + ONE_DAY}, {zone_name()}", "month")


def check_rates(statements: Iterable[Statement]) -> None:
    for statement in statements:
        if lacking := " ".join(statement.rate_warnings):
            raise BadInput(f"The statement of {shown(statement.tenant)} cannot be closed. {lacking}")


def close_month(tenant: Tenant, month: Period, closed_by: str, as_shown: Statement | None = None) -> Statement:
    """Freeze the statement, unless it differs from `as_shown`. One that is closed already stays as it is."""
    check_ended(month)
    with transaction.atomic():
        # The ledger's writers take this lock too, so no call arrives, and no other month closes, while we add up.
        locked = Tenant.objects.select_for_update(no_key=True).filter(pk=tenant.pk).first()
        if locked is None:
            raise BadInput(f"The tenant {shown(tenant.slug)} has just been merged or deleted.")
        if not ClosedStatement.objects.filter(tenant=locked, month=month.first, merged_from="").exists():
            check_finished()
            [(statement, charges)] = open_statements(OpenMonth([locked], month))
            if as_shown and statement.figures != as_shown.figures:
                raise BadInput(f"The statement of {shown(tenant.slug)} has just changed, so it is still open.")
            check_rates([statement])
            _store(locked, month, closed_by, statement, charges)
        return statement_of(locked, month)


def _store(tenant: Tenant, month: Period, closed_by: str, as_open: Statement, charges: list[Charge]) -> None:
    statement = ClosedStatement.objects.create(
        tenant=tenant,
        month=month.first,
        tenant_name=tenant.name,
        markup_percent=tenant.markup_percent,
        currency=as_open.currency,
        per_usd=as_open.per_usd,
        time_zone=as_open.time_zone,
        closed_at=timezone.now(),
        closed_by=closed_by,
    )
    for charge in charges:
        charge.statement = statement
    Charge.objects.bulk_create(charges, batch_size=2000)


def hand_over_statements(source: Tenant, target: Tenant) -> None:
    """Move a merged tenant's statements, so that its charges count as the target's. Both tenants must be locked."""
    statements = ClosedStatement.objects.filter(tenant=source)
    statements.filter(merged_from="").update(merged_from=source.slug)
    statements.update(tenant=target)
