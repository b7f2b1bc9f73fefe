"""What caching saved: the provider's prompt cache, and the app's own."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec
from django.db.models import Count, F, Sum, Value
from django.db.models.functions import Greatest
from msgspec import UNSET, UnsetType

from usage.access import Reach, Whose
from usage.errors import BadInput, shown
from usage.models import Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.cuts import one_snapshot, pruning_warnings
from usage.reports.totals import BILLED, CALL_SUMS, Row, calls_in, daily_spend, per

GROUPINGS = {"day": "day", "skill": "skill_id", "case": "case_id"}

MOST_ROWS = 1000

_ROLLUP_SUMS = {
    "count": Sum("calls"),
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
    "count": CALL_SUMS["count"],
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
    """The saving against paying the input rate for everything. Writes that are never read make it negative."""
    app_cache_hits: int
    app_cache_savings_usd: Decimal
    unpriced_calls: int
    day: date | UnsetType = UNSET
    skill_id: str | UnsetType | None = UNSET
    case_id: str | UnsetType | None = UNSET
    tenant: str | UnsetType = UNSET
    """That of a case, in a report on several tenants."""


class CacheReport(Reply):
    period: str
    group_by: str
    totals: CacheFigures
    rows: list[CacheFigures]
    rest: CacheFigures | None = None
    """The sum of the skills or cases that are not among the rows."""
    warnings: list[str] = msgspec.field(default_factory=list)


def cache_report(tenant: Whose, period: Period, group_by: str = "day", limit: int = MOST_ROWS) -> CacheReport:
    """Every day is listed, in order. Skills and cases are listed by their saving, worst first, up to `limit`."""
    if group_by not in GROUPINGS:
        raise BadInput(f"must be one of {', '.join(GROUPINGS)}, not {shown(group_by)}", "groupBy")
    column = GROUPINGS[group_by]
    with one_snapshot():
        rows = list(_rows(tenant, period, column, limit))
        totals = daily_spend(period, tenant).aggregate(**_ROLLUP_SUMS)
    totals = {name: total or 0 for name, total in totals.items()}
    figures = [_figures(row, **{column: row[column] or None}) for row in rows]
    report = CacheReport(str(period), group_by, _figures(totals), figures)
    if group_by == "case" and not isinstance(tenant, Tenant):
        slugs = Reach.of(tenant).slugs_by_id()
        for own, row in zip(figures, rows, strict=True):
            own.tenant = slugs[row["tenant_id"]]
    if group_by == "case":
        report.warnings += pruning_warnings(period)
    left = {name: total - sum(row[name] for row in rows) for name, total in totals.items()}
    if left.pop("count"):
        report.rest = _figures(left)
    if report.rest and len(rows) == limit:
        report.warnings.append(
            f"These are the {limit:,} {group_by}s that saved least. The others are added up as the rest."
        )
    return report


def _rows(tenant: Whose, period: Period, column: str, limit: int) -> Iterable[Any]:
    if column == "case_id":
        rows: Any = calls_in(period, tenant).values("tenant_id", column).annotate(**_CALL_SUMS)
    else:
        rows = daily_spend(period, tenant).values(column).annotate(**_ROLLUP_SUMS)
    if column == "day":
        return rows.order_by("day")
    return rows.order_by("saved", column)[:limit]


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
