"""Where each budget stands, worked out on every reading from the rollups and the live reservations."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any

from django.db import connection
from django.utils import timezone

from usage.ledger.rollups import id_array
from usage.models import Budget, Tenant
from usage.models.budgets import month_of
from usage.period import midnight

# One statement sees one snapshot, so a call that settles meanwhile counts as held or as used, never as neither.
_STANDINGS = """
    SELECT budget.*, tenant.id, tenant.slug, spend.used, live.held, spend.unpriced
    FROM usage_tenant tenant, LATERAL (
        SELECT {columns} FROM usage_budget WHERE tenant_id = tenant.id
        UNION ALL
        SELECT {columns} FROM usage_budget
        WHERE tenant_id IS NULL AND NOT EXISTS (SELECT FROM usage_budget WHERE tenant_id = tenant.id)
    ) budget, LATERAL (
        SELECT coalesce(sum(CASE budget.unit WHEN 'usd' THEN cost_usd ELSE input_tokens + output_tokens END), 0) used,
            coalesce(sum(unpriced_calls), 0)::bigint unpriced
        FROM usage_dailyspend
        WHERE tenant_id = tenant.id
            AND day >= CASE budget.period WHEN 'day' THEN %(today)s ELSE %(month)s END
            AND day < CASE budget.period WHEN 'day' THEN %(today)s + 1 ELSE %(next_month)s END
    ) spend, LATERAL (
        SELECT coalesce(sum(CASE budget.unit WHEN 'usd' THEN cost_usd ELSE tokens END), 0) held
        FROM usage_reservation WHERE tenant_id = tenant.id AND expires_at > %(now)s
    ) live
""".format(columns=", ".join(field.attname for field in Budget._meta.fields))


@dataclass(frozen=True)
class Standing:
    """One budget as it applies to one tenant at one moment. Amounts are in the budget's unit."""

    budget: Budget
    tenant_id: int
    tenant: str
    """The slug."""
    used: Decimal
    held: Decimal
    unpriced_calls: int
    at: datetime

    @property
    def began_at(self) -> datetime:
        return midnight(self.budget.span(self.at.date())[0])

    @property
    def resets_at(self) -> datetime:
        return midnight(self.budget.span(self.at.date())[1])

    @property
    def limit(self) -> Decimal | None:
        return self.budget.limit

    @property
    def share(self) -> Decimal:
        """How much of the limit is used or held. It can pass 1."""
        return (self.used + self.held) / self.limit if self.limit else Decimal(self.limit is not None)

    @property
    def state(self) -> str:
        """`hard` or `soft` once what is used and held reaches that limit, else `ok`."""
        for state, limit in (("hard", self.budget.hard_limit), ("soft", self.budget.soft_limit)):
            if limit is not None and self.used + self.held >= limit:
                return state
        return "ok"

    @property
    def runs_out_at(self) -> datetime | None:
        """When the limit will be used up at this period's pace, if that is still to come and before the reset."""
        if self.limit is None or not 0 < self.used < self.limit:
            return None
        elapsed, factor = self.at - self.began_at, float(self.limit / self.used)
        if elapsed.total_seconds() * factor >= (self.resets_at - self.began_at).total_seconds():
            return None
        return (self.began_at + elapsed * factor).replace(microsecond=0)


def standings(tenant: Tenant | None = None) -> list[Standing]:
    """Of one tenant's budgets, or of every tenant's, the fullest first."""
    found = standings_of([tenant.id] if tenant else None)
    return sorted(found, key=lambda standing: (-standing.share, standing.tenant, standing.budget.id))


def standings_of(tenant_ids: Collection[int] | None) -> list[Standing]:
    """In no particular order. None means all tenants."""
    now = timezone.now()
    month, next_month = month_of(now.date())
    parameters: dict[str, Any] = {"now": now, "today": now.date(), "month": month, "next_month": next_month}
    with connection.cursor() as cursor:
        if tenant_ids is None:
            cursor.execute(_STANDINGS, parameters)
        else:
            chosen = {**parameters, "ids": id_array(tenant_ids)}
            cursor.execute(f"{_STANDINGS} WHERE tenant.id = ANY(%(ids)s::int[])", chosen)
        return [
            Standing(Budget(*budget), tenant_id, slug, used, held, unpriced, now)
            for *budget, tenant_id, slug, used, held, unpriced in cursor.fetchall()
        ]
