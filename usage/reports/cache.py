"""What caching saved: the provider's prompt cache, and the app's own."""

from datetime import date
from decimal import Decimal
from typing import Any

from django.db.models import Count, F, Sum, Value
from django.db.models.functions import Greatest
from msgspec import UNSET, UnsetType

from usage.errors import BadInput, shown
from usage.models import Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.totals import BILLED, CALL_SUMS, Row, calls_in, daily_spend, per

GROUPINGS = {"day": "day", "skill": "skill_id", "case": "case_id"}

_ROLLUP_SUMS = {
    "unpriced": Sum("unpriced_calls"),
    "input": Sum("input_tokens"),
    "read": Sum("cache_read_tokens"),
    "written": Sum("cache_write_tokens"),
    "uncached": Sum("uncached_input_tokens"),
    "saved": Sum("cache_savings_usd"),
    "hits": Sum("cache_hits"),
    "hits_saved": Sum("cache_hit_savings_usd"),
}
_UNCACHED = Greatest(F("input_tokens") - F("cache_read_tokens") - F("cache_write_tokens"), Value(0))
_CALL_SUMS = {
    "unpriced": CALL_SUMS["unpriced"],
    "input": CALL_SUMS["input"],
    "read": Sum("cache_read_tokens", filter=BILLED, default=0),
    "written": Sum("cache_write_tokens", filter=BILLED, default=0),
    "uncached": Sum(_UNCACHED, filter=BILLED, default=0),
    "saved": Sum("cache_savings_usd", filter=BILLED, default=0),
    "hits": Count("id", filter=~BILLED),
    "hits_saved": Sum("cache_savings_usd", filter=~BILLED, default=0),
}


class CacheFigures(Reply):
    cache_read_tokens: int
    cache_write_tokens: int
    uncached_input_tokens: int
    hit_rate: Decimal | None
    """The share of input that was read from the cache."""
    savings_usd: Decimal
    """Against paying the input rate for everything. Writes that are never read make it negative."""
    app_cache_hits: int
    app_cache_savings_usd: Decimal
    unpriced_calls: int
    day: date | UnsetType = UNSET
    skill_id: str | UnsetType | None = UNSET
    case_id: str | UnsetType | None = UNSET


class CacheReport(Reply):
    period: str
    group_by: str
    totals: CacheFigures
    rows: list[CacheFigures]


def cache_report(tenant: Tenant | None, period: Period, group_by: str = "day") -> CacheReport:
    """Days come in order; skills and cases by their saving, the worst first."""
    if group_by not in GROUPINGS:
        raise BadInput(f"must be one of {', '.join(GROUPINGS)}, not {shown(group_by)}", "groupBy")
    column = GROUPINGS[group_by]
    rows: list[Any]
    if group_by == "case":
        rows = list(calls_in(period, tenant).values("tenant_id", column).annotate(**_CALL_SUMS))
    else:
        rows = list(daily_spend(period, tenant).values(column).annotate(**_ROLLUP_SUMS))
    rows.sort(key=lambda row: (0 if group_by == "day" else row["saved"], row[column]))
    totals = _figures({name: sum(row[name] for row in rows) for name in _ROLLUP_SUMS})
    return CacheReport(str(period), group_by, totals, [_figures(row, **{column: row[column] or None}) for row in rows])


def _figures(row: Row, **key: Any) -> CacheFigures:
    return CacheFigures(
        cache_read_tokens=row["read"],
        cache_write_tokens=row["written"],
        uncached_input_tokens=row["uncached"],
        hit_rate=per(min(row["read"], row["input"]), row["input"], Decimal("1e-6")),
        savings_usd=Decimal(row["saved"]),
        app_cache_hits=row["hits"],
        app_cache_savings_usd=Decimal(row["hits_saved"]),
        unpriced_calls=row["unpriced"],
        **key,
    )
