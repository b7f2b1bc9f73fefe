"""Adding up the calls that a rewrite touches. A preview and a batch count them with the same query."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal

import msgspec
from django.db.models import Count, Max, Min, Q, QuerySet, Sum

from usage.days import day_of
from usage.metering.cost import ZERO
from usage.models import Call, Tenant
from usage.replies import Reply


class SourceRow(Reply):
    """The calls of one tenant and source."""

    tenant: str
    source: str
    first_day: date
    last_day: date
    calls: int
    cost_usd: Decimal
    unpriced_calls: int

    def add(self, more: "SourceRow") -> None:
        self.first_day = min(self.first_day, more.first_day)
        self.last_day = max(self.last_day, more.last_day)
        self.calls += more.calls
        self.cost_usd += more.cost_usd
        self.unpriced_calls += more.unpriced_calls


class Effect(Reply):
    calls: int = 0
    cost_usd: Decimal = ZERO
    unpriced_calls: int = 0
    shared_calls: int = 0
    """Calls that a removal leaves to another source, a merge finds in both tenants, or only mention an erased user."""
    rows: list[SourceRow] = msgspec.field(default_factory=list)
    pruned_calls: int = 0
    """An erased user's calls that only the totals of pruned days still count."""


class Summary(Effect, kw_only=True):
    """The reply of a command, and the counts of a finished job."""

    success: bool = True
    message: str
    dry_run: bool
    job_id: int | None
    warnings: list[str]


def effect_on(calls: QuerySet[Call], shared_calls: int = 0) -> Effect:
    groups = list(
        calls.values_list("tenant_id", "source").annotate(
            first=Min("called_at"),
            last=Max("called_at"),
            calls=Count("*"),
            cost=Sum("cost_usd", default=ZERO),
            unpriced=Count("id", filter=Q(cost_usd=None)),
        )
    )
    slugs = dict(Tenant.objects.filter(id__in={group[0] for group in groups}).values_list("id", "slug"))
    rows = []
    for tenant_id, source, first, last, number, cost, unpriced in groups:
        rows.append(SourceRow(slugs[tenant_id], source, day_of(first), day_of(last), number, cost, unpriced))
    return added_up([Effect(shared_calls=shared_calls, rows=rows)])


def added_up(effects: Iterable[Effect]) -> Effect:
    total = Effect()
    rows: dict[tuple[str, str], SourceRow] = {}
    for effect in effects:
        total.shared_calls += effect.shared_calls
        total.pruned_calls += effect.pruned_calls
        for row in effect.rows:
            total.calls += row.calls
            total.cost_usd += row.cost_usd
            total.unpriced_calls += row.unpriced_calls
            if (row.tenant, row.source) in rows:
                rows[row.tenant, row.source].add(row)
            else:
                rows[row.tenant, row.source] = row
    total.rows = [rows[key] for key in sorted(rows)]
    return total
