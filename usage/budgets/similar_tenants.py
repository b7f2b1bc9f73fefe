"""Warning of tenants such as `Acme`, which escape the budget of `acme`. The two may be distinct, so it only warns."""

from collections.abc import Collection, Iterable

from django.db import connection
from django.urls import reverse

from usage.alerts.raising import raise_alert
from usage.db.prepared import execute_often
from usage.ledger.rollups import id_array
from usage.models import Budget
from usage.models.alerts import Kind, Severity

_DIFFERENCE = "only by case. It is a tenant of its own"
_NAMESAKES = """
    SELECT tenant.id, tenant.slug, other.slug FROM usage_tenant tenant
    JOIN usage_tenant other ON lower(other.slug) = lower(tenant.slug) AND other.id <> tenant.id
    WHERE tenant.id = ANY(%s::int[])
"""


def warn_of_similar_tenants(tenant_ids: Collection[int]) -> dict[str, str]:
    """Alert once for each tenant that escapes a similar one's budget. Returns the warnings by slug."""
    if not tenant_ids:
        return {}
    with connection.cursor() as cursor:
        execute_often(cursor, _NAMESAKES, [id_array(tenant_ids)])
        namesakes = cursor.fetchall()
    warnings = {}
    for tenant_id, slug, other in namesakes:
        if not _has_budget(other) or _has_budget(slug):
            continue
        warnings[slug] = (
            f"The tenant {slug} differs from {other} {_DIFFERENCE}, so the budget of {other} "
            "does not cover it. If they are the same, correct the sender and run merge_tenants."
        )
        page = reverse("admin:usage_tenant_change", args=[tenant_id])
        raise_alert(Kind.SIMILAR_TENANT, Severity.WARNING, tenant_id, warnings[slug], cause=other, link=page)
    return warnings


def without_similar_tenants(warnings: Iterable[str]) -> list[str]:
    """Drop the similar-tenant warnings, for a bound key: it must not learn of another tenant."""
    return [warning for warning in warnings if _DIFFERENCE not in warning]


def _has_budget(slug: str) -> bool:
    return Budget.objects.filter(tenant__slug=slug).exists()
