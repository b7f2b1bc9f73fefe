"""What an open statement would charge for, in its own month or as an adjustment, if its cost were known."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

from django.db.models import Sum

from usage.billing.statements.charges import OpenMonth
from usage.models import Charge, MonthlySpend, Tenant


@dataclass
class Uncharged:
    lacking_rates: set[tuple[date, str]] = field(default_factory=set)
    """The months and currencies of the fixed charges that have no exchange rate."""
    late_unpriced: dict[date, int] = field(default_factory=dict)
    """The unpriced calls of each closed month that may have gained some since it was closed."""


def uncharged(books: OpenMonth) -> dict[int, Uncharged]:
    adjusted = {(tenant.pk, earlier) for tenant in books.tenants for earlier in books.adjusted_months(tenant)}
    found: dict[int, Uncharged] = defaultdict(Uncharged)
    for charge, due, tenant_id, cost in books.shares:
        if tenant_id and cost is None and (due == books.month.first or (tenant_id, due) in adjusted):
            found[tenant_id].lacking_rates.add((due, charge.currency))
    for (tenant_id, earlier), calls in _late_unpriced(books.tenants, adjusted).items():
        found[tenant_id].late_unpriced[earlier] = calls
    return found


def _late_unpriced(tenants: Sequence[Tenant], closed: set[tuple[int, date]]) -> dict[tuple[int, date], int]:
    months = {month for _, month in closed}
    spend = MonthlySpend.objects.filter(tenant__in=tenants, month__in=months).values_list("tenant", "month")
    with_unpriced = spend.annotate(Sum("calls"), unpriced=Sum("unpriced_calls")).filter(unpriced__gt=0)
    now = [row for row in with_unpriced.order_by("month") if row[:2] in closed]
    if not now:
        return {}
    lines = Charge.objects.filter(statement__tenant__in=tenants, month__in=months)
    sums = lines.values_list("statement__tenant", "month").annotate(Sum("calls"), Sum("unpriced_calls"))
    at_closing = {row[:2]: row[2:] for row in sums}
    late = {}
    for tenant_id, month, calls, unpriced in now:
        calls_then, unpriced_then = at_closing.get((tenant_id, month), (0, 0))
        # As many may have been priced since as have come late, so more calls are enough.
        if unpriced > unpriced_then or calls > calls_then:
            late[tenant_id, month] = unpriced
    return late
