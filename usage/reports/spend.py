"""Spend, grouped by any of a few dimensions."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import msgspec
from django.db.models import F, Func, TextField, Value
from msgspec import UNSET, UnsetType

from usage.errors import BadInput, shown
from usage.models import Tenant
from usage.period import Period
from usage.prices.names import tiers_by_name
from usage.replies import Reply
from usage.reports.totals import ROLLUP_SUMS, Figures, daily_spend, total_of, totals_by

# Dimension: (its attribute in a row, the rollup columns that it needs).
DIMENSIONS = {
    "day": ("day", ["day"]),
    "month": ("month", ["month"]),
    "tenant": ("tenant", ["tenant_id"]),
    "provider": ("provider", ["provider"]),
    "model": ("model", ["model"]),
    "tier": ("tier", ["provider", "model"]),
    "skillId": ("skill_id", ["skill_id"]),
    "phase": ("phase", ["phase"]),
}
FIGURES = dict(zip(Figures.__struct_encode_fields__, Figures.__struct_fields__, strict=True))


class SpendRow(Figures):
    """It has the dimensions that were asked for. One that a call lacks is null."""

    day: date | UnsetType = UNSET
    month: str | UnsetType = UNSET
    tenant: str | UnsetType = UNSET
    provider: str | UnsetType | None = UNSET
    model: str | UnsetType | None = UNSET
    tier: str | UnsetType | None = UNSET
    skill_id: str | UnsetType | None = UNSET
    phase: str | UnsetType | None = UNSET


class Spend(Reply):
    period: str
    group_by: list[str]
    totals: Figures
    rows: list[SpendRow]

    @property
    def header(self) -> list[str]:
        return [*self.group_by, *FIGURES]

    @property
    def cells(self) -> list[list[Any]]:
        attributes = [*(DIMENSIONS[name][0] for name in self.group_by), *FIGURES.values()]
        return [[getattr(row, attribute) for attribute in attributes] for row in self.rows]


def parse_dimensions(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    names = ["skillId" if name in ("skill", "skill_id") else name for name in names]
    for name in names:
        if name not in DIMENSIONS:
            raise BadInput(f"{shown(name)} is not one of {', '.join(DIMENSIONS)}", "groupBy")
    return list(dict.fromkeys(names))


def spend(period: Period, group_by: Sequence[str], tenant: Tenant | None = None) -> Spend:
    """Rows come in order of time, and within it dearest first."""
    rows = _rows(period, group_by, tenant)
    attributes = [DIMENSIONS[name][0] for name in group_by]
    groups = totals_by(rows, lambda row: tuple(row[attribute] or None for attribute in attributes))
    result = [
        SpendRow(**dict(zip(attributes, key, strict=True)), **msgspec.structs.asdict(figures))
        for key, figures in groups.items()
    ]
    result.sort(key=lambda row: str(row.day or row.month))
    return Spend(str(period), list(group_by), total_of(rows), result)


def _rows(period: Period, group_by: Sequence[str], tenant: Tenant | None) -> list[Any]:
    columns = {column for name in group_by for column in DIMENSIONS[name][1]} or {"tenant_id"}
    month = Func(F("day"), Value("YYYY-MM"), function="to_char", output_field=TextField())
    rows: list[Any] = list(daily_spend(period, tenant).annotate(month=month).values(*columns).annotate(**ROLLUP_SUMS))
    if "tenant" in group_by:
        slugs = dict(Tenant.objects.values_list("id", "slug"))
        rows = [{**row, "tenant": slugs[row["tenant_id"]]} for row in rows]
    if "tier" in group_by:
        tiers = tiers_by_name()
        rows = [{**row, "tier": tiers.get((row["provider"], row["model"]))} for row in rows]
    return rows
