"""Which thresholds apply: a tenant's own, else everyone's, else the built-in ones, value by value."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from django.db import connection

from usage.db.prepared import execute_often
from usage.ledger.rollups import id_array
from usage.models import Run
from usage.models.thresholds import Thresholds

_SELECT = f"SELECT tenant_id, {', '.join(Thresholds._fields)} FROM usage_thresholdset"
_OF_TENANTS = f"{_SELECT} WHERE tenant_id IS NULL OR tenant_id = ANY(%s::int[])"


class InForce(NamedTuple):
    default: Thresholds
    overrides: dict[int, Thresholds]

    @property
    def each(self) -> tuple[Thresholds, ...]:
        return self.default, *self.overrides.values()

    def of(self, tenant_id: int) -> Thresholds:
        return self.overrides.get(tenant_id, self.default)


def in_force(tenant_ids: Collection[int] | None = None) -> InForce:
    """The thresholds of these tenants, or of all. Every batch of calls asks, so it is one query without the ORM."""
    with connection.cursor() as cursor:
        if tenant_ids is None:
            cursor.execute(_SELECT)
        else:
            execute_often(cursor, _OF_TENANTS, [id_array(tenant_ids)])
        rows = {row[0]: row[1:] for row in cursor.fetchall()}
    default = overlaid(Thresholds(), rows.pop(None)) if None in rows else Thresholds()
    return InForce(_in_order(default), {tenant: _in_order(overlaid(default, own)) for tenant, own in rows.items()})


def thresholds_of(tenant_id: int) -> Thresholds:
    return in_force([tenant_id]).of(tenant_id)


def overlaid(inherited: Thresholds, own: Sequence[Any]) -> Thresholds:
    return Thresholds._make(old if new is None else new for old, new in zip(inherited, own, strict=True))


def _in_order(thresholds: Thresholds) -> Thresholds:
    """Lower each warning threshold to the critical one, which it can pass if one of the two is inherited."""
    return thresholds._replace(
        call_tokens_warning=min(thresholds.call_tokens_warning, thresholds.call_tokens_critical),
        run_tokens_warning=min(thresholds.run_tokens_warning, thresholds.run_tokens_critical),
    )


def passes_any(run: Run, thresholds: Thresholds) -> bool:
    return (
        run.max_call_tokens > thresholds.call_tokens_warning
        or run.total_tokens > thresholds.run_tokens_warning
        or run.cost_usd > thresholds.run_cost_warning
    )
